//! The command line of `conform` and the reader's own, and which fixtures they choose.

use super::compare::Ignorable;
use crate::cli::failure::{Failure, Result};
use crate::cli::filesystem::parse_threads;
use crate::cli::fixture::parse_edition;
use crate::document::Document;
use crate::host::{bytes_of, path_of};
use crate::source::PatternSet;
use crate::{Feature, Fixture, FixtureState, Pattern};
use clap::{Args, ValueEnum};
use memchr::memmem;
use std::ffi::OsString;
use std::num::NonZeroU16;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

const EXAMPLES: &str = "\
Examples:
  ext4img conform -- my-reader extract {image} {out}
  ext4img conform -- my-reader to-tar {image}
  ext4img conform --ignore xattrs,nanoseconds --known 'htree-*' --junit r.xml -- my-reader {image} {out}

Exit status: 0 if every failure is a known one, 1 if not, 2 for wrong usage.";

const IMAGE: &[u8] = b"{image}";
const OUT: &[u8] = b"{out}";
const CHOOSING: &str = "Choosing fixtures";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct ConformArgs {
    /// The reader, which is run with no shell. {image} stands for the image, and {out} for an empty
    /// directory to fill; without {out} it prints a tar archive
    #[arg(last = true, required = true, value_name = "COMMAND")]
    pub command: Vec<OsString>,
    /// Do not compare what the reader does not offer
    #[arg(long, value_enum, value_name = "LIST", value_delimiter = ',')]
    pub ignore: Vec<Ignorable>,
    /// The failure of these fixtures is known, and does not change the exit status
    #[arg(long, value_name = "GLOB", value_parser = Pattern::name)]
    pub known: Vec<Pattern>,
    /// The same, from a file with one glob to a line; # starts a comment
    #[arg(long, value_name = "FILE")]
    pub known_file: Vec<PathBuf>,
    /// A journal that is not replayed is a failure
    #[arg(long)]
    pub require_replay: bool,
    /// How long the reader may take for one fixture
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = parse_seconds)]
    pub timeout: Duration,
    /// Run this many at once [default: one for each core]
    #[arg(short, long, value_name = "N", value_parser = parse_threads)]
    pub jobs: Option<NonZeroU16>,
    /// Keep the images that fail here [default: a new temporary directory]
    #[arg(long, value_name = "DIRECTORY")]
    pub keep: Option<PathBuf>,
    /// Print the results as JSON
    #[arg(long)]
    pub json: bool,
    /// Also write them as JUnit XML; - is standard output
    #[arg(long, value_name = "FILE")]
    pub junit: Option<PathBuf>,
    /// Only the fixtures whose names match
    #[arg(long, value_name = "GLOB", value_parser = Pattern::name, help_heading = CHOOSING)]
    pub only: Vec<Pattern>,
    /// Not those whose names match
    #[arg(long, value_name = "GLOB", value_parser = Pattern::name, help_heading = CHOOSING)]
    pub skip: Vec<Pattern>,
    /// Only those of this edition of the catalogue and earlier ones, so that a release adds none
    #[arg(long, value_name = "N", value_parser = parse_edition, help_heading = CHOOSING)]
    pub edition: Option<u32>,
    /// Only those in one of these states
    #[arg(long, value_enum, value_name = "LIST", value_delimiter = ',', help_heading = CHOOSING)]
    pub state: Vec<StateName>,
    /// Only those that have one of these features or needs, as `fixture --list` spells them
    #[arg(long, value_name = "LIST", value_delimiter = ',', help_heading = CHOOSING)]
    pub feature: Vec<String>,
    /// Not those that have one of these
    #[arg(long, value_name = "LIST", value_delimiter = ',', help_heading = CHOOSING)]
    pub without_feature: Vec<String>,
    /// Vary generated content, shuffles and random trees
    #[arg(long, value_name = "N", default_value = "0", help_heading = CHOOSING)]
    pub seed: u64,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum StateName {
    Clean,
    NeedsRecovery,
    Corrupt,
}

impl From<StateName> for FixtureState {
    fn from(name: StateName) -> Self {
        match name {
            StateName::Clean => Self::Clean,
            StateName::NeedsRecovery => Self::NeedsRecovery,
            StateName::Corrupt => Self::Corrupt,
        }
    }
}

fn parse_seconds(text: &str) -> std::result::Result<Duration, &'static str> {
    let seconds = text.strip_suffix('s').unwrap_or(text).parse().ok();
    let limit = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    limit.filter(|limit| !limit.is_zero()).ok_or("give a number of seconds above 0")
}

