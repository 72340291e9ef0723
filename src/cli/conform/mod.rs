//! The `conform` command, which tests another program's reading of ext4 on the catalogue.

mod args;
mod compare;
mod running;
mod trial;

pub(crate) use args::ConformArgs;
pub(crate) use running::stop_all;

use super::failure::{Failure, Result};
use super::output::{TextOutput, is_stdout, share_stdout};
use super::report::{count, print};
use super::warnings::set_name;
use crate::Fixture;
use crate::util::{Escaped, Json, fit, object};
use compare::Difference;
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;
use trial::{Outcome, Standing, Verdict};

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
            line(&outcome, args)?;
        }
        outcomes.push(outcome);
        Ok(())
    })?;
    conclusion(&outcomes, args, shows_lines)?;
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
    let (next, holes) = (AtomicUsize::new(0), std::sync::OnceLock::new());
    let serve = || loop {
        let index = next.fetch_add(1, Ordering::Relaxed);
        let Some(fixture) = fixtures.get(index) else { return };
        senders[index].send(trial::run(fixture, args, &holes)).ok();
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

/// How many differences of one fixture are shown in words, and how many in JSON.
const SHOWN: usize = 3;
const LISTED: usize = 20;

/// The command that makes a fixture again, with its answers.
fn again(outcome: &Outcome, args: &ConformArgs) -> String {
    let name = outcome.fixture.name();
    let seed = if args.seed == 0 { String::new() } else { format!(" --seed {}", args.seed) };
    format!("ext4img fixture {name}{seed} -o {name}.img --expect {name}.json")
}

/// What there is to say of a failure.
fn details(outcome: &Outcome, args: &ConformArgs) -> Vec<String> {
    let mut lines = Vec::from_iter(outcome.reason.clone());
    let shown = outcome.differences.iter().take(SHOWN);
    lines.extend(shown.map(|it| format!("{}: {}", Escaped(&it.path), it.detail)));
    let more = outcome.differences.len().saturating_sub(SHOWN);
    lines.extend((more > 0).then(|| format!("and {}", count(more, "more difference"))));
    let likely = outcome.likely_mistakes().into_iter();
    lines.extend(likely.map(|it| format!("likely mistake ({}): {}", it.name, it.description)));
    lines.extend(outcome.kept.iter().map(|path| format!("kept as {}", Escaped::path(path))));
    lines.push(format!("made by: {}", again(outcome, args)));
    lines
}

pub(crate) fn line(outcome: &Outcome, args: &ConformArgs) -> Result {
    let (mark, note) = match outcome.standing() {
        Standing::Passed => ("ok", ""),
        Standing::Mended => ("ok", ", though listed as a known failure"),
        Standing::Known => ("known", ""),
        Standing::Failed => ("FAIL", ""),
    };
    let mut text =
        format!("{mark:5} {:34} {}{note}", outcome.fixture.name(), outcome.verdict.words());
    if outcome.standing() == Standing::Failed {
        details(outcome, args).iter().for_each(|line| text += &format!("\n        {line}"));
    } else if let (Verdict::Skipped, Some(reason)) = (outcome.verdict, &outcome.reason) {
        text += &format!(": {reason}");
    }
    print(text)
}

fn conclusion(outcomes: &[Outcome], args: &ConformArgs, in_words: bool) -> Result {
    let standing = |wanted| outcomes.iter().filter(|it| it.standing() == wanted).count();
    let (failed, known) = (standing(Standing::Failed), standing(Standing::Known));
    let passed = outcomes.len() - failed - known;
    match &args.junit {
        Some(path) if is_stdout(path) => print(junit(outcomes, args, failed).trim_end())?,
        Some(path) => {
            TextOutput::open("--junit", path, &[])?.write(junit(outcomes, args, failed))?
        }
        None => {}
    }
    if args.json {
        let report = object! {
            "ok": failed == 0,
            "passed": passed as u64,
            "failed": failed as u64,
            "known": known as u64,
            "fixtures": Json::from_iter(outcomes.iter().map(|outcome| json(outcome, args))),
        };
        return print(format_args!("{report:#}"));
    } else if !in_words {
        return Ok(());
    }
    let mut verdicts = BTreeMap::new();
    outcomes.iter().for_each(|outcome| *verdicts.entry(outcome.verdict).or_insert(0) += 1);
    let verdicts = Vec::from_iter(verdicts.iter().map(|(it, n)| format!("{n} {}", it.words())));
    print(format_args!(
        "\n{passed} passed, {failed} failed, {known} known: {}",
        verdicts.join(", ")
    ))?;
    let failures = outcomes.iter().filter(|it| it.standing() == Standing::Failed);
    let excuses =
        BTreeSet::from_iter(failures.flat_map(|it| &it.differences).filter_map(|it| it.excuse));
    if !excuses.is_empty() {
        let names = Vec::from_iter(excuses.into_iter().map(|excuse| excuse.name())).join(",");
        print(format_args!("For what the reader does not offer, choose from --ignore {names}"))?;
    }
    Ok(())
}

fn json(outcome: &Outcome, args: &ConformArgs) -> Json {
    let difference = |it: &Difference| {
        let mut object =
            object! { "path": Json::Null, "what": it.what.as_str(), "detail": it.detail.as_str() };
        set_name(&mut object, "path", &it.path);
        object
    };
    let likely = outcome.likely_mistakes().into_iter().map(|mistake| mistake.name.as_str());
    object! {
        "name": outcome.fixture.name(),
        "state": outcome.fixture.state().name(),
        "verdict": outcome.verdict.name(),
        "passed": !outcome.fails,
        "known": outcome.is_known,
        "reason": outcome.reason.as_deref(),
        "differences": Json::from_iter(outcome.differences.iter().take(LISTED).map(difference)),
        "difference_count": outcome.differences.len() as u64,
        "excused": outcome.excused as u64,
        "likely_mistakes": Json::from_iter(likely),
        "milliseconds": fit::<u64, _>(outcome.took.as_millis()),
        "image": outcome.kept.as_deref().map(|path| path.to_string_lossy()),
        "made_by": again(outcome, args),
    }
}

/// A known failure is a skipped test.
fn junit(outcomes: &[Outcome], args: &ConformArgs, failed: usize) -> String {
    let escaped = |text: &str| {
        let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
        text.replace(['\u{FFFE}', '\u{FFFF}'], "?")
    };
    let (mut cases, mut skipped) = (String::new(), 0);
    for outcome in outcomes {
        let (fixture, verdict) = (&outcome.fixture, outcome.verdict.words());
        let body = match outcome.standing() {
            Standing::Failed => {
                let details = escaped(&details(outcome, args).join("\n"));
                format!("<failure message=\"{verdict}\">{details}</failure>")
            }
            Standing::Known => format!("<skipped message=\"a known failure: {verdict}\"/>"),
            _ if outcome.verdict == Verdict::Skipped => "<skipped/>".into(),
            Standing::Passed | Standing::Mended => format!("<system-out>{verdict}</system-out>"),
        };
        skipped += usize::from(body.starts_with("<skipped"));
        cases += &format!(
            "  <testcase name=\"{}\" classname=\"{}\" time=\"{:.3}\">{body}</testcase>\n",
            fixture.name(),
            fixture.state().name(),
            outcome.took.as_secs_f64(),
        );
    }
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites>\n<testsuite name=\"ext4img conform\" \
         tests=\"{}\" failures=\"{failed}\" errors=\"0\" skipped=\"{skipped}\">\n{cases}</testsuite>\n</testsuites>\n",
        outcomes.len(),
    )
}
