//! A job reads the small files of only those directories that its edit reaches. It must give what an
//! [`Edit`] gives, which reads them all.

use crate::support::*;
use ext4img::read::OpenOptions;
use ext4img::{
    Addition, Destination, Edit, Job, Location, Manifest, Node, Overwrite, Pattern, Source, Target,
    WriteReport,
};

/// `kept` and `a/b` have nothing but small files. The image's times are no later than 1,000,000,000.
const TREE: &str =
    "mkdir -p t/{a/b,kept,links,empty} upper/a/b; echo new >new; head -c 9M /dev/urandom >big
    for d in . a a/b kept; do for n in $(seq 40); do seq $((n * n)) >t/$d/f$n; done; done
    seq 30000 >t/a/long; echo one >t/links/one; ln t/links/one t/links/two; ln -s a/b t/way
    setfattr -n user.own -v 1 t/a/b/f3 t/kept/f3; find t -exec touch -hd @1000000000 {} +
    echo upper >upper/a/b/f5; tar cf upper.tar -C upper .
    touch upper/a/{.wh.f1,b/.wh..wh..opq}; tar cf layer.tar -C upper .";

/// Each is a list of changes.
const EDITS: &[&[(&str, &str)]] = &[
    &[],
    &[("add", "/way/new")],
    &[("add", "/a/b/f3"), ("add", "/links/one"), ("label", "other")],
    &[("add", "/kept/f1/below")],
    &[("remove", "/a"), ("add", "/empty/new")],
    &[("remove", "/kept/f2*")],
    &[("source", "upper.tar")],
    &[("source", "layer:layer.tar")],
    &[("entry", "path = '/a/*', uid = 7")],
    &[("entry", "path = '/empty/again', type = 'hardlink', target = '/kept/f9'")],
    &[("entry", "path = '/kept', flags = ['casefold']")],
    &[("entry", "path = '/a', remove = true }, { path = '/a/b/f7', type = 'file', content = ''")],
    &[("filesystem", "features = 'quota'")],
    &[("big", "/big")],
    &[("big", "/big"), ("size", "40M")],
    &[("size", "3G")],
    &[("size", "6M")],
    &[("size", "8100K")],
    &[("size", "min")],
    &[("epoch", "999999999")],
    &[("epoch", "4000000000"), ("add", "/a/new")],
];

fn job_of(lab: &Lab, changes: &[(&str, &str)]) -> Job {
    let mut job = Job::default();
    (job.write.sync, job.write.bmap) = (false, Some(lab.path("bmap")));
    let manifest = |text: String| Manifest::parse("m.toml", text).unwrap();
    for &(what, value) in changes {
        let copy = |name| Addition { path: lab.path(name), destination: value.into() };
        match what {
            "add" => job.rules.add.push(copy("new")),
            "big" => job.rules.add.push(copy("big")),
            "remove" => job.rules.remove.push(Pattern::path(value).unwrap()),
            "source" => job.sources.push(match value.strip_prefix("layer:") {
                Some(name) => Source::Layer(lab.path(name)),
                None => Source::parse(lab.path(value)),
            }),
            "entry" => job.rules.manifests.push(manifest(format!("entry = [{{ {value} }}]"))),
            "filesystem" => job.rules.manifests.push(manifest(format!("[filesystem]\n{value}"))),
            "epoch" => job.source_date_epoch = value.parse().ok(),
            key => job.settings.push((key.into(), value.into())),
        }
    }
    job
}

fn edit_reading_all(lab: &Lab, job: &Job) -> ext4img::Result<WriteReport> {
    let mut edit = Edit::open(lab.path("old"), &OpenOptions::default())?;
    job.settings.iter().try_for_each(|(key, value)| edit.options.set(key, value))?;
    job.rules.manifests.iter().try_for_each(|it| it.configure(&mut edit.options))?;
    edit.options.source_date_epoch = job.source_date_epoch;
    edit.tree.add_sources(&job.sources, &job.source_options)?;
    job.rules.apply(&mut edit.tree, &job.source_options)?;
    edit.write(lab.path("expected"), &job.write)
}

