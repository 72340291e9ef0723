//! Tries the reader on one fixture, and gives the verdict.

use super::ConformArgs;
use super::compare::{Difference, differences};
use super::running::{self, Ended, Scratch};
use crate::answers::Kind;
use crate::block::file::DataMap;
use crate::cli::failure::{Failure, Result};
use crate::cli::fixture::too_large;
use crate::ext::read::Image;
use crate::host::{bytes_of, child};
use crate::testkit::Answer;
use crate::util::{Escaped, HumanSize};
use crate::{
    Error, ExtractOptions, Extraction, Fixture, FixtureImage, FixtureState, Mistake, SourceOptions,
    Tree,
};
use std::collections::HashSet;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::process::{ChildStdout, ExitStatus};
use std::sync::OnceLock;
use std::time::Duration;

/// The status of a Rust program that has panicked.
const RUST_PANIC: i32 = 101;

/// A reader gets a fixture with a longer file only if it is known to keep holes.
const LONGEST_FILLED: u64 = 64 << 30;
/// The fixture that shows that, and the length of its file that is one hole.
const SPARSE: (&str, &str, u64) = ("sparse", "all", 1 << 20);

fn run_reader<T: Send + 'static>(
    args: &ConformArgs,
    [image, out]: [&Path; 2],
    take: impl FnOnce(&mut ChildStdout) -> T + Send + 'static,
) -> Result<Ended<T>> {
    std::fs::create_dir(out).map_err(|cause| Error::write(out, cause))?;
    running::run(args.command_for(image, out), args.timeout, take).map_err(|cause| {
        Failure::usage(format!("cannot run {}: {cause}", Escaped(bytes_of(&args.command[0]))))
    })
}

/// Whether the reader leaves a hole unwritten. One that does not would fill the disk with a file of
/// several TiB.
fn keeps_holes(args: &ConformArgs, scratch: &Path, known: &OnceLock<bool>) -> Result<bool> {
    if let Some(&keeps) = known.get() {
        return Ok(keeps);
    }
    let ((fixture, file, len), image, out) =
        (SPARSE, scratch.join("probe.img"), scratch.join("probe"));
    Fixture::named(fixture)?.build()?.write_file(&image)?;
    let ended = run_reader(args, [&image, &out], |stdout| io::copy(stdout, &mut io::sink()).ok())?;
    let written = match args.fills_a_directory() {
        true => File::open(out.join(file))
            .ok()
            .map(|file| DataMap::of(&file).next_data(0))
            .map(|at| len.saturating_sub(at)),
        false => ended.printed.flatten(),
    };
    let has_ended = ended.status.is_some_and(|it| it.success());
    Ok(*known.get_or_init(|| has_ended && written.is_some_and(|bytes| bytes < len)))
}

