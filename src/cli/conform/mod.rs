//! The `conform` command, which tests another program's reading of ext4 on the catalogue.

mod args;
mod compare;
mod report;
mod running;
mod trial;

pub(crate) use args::ConformArgs;
pub(crate) use running::stop_all;

use super::failure::{Failure, Result};
use super::output::{is_stdout, share_stdout};
use super::report::count;
use crate::Fixture;
use crate::util::Escaped;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;
use trial::{Outcome, Standing};

pub(crate) fn run(args: &ConformArgs) -> Result {
    let junit_to_stdout = args.junit.as_deref().is_some_and(is_stdout);
    share_stdout(&[("--json", args.json), ("--junit -", junit_to_stdout)])?;
    args.check_command()?;
    let (fixtures, known) = (args::fixtures(args)?, args::known_failures(args)?);
    let shows_lines = !args.json && !junit_to_stdout;
    let (mut outcomes, mut kept) = (Vec::new(), args.keep.clone());
    each_trial(args, &fixtures, |fixture, mut outcome| {
        outcome.is_known = known.matches(fixture.name().as_bytes(), || false);
        if outcome.standing() == Standing::Failed || (outcome.fails && args.keep.is_some()) {
            outcome.kept = Some(keep(fixture, &mut kept)?);
        }
        if shows_lines {
            report::line(&outcome, args)?;
        }
        outcomes.push(outcome);
        Ok(())
    })?;
    report::conclusion(&outcomes, args, shows_lines)?;
    match outcomes.iter().filter(|outcome| outcome.standing() == Standing::Failed).count() {
        0 => Ok(()),
        failed => Err(Failure::Failed(format!("the reader failed {}", count(failed, "fixture")))),
    }
}

/// Tries the fixtures in parallel, and gives `take` their outcomes in order.
fn each_trial(
    args: &ConformArgs,
    fixtures: &[Fixture],
    mut take: impl FnMut(&Fixture, Outcome) -> Result,
) -> Result {
    let cores = || std::thread::available_parallelism().map_or(1, usize::from);
    let jobs = args.jobs.map_or_else(cores, |jobs| jobs.get().into()).min(fixtures.len());
    let (senders, receivers): (Vec<_>, Vec<_>) = fixtures.iter().map(|_| mpsc::channel()).unzip();
    let next = AtomicUsize::new(0);
    let serve = || loop {
        let index = next.fetch_add(1, Ordering::Relaxed);
        let Some(fixture) = fixtures.get(index) else { return };
        senders[index].send(trial::run(fixture, args)).ok();
    };
    std::thread::scope(|scope| {
        let started =
            (0..jobs).filter(|_| std::thread::Builder::new().spawn_scoped(scope, serve).is_ok());
        if started.count() == 0 {
            serve();
        }
        let result = fixtures.iter().zip(receivers).try_for_each(|(fixture, outcome)| {
            take(fixture, outcome.recv().expect("its sender outlives this")?)
        });
        next.store(fixtures.len(), Ordering::Relaxed);
        result
    })
}

/// Writes the image anew, since the reader may have changed its copy. Without a `directory`, the
/// first call makes one.
fn keep(fixture: &Fixture, directory: &mut Option<PathBuf>) -> Result<PathBuf> {
    let cannot = |path: &Path, cause| {
        Failure::Failed(format!(
            "{}: cannot keep failed images there: {cause}",
            Escaped::path(path)
        ))
    };
    let directory = match directory {
        Some(directory) => directory,
        None => {
            let made = tempfile::Builder::new().prefix("ext4img-failed-").tempdir();
            directory.insert(made.map_err(|cause| cannot(&std::env::temp_dir(), cause))?.keep())
        }
    };
    std::fs::create_dir_all(&directory).map_err(|cause| cannot(directory, cause))?;
    let path = directory.join(format!("{}.img", fixture.name()));
    fixture.build()?.write_file(&path)?;
    Ok(path)
}
