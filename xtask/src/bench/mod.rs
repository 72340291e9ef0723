//! Times ext4img against other tools on the same trees.

mod chart;
mod commit;
mod containers;
mod contender;
mod corpus;
mod disk;
mod existing;
mod finished;
pub mod floor;
mod measure;
mod published;
mod serial;
mod table;

use std::fs;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;

use crate::{command, judges};
use contender::{CONTENDERS, Contender, Work, peers_root};
use corpus::Corpus;
use existing::{EDITS, EXTRACTIONS, Xfs};
use measure::{Series, measure};
use table::Race;

#[derive(Args)]
pub struct Options {
    /// Timed runs of each builder on each corpus
    #[arg(long, value_name = "N", default_value = "5")]
    runs: NonZeroUsize,
    /// A tree to build from; may be repeated [default: debian, small, flat and large]
    #[arg(long, value_name = "NAME")]
    corpus: Vec<Corpus>,
    /// Where images are written, to measure another filesystem [default: the target directory]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// Empty the page cache before each run; needs root
    #[arg(long)]
    cold: bool,
    /// Leave out a builder, by its name in the table; may be repeated
    #[arg(long, value_name = "NAME")]
    without: Vec<String>,
    /// Run only the jobs that have this title in the table; may be repeated
    #[arg(long, value_name = "TITLE")]
    only: Vec<String>,
    /// Also draw a bar chart, as docs/performance.svg is drawn
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
}

impl Options {
    fn leaves_out(&self, contender: &str) -> bool {
        self.without.iter().any(|name| name == contender)
    }

    fn runs(&self, title: &str) -> bool {
        self.only.is_empty() || self.only.iter().any(|only| only == title)
    }
}

/// Installs those of the contenders that come from the registry.
fn install_peers(contenders: &[Contender], options: &Options) -> Result<()> {
    let (root, arcbox) = (peers_root(), peers_root().join("arcbox"));
    fs::create_dir_all(&arcbox)?;
    for (name, text) in containers::ARCBOX_PROGRAM {
        fs::write(arcbox.join(name), text)?;
    }
    let (arcbox, features) = (arcbox.to_string_lossy(), "--features=cli,ext,tar,gzip");
    for (name, program, arguments) in [
        ("mkext4", "mkfs", &["mkext4@0.0.3", "--example=mkfs"][..]),
        ("fstool", "fstool", &["fstool@0.5.0", "--no-default-features", features]),
        ("arcbox-ext4", "arcbox", &["--path", &arcbox]),
    ] {
        let is_wanted = contenders.iter().any(|it| it.name == name) && !options.leaves_out(name);
        if is_wanted && !root.join("bin").join(program).exists() {
            command::run(judge::cargo().arg("install").args(arguments).arg("--root").arg(&root))?;
        }
    }
    Ok(())
}