/// `holes` remembers, from one trial to the next, whether the reader keeps holes.
pub(crate) fn run(
    fixture: &Fixture,
    args: &ConformArgs,
    holes: &OnceLock<bool>,
) -> Result<Outcome> {
    let scratch = Scratch::new().map_err(|cause| Error::write(std::env::temp_dir(), cause))?;
    let (image, out) =
        (scratch.path().join(format!("{}.img", fixture.name())), scratch.path().join("out"));
    let built = fixture.build()?;
    let mut outcome = Outcome {
        fixture: fixture.clone(),
        verdict: Verdict::Skipped,
        fails: false,
        is_known: false,
        reason: None,
        differences: Vec::new(),
        excused: 0,
        took: Duration::ZERO,
        kept: None,
    };
    if let Err(error) = built.write_file(&image) {
        return Ok(Outcome {
            reason: Some(too_large(fixture, &built, &error).ok_or(error)?),
            ..outcome
        });
    } else if built.longest_file() > LONGEST_FILLED && !keeps_holes(args, scratch.path(), holes)? {
        let size = HumanSize(built.longest_file());
        let reason = format!("the reader does not keep holes, and a file here has {size} of them");
        return Ok(Outcome { reason: Some(reason), ..outcome });
    }
    let is_corrupt = fixture.state() == FixtureState::Corrupt;
    let is_parsed = !args.fills_a_directory() && !is_corrupt;
    let how = SourceOptions { spool_folder: Some(scratch.path().into()), ..Default::default() };
    let Ended { status, messages, printed, took } =
        run_reader(args, [&image, &out], move |stdout| {
            is_parsed.then(|| Tree::from_archive(stdout, &how))
        })?;
    (outcome.verdict, outcome.took) = (Verdict::Survived, took);
    let trial = Trial { built: &built, args, scratch: scratch.path() };
    match (status, printed) {
        (Some(status), _) if !status.success() => {
            (outcome.verdict, outcome.reason) = failure(status, &messages)
        }
        (None, _) => outcome.verdict = Verdict::TimedOut,
        _ if is_corrupt => {}
        (_, None) if is_parsed => outcome.verdict = Verdict::TimedOut,
        (_, printed) => {
            let tree = printed.flatten().unwrap_or_else(|| Tree::from_directory(&out));
            trial.judge(tree, &mut outcome);
        }
    }
    let is_unfinished = matches!(outcome.verdict, Verdict::Refused | Verdict::Wrong) && !is_corrupt;
    if is_unfinished && let Err(error @ Error::Extract { .. }) = trial.own_extraction() {
        (outcome.verdict, outcome.reason) = (Verdict::Skipped, Some(error.problem()));
        outcome.differences.clear();
    }
    outcome.fails = match outcome.verdict {
        Verdict::Right | Verdict::Replayed | Verdict::Survived | Verdict::Skipped => false,
        Verdict::NotReplayed => args.require_replay,
        Verdict::Refused => !is_corrupt,
        Verdict::Wrong | Verdict::Crashed | Verdict::TimedOut => true,
    };
    Ok(outcome)
}

/// Tells a crash from a refusal, and quotes the reader.
fn failure(status: ExitStatus, messages: &str) -> (Verdict, Option<String>) {
    let mut lines = messages.lines().map(str::trim).filter(|line| !line.is_empty());
    let panic = lines.clone().find(|line| {
        // Rust, Go and the sanitizers of C compilers end with an ordinary status.
        line.contains("panicked at")
            || line.starts_with("panic: ")
            || (line.starts_with("fatal error: ") && messages.contains("\ngoroutine "))
            || line.contains("Sanitizer: ")
    });
    let fault =
        child::fault(status).or((status.code() == Some(RUST_PANIC)).then(|| "a panic".into()));
    let verdict =
        if fault.is_some() || panic.is_some() { Verdict::Crashed } else { Verdict::Refused };
    let how = fault.unwrap_or_else(|| format!("status {}", status.code().unwrap_or(0)));
    let quoted = panic
        .or(lines.next_back())
        .map(|line| format!(": {}", Escaped(String::from_iter(line.chars().take(200)).as_bytes())));
    (verdict, Some(how + &quoted.unwrap_or_default()))
}

struct Trial<'a> {
    built: &'a FixtureImage,
    args: &'a ConformArgs,
    scratch: &'a Path,
}