/// Makes a change to `old` in both ways, and says whether it worked.
fn assert_same_edit(lab: &Lab, changes: &[(&str, &str)], image: &str) -> bool {
    let (job, output) = (job_of(lab, changes), lab.path("found"));
    let told = |result: ext4img::Result<WriteReport>| {
        let bmap = || std::fs::read_to_string(lab.path("bmap")).unwrap();
        result.map(|it| (it.summary, it.warnings, bmap())).map_err(|error| error.to_string())
    };
    let expected = told(edit_reading_all(lab, &job));
    let target = Target::new(Destination::Auto(&output), Overwrite::OwnKind);
    let found = told(job.edit(&lab.path("old"), &Location::Auto, target));
    assert_eq!(found, expected, "{image}: {changes:?}");
    if found.is_ok() {
        let compared = lab.sh("qemu-img compare -f raw -F raw expected found");
        assert_eq!(compared.status, Some(0), "{image}: {changes:?}: {}", compared.stdout);
    }
    found.is_ok()
}

#[test]
fn no_result_depends_on_which_files_were_read() {
    let lab = Lab::new();
    lab.sh(TREE).ok();
    for flags in ["-t ext4 -b 1024 -O casefold", "-t ext2 -b 4096 -I 128 -O ^resize_inode"] {
        lab.sh(&format!("mke2fs -qF {flags} -N 400 -d t old 8M; debugfs -w -R 'rm kept/f4' old"))
            .ok();
        let mut worked = 0;
        for changes in EDITS.iter().filter(|changes| assert_same_edit(&lab, changes, flags)) {
            assert_eq!(judge::fsck_complaint(&lab.path("found")), None, "{flags}: {changes:?}");
            worked += 1;
        }
        assert!(worked >= EDITS.len() - 3, "{flags}: {worked}");
    }
}

#[test]
fn damage_in_a_directory_that_is_not_reached_is_still_seen() {
    let lab = Lab::new();
    lab.sh(&format!(
        "{TREE}; touch t/kept/twin{{1,2}}; mke2fs -q -t ext4 -b 1024 -O ^metadata_csum -N 400 -d t sound 8M"
    ))
    .ok();
    for (damage, works) in [
        ("w 'ln kept/f20 a/b/second'", true),
        ("w 'ln kept/twin1 links/second' 'sif links flags 0x40080000'", true),
        ("w 'unlink kept/f20'", true),
        ("w 'copy_inode kept/f20 a/b/f20'", true),
        ("w 'copy_inode a/long kept/f20' 'sif kept/f20 size 9' 'sif kept/f20 block[4] 1'", true),
        ("w 'sif kept/f20 block[5] 2'", true),
        ("sed -i s/twin2/twin1/ old", false),
        ("w 'sif kept/f20 block[0] 0'", false),
        ("w 'sif kept/f20 links_count 0'", false),
    ] {
        lab.sh(&format!(
            "w() {{ printf '%s\\n' \"$@\" | debugfs -w old; }}; cp sound old; {damage}; ! e2fsck -fn old"
        ))
        .ok();
        for changes in [&[("add", "/empty/new")], &[("remove", "/kept")]] {
            assert_eq!(assert_same_edit(&lab, changes, damage), works, "{damage}");
        }
    }
}

#[test]
fn files_that_are_not_reached_take_next_to_no_memory() {
    let mut lab = Lab::new();
    let tree = tree_of((0..100_000).map(|n| (format!("/{}/{n}", n / 500), Node::file(""))));
    let (image, _) = lab.build(&tree, &options("free-inodes=9"));
    let script =
        "echo new >new; env time -f %M ext4img edit --add new:/7/new -q --no-sync --threads 2";
    let peak = lab.sh(&format!("{script} {}", image.display())).ok().stderr;
    assert!(peak.trim().parse::<u64>().unwrap() < 48 * KIB, "{peak} KiB");
    judge::fsck(&image);
}