impl ConformArgs {
    fn mentions(&self, mark: &[u8]) -> bool {
        self.command.iter().any(|word| memmem::find(bytes_of(word), mark).is_some())
    }

    pub(crate) fn fills_a_directory(&self) -> bool {
        self.mentions(OUT)
    }

    pub(crate) fn check_command(&self) -> Result {
        match self.mentions(IMAGE) {
            true => Ok(()),
            false => Err(Failure::usage("put {image} in the command, where it takes the image")),
        }
    }

    /// The reader's command, with these paths in it.
    pub(crate) fn command_for(&self, image: &Path, out: &Path) -> Command {
        let mut words = self.command.iter().map(|word| {
            let (mut rest, mut made) = (bytes_of(word), Vec::new());
            while let [first, after @ ..] = rest {
                let marks = [(IMAGE, image), (OUT, out)];
                match marks.into_iter().find(|(mark, _)| rest.starts_with(mark)) {
                    Some((mark, path)) => {
                        made.extend(bytes_of(path));
                        rest = &rest[mark.len()..];
                    }
                    None => {
                        made.push(*first);
                        rest = after;
                    }
                }
            }
            path_of(&made).into_owned()
        });
        let mut command = Command::new(words.next().unwrap_or_default());
        command.args(words);
        command
    }
}

/// A glob that matches no fixture is a slip, which would hide a failure or a whole test.
fn check(pattern: &Pattern) -> crate::Result<()> {
    let set = PatternSet::new(std::slice::from_ref(pattern))?;
    if Fixture::names().any(|name| set.matches(name.as_bytes(), || false)) {
        return Ok(());
    }
    let glob = pattern.as_str().escape_debug();
    Err(crate::Error::syntax(format!(
        "no fixture matches `{glob}`; `ext4img fixture --list` names them"
    )))
}

fn set_of(patterns: &[Pattern]) -> Result<PatternSet> {
    patterns.iter().try_for_each(check).map_err(Failure::usage)?;
    Ok(PatternSet::new(patterns)?)
}

/// The features of its filesystem, and its needs.
fn traits(fixture: &Fixture) -> Vec<String> {
    fixture.features().iter().map(|feature| feature.name().into()).chain(fixture.needs()).collect()
}

pub(crate) fn fixtures(args: &ConformArgs) -> Result<Vec<Fixture>> {
    let (only, skip) = (set_of(&args.only)?, set_of(&args.skip)?);
    let mut all: Vec<_> = Fixture::catalogue().map(|it| (traits(&it), it)).collect();
    for name in args.feature.iter().chain(&args.without_feature) {
        let is_feature = Feature::ALL.iter().any(|feature| feature.name() == name);
        if !is_feature && !all.iter().any(|(traits, _)| traits.contains(name)) {
            let name = name.escape_debug();
            return Err(Failure::usage(format!(
                "`{name}` is no feature, and no fixture needs it; see `ext4img fixture --list`"
            )));
        }
    }
    all.retain(|(traits, fixture)| {
        let is_in = |set: &PatternSet| set.matches(fixture.name().as_bytes(), || false);
        let has_any = |names: &[String]| names.iter().any(|name| traits.contains(name));
        (only.is_empty() || is_in(&only))
            && !is_in(&skip)
            && args.edition.is_none_or(|last| fixture.edition() <= last)
            && (args.state.is_empty() || args.state.iter().any(|&it| fixture.state() == it.into()))
            && (args.feature.is_empty() || has_any(&args.feature))
            && !has_any(&args.without_feature)
    });
    if all.is_empty() {
        return Err(Failure::usage("these options together leave no fixture to try"));
    }
    Ok(all.into_iter().map(|(_, fixture)| fixture.with_seed(args.seed)).collect())
}

pub(crate) fn known_failures(args: &ConformArgs) -> Result<PatternSet> {
    let mut patterns = args.known.clone();
    for file in &args.known_file {
        let (document, mut offset) = (Document::read(file)?, 0);
        for line in document.text().split_inclusive(['\n', '\r']) {
            let glob = line.split('#').next().unwrap_or_default().trim();
            if !glob.is_empty() {
                let pattern = Pattern::name(glob).and_then(|it| check(&it).map(|()| it));
                patterns.push(pattern.map_err(|cause| document.error_at(offset, cause))?);
            }
            offset += line.len();
        }
    }
    set_of(&patterns)
}
