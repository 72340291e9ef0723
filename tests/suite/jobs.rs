//! The library's jobs: they give the command's bytes, and they can be cancelled.

use crate::support::*;
use ext4img::read::{Image, OpenOptions};
use ext4img::{
    Addition, Base, Cancel, Content, Destination, DeviceTable, Error, ExtractOptions, Extraction,
    Format, Job, Location, Manifest, Node, OptionError, Options, Overwrite, Pattern, Progress,
    Source, SourceOptions, Target, Tree, WriteMethod, WriteOptions,
};
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

fn target(path: &Path) -> Target<'_> {
    Target::new(Destination::Auto(path), Overwrite::OwnKind)
}

fn lab_with_inputs() -> Lab {
    let lab = Lab::new();
    lab.sh("mkdir -p root/{dev,etc,doc} extra; seq 300000 > root/etc/big; touch root/{a.pyc,doc/x} extra/key
        echo '/dev/null c 666 0 0 1 3' > table
        printf '[filesystem]\\nlabel = \"m\"\\nsize = \"1G\"\\n[[entry]]\\npath = \"/*/{null,key}\"\\nmode = \"600\"' > m.toml")
        .ok();
    lab
}

fn job_of(lab: &Lab, settings: &[(&str, &str)]) -> Job {
    let mut job = Job::default();
    job.sources.push(Source::parse(lab.path("root")));
    job.settings.extend(settings.iter().map(|&(key, value)| (key.into(), value.into())));
    job
}

#[test]
fn a_job_gives_the_bytes_of_the_command() {
    let lab = lab_with_inputs();
    let (own, same) =
        (&lab.path("own"), |script: &str| drop(lab.sh(&format!("{script}; cmp own its")).ok()));
    let whole = || {
        let mut job = job_of(&lab, &[("features", "inline_data"), ("size", "24M")]);
        job.source_options.exclude.push(Pattern::path("*.pyc").unwrap());
        job.source_options.owner = Some((3, 4));
        job.rules.add.push(Addition { path: lab.path("extra"), destination: "/etc".into() });
        job.rules.device_tables.push(DeviceTable::read(lab.path("table")).unwrap());
        job.rules.manifests.push(Manifest::read(lab.path("m.toml")).unwrap());
        (job.options, job.source_date_epoch) = (Some(Options::profile("modern").unwrap()), Some(9));
        (job.write.gpt, job.write.dm_verity) =
            (Some("linux".parse().unwrap()), Some(Default::default()));
        job
    };
    let (planned, built) = (whole().plan(None).unwrap(), whole().build(target(own)).unwrap());
    assert_eq!((&planned.summary, planned.artifact.size_bytes), (&built.summary, 24 << 20));
    same(
        "SOURCE_DATE_EPOCH=9 ext4img build root -o its --exclude '*.pyc' --owner 3:4 --add extra:/etc \
        --device-table table --manifest m.toml --profile modern --size 24M -O inline_data --gpt linux --dm-verity",
    );

    let mut edit = Job::default();
    edit.rules.remove.push(Pattern::path("/doc").unwrap());
    edit.settings.push(("label".into(), "edited".into()));
    edit.edit(own, &Location::Auto, target(own)).unwrap();
    same("ext4img edit its --remove /doc -L edited");

    lab.sh("cp its base; rm own its; truncate -s 40M own; echo 2M,20M | sfdisk -q own; cp own its")
        .ok();
    let within = Target::new(Destination::Within(own, &Location::Partition(1)), Overwrite::OwnKind);
    assert_eq!(job_of(&lab, &[]).build(within).unwrap().summary.size_bytes, 20 << 20);
    same("ext4img build root -o its --partition 1");

    let mut job = job_of(&lab, &[("free", "10M")]);
    job.base = Some(Base::open(lab.path("base"), &OpenOptions::default()).unwrap());
    (job.write.format, job.write.overwrite) = (Format::Qcow2, true);
    job.build(target(own)).unwrap();
    same("ext4img build root -o its --base base --free 10M --format qcow2 --force");
}

#[test]
fn a_job_returns_its_warnings_and_a_strict_one_writes_nothing() {
    let (lab, kinds) = (lab_with_inputs(), |all: &[ext4img::Warning]| {
        Vec::from_iter(all.iter().map(|it| it.concern.kind()))
    });
    lab.sh("chmod 700 root").ok();
    let (path, mut strict) = (&lab.path("a.img.xz"), job_of(&lab, &[]));
    strict.strict = true;
    let Err(Error::Strict { warnings, .. }) = strict.build(target(path)) else { panic!() };
    assert_eq!((kinds(&warnings), path.exists()), (vec!["private_root", "misleading_name"], false));
    assert_eq!(job_of(&lab, &[]).build(target(path)).unwrap().warnings, warnings);
    assert!(warnings.iter().all(|warning| !warning.to_string().contains("--")));
}

#[test]
fn a_stream_refuses_a_method_that_it_cannot_use() {
    let (tree, mut options) = (Tree::new(), WriteOptions::default());
    let layout = ext4img::plan(&tree, &Options::default()).unwrap();
    for method in [WriteMethod::Map, WriteMethod::Direct] {
        options.method = method;
        let error = layout.write_stream(io::sink(), &options).unwrap_err();
        assert!(matches!(error, Error::Option(OptionError::Unsuitable { .. })), "{error}");
    }
}

/// Runs `work`, and cancels it from another thread once `has_begun`.
fn cancel_when(
    has_begun: impl Fn() -> bool + Sync,
    work: impl FnOnce() -> ext4img::Result<()> + Send,
) {
    let (cancel, (running, ended)) = (Cancel::new(), std::sync::mpsc::channel::<()>());
    let result = std::thread::scope(|scope| {
        let (cancel, has_begun) = (&cancel, &has_begun);
        scope.spawn(move || {
            while !has_begun() && ended.try_recv() == Err(std::sync::mpsc::TryRecvError::Empty) {
                std::thread::sleep(std::time::Duration::from_millis(1));
            }
            cancel.cancel();
        });
        let _running = running;
        cancel.run(work)
    });
    assert!(matches!(result, Err(Error::Cancelled)), "{result:?}");
}

/// Each piece of work here would take minutes or never end, so a test that ends shows that it stopped.
#[test]
fn a_job_that_is_cancelled_leaves_the_old_output_and_nothing_else() {
    let lab = Lab::new();
    lab.sh("mkdir out; mkfifo endless stalled; ext4img build -o out/image; echo old > out/map; cp -r out before
        printf '[[entry]]\\npath = \"/f\"\\ntype = \"file\"\\nsize = \"500G\"\\nallocation = \"dense\"' > huge.toml
        python3 -c \"import tarfile; open('member', 'wb').write(tarfile.TarInfo('f').tobuf() * 1000)\"")
        .ok();
    let (image, found) = (&lab.path("out/image"), Arc::new(AtomicU64::new(0)));
    let job = || {
        let mut job = Job::default();
        (job.source_options.found, job.write.bmap) =
            (Some(found.clone()), Some(lab.path("out/map")));
        job
    };

    // It reads a compressed archive from a pipe.
    std::thread::scope(|scope| {
        scope.spawn(|| lab.sh("while cat member; do :; done | gzip -1 > endless"));
        let mut job = job();
        job.sources.push(Source::Archive(lab.path("endless")));
        cancel_when(|| found.load(Ordering::Relaxed) > 0, || job.build(target(image)).map(drop));
    });
    assert!(found.load(Ordering::Relaxed) < 5_000_000);

    // It waits for a pipe that has stalled.
    let mut pipe =
        std::fs::File::options().read(true).write(true).open(lab.path("stalled")).unwrap();
    io::Write::write_all(&mut pipe, &std::fs::read(lab.path("member")).unwrap()[..8192]).unwrap();
    let mut stalled = job();
    stalled.sources.push(Source::Archive(lab.path("stalled")));
    found.store(0, Ordering::Relaxed);
    cancel_when(|| found.load(Ordering::Relaxed) == 16, || stalled.build(target(image)).map(drop));

    // It writes to a stream.
    let huge = |mut job: Job| {
        let progress = Arc::new(Progress::default());
        job.rules.manifests.push(Manifest::read(lab.path("huge.toml")).unwrap());
        job.write.progress = Some(progress.clone());
        (job, move || progress.done() > 0)
    };
    let (streamed, has_begun) = huge(job());
    cancel_when(has_begun, || {
        streamed
            .build(Target::new(Destination::Stream(&mut io::sink()), Overwrite::OwnKind))
            .map(drop)
    });

    // It waits for an edit, which waits for its source.
    std::thread::scope(|scope| {
        scope.spawn(|| lab.ext4img("edit out/image endless").fails(1, &["endless"]));
        let _open = std::fs::File::options().write(true).open(lab.path("endless")).unwrap();
        let (mut waiting, progress) = (job(), Arc::new(Progress::default()));
        waiting.write.progress = Some(progress.clone());
        cancel_when(|| progress.done() > 0, || waiting.build(target(image)).map(drop));
    });
    lab.sh("diff -r before out").ok();
}

/// The work cancels itself at its first read after `start`, so the rest of its reads can be counted.
#[test]
fn every_phase_that_reads_content_stops_at_once() {
    let lab = Lab::new();
    lab.write("image", "old");
    type Work = fn(&Tree, &Path) -> ext4img::Result<()>;
    let phases: [Work; 4] = [
        |tree, _| ext4img::plan(tree, &options("uuid=content")).map(drop),
        |tree, path| ext4img::plan(tree, &options(""))?.write_file(path, &WriteOptions::default()),
        |tree, _| ext4img::plan(tree, &options(""))?.to_vec().map(drop),
        |tree, path| {
            let mut sealed = WriteOptions::default();
            (sealed.dm_verity, sealed.format) = (Some(Default::default()), Format::AndroidSparse);
            sealed.gpt = Some("root-x86-64".parse()?);
            ext4img::plan(tree, &options(""))?.write_file(path, &sealed)
        },
    ];
    for (index, work) in phases.into_iter().enumerate() {
        let (cancel, reads) = (Cancel::new(), Arc::new(AtomicU64::new(0)));
        let (trigger, counter) = (cancel.clone(), reads.clone());
        let reader = move |buf: &mut [u8], _| {
            // Shorter reads only probe for holes, as the tree is made.
            if buf.len() > 4096 {
                counter.fetch_add(1, Ordering::Relaxed);
                trigger.cancel();
            }
            buf.fill(1);
            Ok(())
        };
        let tree = tree_of([("/f", Node::file(Content::from_reader(256 * MIB, reader).unwrap()))]);
        assert_eq!(reads.load(Ordering::Relaxed), 0);
        let result = cancel.run(|| work(&tree, &lab.path("image")));
        assert!(matches!(result, Err(Error::Cancelled)), "{index}: {result:?}");
        assert!(reads.load(Ordering::Relaxed) <= 64, "{index}: {reads:?}");
        assert_eq!(lab.sh("ls -A; cat image").ok().stdout, "image\nold");
    }
}

/// Each step cancels its own token first, and so must stop by itself.
#[test]
fn every_other_step_notices_a_cancellation() {
    let lab = lab_with_inputs();
    lab.sh("tar -cf root.tar -C root .; ext4img build root -o image; cp image before; echo '/.* u:r:t:s0' > labels").ok();
    let (path, how) = (&lab.path("image"), &SourceOptions::default());
    let (tree, image) =
        (Tree::from_directory(lab.path("root")).unwrap(), Image::open(path).unwrap());
    let extraction = Extraction::new(&image, "/").unwrap();
    let read = |name: &str| Tree::from_sources(&[Source::parse(lab.path(name))], how).map(drop);
    let steps: [&(dyn Fn() -> ext4img::Result<()> + Sync); 11] = [
        &|| read("root"),
        &|| read("root.tar"),
        &|| read("image"),
        &|| DeviceTable::read(lab.path("table"))?.apply(&mut tree.clone()),
        &|| Manifest::parse("m", "[[entry]]\npath = '/etc'\nuid = 1")?.apply(&mut tree.clone()),
        &|| ext4img::FileContexts::read(lab.path("labels"))?.apply(&mut tree.clone()),
        &|| ext4img::plan(&tree, &Options::default()).map(drop),
        &|| Job::default().edit(path, &Location::Auto, target(path)).map(drop),
        &|| Ok(image.check().map(drop)?),
        &|| extraction.write_directory(lab.path("out"), &ExtractOptions::default()).map(drop),
        &|| extraction.write_tar_file(lab.path("out"), &ExtractOptions::default()).map(drop),
    ];
    for (index, step) in steps.into_iter().enumerate() {
        let (cancel, mut own) = (Cancel::new(), Ok(()));
        let result = cancel.run(|| {
            cancel.cancel();
            own = step();
            Ok(())
        });
        assert!(own.is_err() && matches!(result, Err(Error::Cancelled)), "{index}: {result:?}");
        lab.sh("cmp image before; test ! -e out").ok();
    }
}
