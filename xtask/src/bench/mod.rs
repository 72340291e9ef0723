//! Times ext4img against other tools on the same trees.

mod contender;
mod corpus;
mod existing;
pub mod floor;
mod measure;
mod table;

use std::fs;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Args;

use crate::{command, judges};
use contender::{CONTENDERS, Contender, Work};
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
}

pub fn run(options: &Options) -> Result<()> {
    judges::provide(judges::FOR_BENCH)?;
    command::run(judge::cargo().args(["build", "--release", "--package=ext4img"]))?;
    command::run(judge::cargo().args(["build", "--release", "--package=xtask", "--examples"]))?;
    let wants_mkext4 = !options.without.iter().any(|name| name == "mkext4");
    if wants_mkext4 && !contender::mkext4_root().join("bin/mkfs").exists() {
        let install = ["install", "mkext4@0.0.3", "--example=mkfs", "--root"];
        command::run(judge::cargo().args(install).arg(contender::mkext4_root()))?;
    }
    let ext4img = judge::target_dir().join("release/ext4img");

    let cache = judge::target_dir().join("bench");
    fs::create_dir_all(&cache)?;
    let dir = options.dir.as_ref().unwrap_or(&cache);
    let scratch = tempfile::tempdir_in(dir).with_context(|| dir.display().to_string())?;

    let corpora = if options.corpus.is_empty() { &Corpus::USUAL[..] } else { &options.corpus };
    let mut races = Vec::new();
    for &corpus in corpora {
        let work = Work::plan(&ext4img, corpus.prepare(&cache)?, scratch.path().join("image"))?;
        let mut run = |suffix: &str, contenders, work: &Work| {
            race(corpus, format!("{corpus}{suffix}"), contenders, work, options)
                .map(|it| races.push(it))
        };
        run("", CONTENDERS, &work)?;
        if corpus.has_archives() {
            existing::prepare(&work)?;
            run(", extracted", EXTRACTIONS, &work)?;
            run(", edited", EDITS, &work)?;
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
    Ok(())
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
        discard(&work.image)?;
        measure(contender, work)?;
        if work.image.is_file() {
            judge::fsck(&work.image);
        }
    }

    let start = |contender: &Contender| {
        let unwanted = options.without.iter().any(|name| name == contender.name)
            && contender.name != contenders[0].name;
        let unfed = contender.archives && !corpus.has_archives();
        if unwanted || unfed { Series::LeftOut } else { Series::Finished(Vec::new()) }
    };
    let mut results: Vec<_> = contenders.iter().map(start).collect();
    for run in 1..=runs {
        for (contender, series) in contenders.iter().zip(&mut results) {
            let Series::Finished(samples) = series else { continue };
            discard(&work.image)?;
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
    discard(&work.image)?;
    Ok(Race { title, contenders, results })
}

/// Leaves no earlier work for the next run to pay for.
fn discard(image: &Path) -> Result<()> {
    if image.is_dir() {
        fs::remove_dir_all(image)?;
    } else if image.exists() {
        fs::remove_file(image)?;
    }
    rustix::fs::sync();
    Ok(())
}
