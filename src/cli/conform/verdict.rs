//! What became of one fixture.

use super::compare::Difference;
use crate::{Fixture, Mistake};
use std::path::PathBuf;
use std::time::Duration;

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
    /// No directory of this host can hold the fixture's files.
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