pub fn run(options: &Options) -> Result<()> {
    judges::provide(judges::FOR_BENCH)?;
    command::run(judge::cargo().args(["build", "--release", "--package=ext4img"]))?;
    command::run(judge::cargo().args(["build", "--release", "--package=xtask", "--examples"]))?;
    let ext4img = judge::target_dir().join("release/ext4img");

    let cache = judge::target_dir().join("bench");
    fs::create_dir_all(&cache)?;
    let dir = options.dir.as_ref().unwrap_or(&cache);
    let scratch = tempfile::tempdir_in(dir).with_context(|| dir.display().to_string())?;

    let corpora = if options.corpus.is_empty() { &Corpus::USUAL[..] } else { &options.corpus };
    let mut races = Vec::new();
    for &corpus in corpora {
        let work = Work::plan(&ext4img, corpus.prepare(&cache)?, scratch.path().join("image"))?;
        let mut run = |suffix: &str, contenders, work: &Work| -> Result<()> {
            let title = format!("{corpus}{suffix}");
            if options.runs(&title) {
                install_peers(contenders, options)?;
                races.push(race(corpus, title, contenders, work, options)?);
            }
            Ok(())
        };
        let wants =
            |titles: &[&str]| titles.iter().any(|it| options.runs(&format!("{corpus}{it}")));
        run("", CONTENDERS, &work)?;
        if corpus.has_archives() {
            run(", wrapped", finished::WRAPPED, &work)?;
            run(", write methods", finished::METHODS, &work)?;
            run(", compressed", containers::PARTS, &work)?;
            run(", gzip layers", containers::GZIP, &work)?;
            run(", zstd layers", containers::ZSTD, &work)?;
            run(", container", containers::PEERS, &work)?;
            disk::prepare(&work)?;
            run(", disk", disk::AGAINST_BARE, &work)?;
            run(", disk by genimage", disk::AGAINST_GENIMAGE, &work)?;
            if wants(&[", qcow2 extracted", ", qcow2 edited", ", overlay", ", zstd output"]) {
                published::prepare(&work)?;
            }
            run(", qcow2 extracted", published::EXTRACTIONS, &work)?;
            run(", qcow2 edited", published::EDITS, &work)?;
            run(", overlay", published::OVERLAYS, &work)?;
            run(", zstd output", published::COMPRESSIONS, &work)?;
            existing::prepare(&work)?;
            run(", extracted", EXTRACTIONS, &work)?;
            run(", edited", EDITS, &work)?;
            if wants(&[", since an image", ", since a container"]) {
                commit::prepare(&work)?;
            }
            run(", since an image", commit::SINCE_IMAGE, &work)?;
            run(", since a container", commit::SINCE_CONTAINER, &work)?;
            if !options.runs(&format!("{corpus}, edited on XFS")) {
                continue;
            }
            if command::is_root() {
                let xfs = Xfs::mount_in(scratch.path())?;
                let work = Work { image: xfs.0.join("image"), ..work };
                existing::prepare(&work)?;
                run(", edited on XFS", EDITS, &work)?;
            } else {
                eprintln!(
                    "Only root can mount XFS. To measure cloning, give --dir on XFS or btrfs."
                );
            }
        }
    }
    print!("{}", table::markdown(&races));
    options.chart.iter().try_for_each(|file| Ok(fs::write(file, chart::svg(&races))?))
}

/// Runs the contenders in turn, so that a machine whose speed drifts treats them alike.
fn race(
    corpus: Corpus,
    title: String,
    contenders: &'static [Contender],
    work: &Work,
    options: &Options,
) -> Result<Race> {
    let runs = options.runs.get();
    // An untimed run warms the cache, and shows that what is timed is a sound image.
    for contender in contenders.iter().take(2).filter(|contender| !contender.archives) {
        discard(work)?;
        measure(contender, work)?;
        if work.image.is_file() {
            (contender.check)(&work.image);
        }
    }

    let start = |contender: &Contender| {
        let unwanted = options.leaves_out(contender.name) && contender.name != contenders[0].name;
        let unfed = contender.archives && !corpus.has_archives();
        if unwanted || unfed { Series::LeftOut } else { Series::Finished(Vec::new()) }
    };
    let mut results: Vec<_> = contenders.iter().map(start).collect();
    for run in 1..=runs {
        for (contender, series) in contenders.iter().zip(&mut results) {
            let Series::Finished(samples) = series else { continue };
            discard(work)?;
            if options.cold {
                fs::write("/proc/sys/vm/drop_caches", "3").context("emptying the page cache")?;
            }
            eprint!("{title}, run {run} of {runs}, {}: ", contender.name);
            match measure(contender, work)? {
                Some(sample) => {
                    eprintln!("{:.3} s", sample.seconds);
                    samples.push(sample);
                }
                None => {
                    eprintln!("stopped, and not run again");
                    *series = Series::Stopped;
                }
            }
        }
    }
    let mut serial = Vec::new();
    for (contender, series) in contenders.iter().zip(&results) {
        let command = (contender.command)(work);
        let is_build = command.get_args().next().is_some_and(|verb| verb == "build");
        let is_measured = is_build && matches!(series, Series::Finished(_));
        discard(work)?;
        serial.push(is_measured.then(|| serial::share(command)).transpose()?);
    }
    discard(work)?;
    Ok(Race { title, contenders, results, serial })
}

/// Leaves no earlier work for the next run to pay for.
fn discard(work: &Work) -> Result<()> {
    for path in [&work.image, &work.by_product()] {
        if path.is_dir() {
            fs::remove_dir_all(path)?;
        } else if path.exists() {
            fs::remove_file(path)?;
        }
    }
    rustix::fs::sync();
    Ok(())
}
