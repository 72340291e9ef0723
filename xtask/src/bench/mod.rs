//! Times ext4img against other tools on the same trees.

mod chart;
mod cloning;
mod commit;
mod containers;
mod contender;
mod corpus;
mod disk;
mod existing;
mod finished;
pub mod floor;
mod measure;
mod peers;
mod published;
mod serial;
mod table;

use std::fs;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;

use crate::{command, judges};
use cloning::Mounted;
use contender::{CONTENDERS, Contender, Work};
use corpus::Corpus;
use existing::{EDITS, EXTRACTIONS};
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
        let mut run = |suffix: &str, contenders: &'static [Contender], work: &Work| -> Result<()> {
            let title = format!("{corpus}{suffix}");
            if options.runs(&title) {
                let mut wanted = contenders.iter().filter(|it| !options.leaves_out(it.name));
                wanted.try_for_each(|it| peers::install(it.name))?;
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
            run(", gzip", containers::GZIP_PARTS, &work)?;
            run(", zstd", containers::ZSTD_PARTS, &work)?;
            run(", gzip layers", containers::GZIP, &work)?;
            run(", zstd layers", containers::ZSTD, &work)?;
            run(", container", containers::PEERS, &work)?;
            disk::prepare(&work)?;
            run(", disk", disk::AGAINST_BARE, &work)?;
            run(", disk by genimage", disk::AGAINST_GENIMAGE, &work)?;
            if wants(&[", qcow2 extracted", ", qcow2 edited", ", zstd output"]) {
                published::prepare(&work)?;
            }
            run(", qcow2 extracted", published::EXTRACTIONS, &work)?;
            run(", qcow2 edited", published::EDITS, &work)?;
            run(", zstd output", published::COMPRESSIONS, &work)?;
            existing::prepare(&work)?;
            run(", extracted", EXTRACTIONS, &work)?;
            if wants(&[", since an image", ", since a container"]) {
                commit::prepare(&work)?;
            }
            run(", since an image", commit::SINCE_IMAGE, &work)?;
            run(", since a container", commit::SINCE_CONTAINER, &work)?;
        }
        if matches!(corpus, Corpus::Debian | Corpus::Small) {
            if wants(&[", edited"]) {
                existing::prepare(&work)?;
                run(", edited", EDITS, &work)?;
            }
            if wants(&[", edited on XFS"]) && can_mount() {
                let xfs = Mounted::new("XFS", scratch.path())?;
                let work = xfs.with_output(&work);
                existing::prepare(&work)?;
                run(", edited on XFS", EDITS, &work)?;
            }
        }
        for filesystem in cloning::FILESYSTEMS {
            let suffix = format!(", on {filesystem}");
            if matches!(corpus, Corpus::Debian | Corpus::Large) && wants(&[&suffix]) && can_mount()
            {
                let mounted = Mounted::new(filesystem, scratch.path())?;
                run(&suffix, cloning::BUILDS, &mounted.with_source(&work)?)?;
            }
        }
    }
    print!("{}", table::markdown(&races));
    options.chart.iter().try_for_each(|file| Ok(fs::write(file, chart::svg(&races))?))
}

fn can_mount() -> bool {
    if !command::is_root() {
        eprintln!("Only root can mount. To measure cloning, give --dir on XFS or btrfs.");
    }
    command::is_root()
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
    let is_ours = |(n, it): &(usize, &Contender)| *n < 2 || it.name.starts_with("ext4img");
    for (_, contender) in contenders.iter().enumerate().filter(is_ours).filter(|it| !it.1.archives)
    {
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