impl Trial<'_> {
    fn judge(&self, tree: crate::Result<Tree>, outcome: &mut Outcome) {
        outcome.verdict = Verdict::Wrong;
        let (answers, before_replay) = self.built.listings();
        let compared = tree.and_then(|tree| {
            (outcome.differences, outcome.excused) = self.compare(&answers, &tree)?;
            let is_as_before =
                |before: Vec<_>| crate::Result::Ok(self.compare(&before, &tree)?.0.is_empty());
            before_replay.filter(|_| !outcome.differences.is_empty()).map(is_as_before).transpose()
        });
        match (compared, outcome.fixture.state()) {
            (Err(error), _) => outcome.reason = Some(format!("its output: {}", error.problem())),
            (Ok(Some(true)), _) => {
                (outcome.verdict, outcome.differences) = (Verdict::NotReplayed, Vec::new())
            }
            _ if !outcome.differences.is_empty() => {}
            (_, FixtureState::NeedsRecovery) => outcome.verdict = Verdict::Replayed,
            _ => outcome.verdict = Verdict::Right,
        }
    }

    /// The differences that count, and how many more the channel is to blame for.
    fn compare(&self, answers: &[Answer], tree: &Tree) -> crate::Result<(Vec<Difference>, usize)> {
        let mut found = differences(answers, tree)?;
        found.retain(|difference| !difference.is_ignored(&self.args.ignore));
        let count = found.len();
        if !self.args.fills_a_directory() {
            let sockets = answers.iter().filter(|answer| answer.entry.kind == Kind::Socket);
            let sockets: HashSet<_> = sockets.map(|answer| answer.entry.path_bytes()).collect();
            found.retain(|it| !(it.what == "missing" && sockets.contains(&it.path)));
        } else if found.iter().any(|difference| difference.excuse.is_some())
            && let Ok(Some(own)) = self.own_extraction()
        {
            // What this user cannot make here shows in our own extraction too. Names and content
            // are never excused.
            let key = |it: &Difference| (it.path.clone(), it.what.clone(), it.xattr.clone());
            let lost = differences(&self.built.listings().0, &own)?;
            let lost: HashSet<_> = lost.iter().map(key).collect();
            found.retain(|it| it.excuse.is_none() || !lost.contains(&key(it)));
        }
        let excused = count - found.len();
        Ok((found, excused))
    }

    /// What this host makes of the fixture's files, if the reader is to fill a directory.
    fn own_extraction(&self) -> crate::Result<Option<Tree>> {
        if !self.args.fills_a_directory() {
            return Ok(None);
        }
        let (file, directory) = (self.scratch.join("own.img"), self.scratch.join("own"));
        if !directory.exists() {
            self.built.write_file(&file)?;
            let image = Image::open(&file).and_then(Image::replayed)?;
            Extraction::new(&image, "/")?
                .write_directory(&directory, &ExtractOptions::default())?;
        }
        Tree::from_directory(&directory).map(Some)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Verdict {
    Right,
    Replayed,
    NotReplayed,
    /// It ended with status 0 on a corrupt image.
    Survived,
    Refused,
    Wrong,
    Crashed,
    TimedOut,
    /// This host cannot hold the fixture or its files, or the reader would fill the disk with them.
    Skipped,
}

impl Verdict {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Right => "right",
            Self::Replayed => "replayed",
            Self::NotReplayed => "not-replayed",
            Self::Survived => "survived",
            Self::Refused => "refused",
            Self::Wrong => "wrong",
            Self::Crashed => "crashed",
            Self::TimedOut => "timed-out",
            Self::Skipped => "skipped",
        }
    }

    pub(crate) fn words(self) -> String {
        self.name().replace('-', " ")
    }
}

/// How an outcome counts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Standing {
    Passed,
    /// It passed, although it is listed as a known failure.
    Mended,
    Known,
    Failed,
}

pub(crate) struct Outcome {
    pub fixture: Fixture,
    pub verdict: Verdict,
    pub fails: bool,
    pub is_known: bool,
    /// Why it was refused, how it crashed, or why its output could not be read.
    pub reason: Option<String>,
    pub differences: Vec<Difference>,
    /// How many further differences were not counted, because the channel cannot carry those things.
    pub excused: usize,
    pub took: Duration,
    pub kept: Option<PathBuf>,
}

impl Outcome {
    pub(crate) fn standing(&self) -> Standing {
        match (self.fails, self.is_known) {
            (false, false) => Standing::Passed,
            (false, true) => Standing::Mended,
            (true, true) => Standing::Known,
            (true, false) => Standing::Failed,
        }
    }

    /// The mistakes that this fixture catches, and that would show as the differences do.
    pub(crate) fn likely_mistakes(&self) -> Vec<&'static Mistake> {
        let differences = &self.differences;
        let fits = |mistake: &&Mistake| match &mistake.symptom {
            Some(symptom) => differences.iter().any(|difference| difference.what == *symptom),
            // It spoils names or content, or ends the reader.
            None => differences.first().is_none_or(|first| first.excuse.is_none()),
        };
        self.fixture.catches().filter(|_| self.fails).filter(fits).collect()
    }
}
