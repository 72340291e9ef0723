//! What a build left out, and what it was asked for that is probably a mistake.
//!
//! Warnings are data. They name no flag of the command, which adds its own remedies.

mod base;
pub(crate) mod concern;
mod disk;

pub use base::BaseConcern;
pub use concern::{
    ArchiveConcern, ExtractConcern, Hazard, JobConcern, OptionConcern, RuleConcern, SourceConcern,
};
pub use disk::DiskConcern;

use crate::util::Escaped;
use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;

/// What a [`Warning`] is about.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
#[non_exhaustive]
pub enum Concern {
    /// The files of a source, whatever its form.
    #[error(transparent)]
    Source(#[from] SourceConcern),
    /// The form of an archive or a container image.
    #[error(transparent)]
    Archive(#[from] ArchiveConcern),
    /// A line of a manifest, a device table or a file of labels.
    #[error(transparent)]
    Rule(#[from] RuleConcern),
    /// The options of the filesystem.
    #[error(transparent)]
    Option(#[from] OptionConcern),
    /// The image that is built on, or edited.
    #[error(transparent)]
    Base(#[from] BaseConcern),
    /// What an extraction could not keep.
    #[error(transparent)]
    Extract(#[from] ExtractConcern),
    /// What a [`Job`](crate::Job) was asked for, or what its target held.
    #[error(transparent)]
    Job(#[from] JobConcern),
    /// The disk around the filesystem.
    #[error(transparent)]
    Disk(#[from] DiskConcern),
}

impl Concern {
    /// A name for programs to match on, such as `foreign_xattr`. It never changes.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Source(concern) => concern.kind(),
            Self::Archive(concern) => concern.kind(),
            Self::Rule(concern) => concern.kind(),
            Self::Option(concern) => concern.kind(),
            Self::Base(concern) => concern.kind(),
            Self::Extract(concern) => concern.kind(),
            Self::Job(concern) => concern.kind(),
            Self::Disk(concern) => concern.kind(),
        }
    }
}

/// Every occurrence of one [`Concern`], with the location of the first.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Warning {
    /// What it is about.
    pub concern: Concern,
    /// How often it occurred.
    pub count: u64,
    /// The first path in the image that it concerns.
    pub path: Option<Vec<u8>>,
    /// The source or rule file in which it first occurred.
    pub file: Option<PathBuf>,
    /// The line of that file, counted from 1.
    pub line: Option<usize>,
}

impl Warning {
    pub(crate) fn new(concern: impl Into<Concern>) -> Self {
        Self { concern: concern.into(), count: 1, path: None, file: None, line: None }
    }

    pub(crate) fn at_path(self, path: &[u8]) -> Self {
        Self { path: Some(path.into()), ..self }
    }

    pub(crate) fn in_file(self, file: impl Into<PathBuf>) -> Self {
        Self { file: Some(file.into()), ..self }
    }

    pub(crate) fn at_line(self, file: impl Into<PathBuf>, line: usize) -> Self {
        Self { line: Some(line), ..self.in_file(file) }
    }
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let file = self.file.iter().map(|file| match self.line {
            Some(line) => format!("{}:{line}", Escaped::path(file)),
            None => Escaped::path(file).to_string(),
        });
        let path = self.path.iter().map(|path| Escaped(path).to_string());
        let location = file.chain(path).collect::<Vec<_>>().join(": ");
        match self.count {
            _ if location.is_empty() => {}
            1 => write!(f, "{location}: ")?,
            count => write!(f, "{location} (the first of {count}): ")?,
        }
        self.concern.fmt(f)
    }
}

/// One warning for each concern, in an order that does not depend on when they were found.
#[derive(Clone, Debug, Default)]
pub(crate) struct Warnings(BTreeMap<Concern, Warning>);

impl Warnings {
    /// If the concern has occurred before, its first location is kept and only its count grows.
    pub(crate) fn add(&mut self, warning: Warning) {
        match self.0.get_mut(&warning.concern) {
            Some(first) => first.count += warning.count,
            None => drop(self.0.insert(warning.concern.clone(), warning)),
        }
    }

    /// Counts one occurrence at a path, which is copied only if it is the first.
    pub(crate) fn note(&mut self, concern: Concern, path: &[u8]) {
        match self.0.get_mut(&concern) {
            Some(first) => first.count += 1,
            None => self.add(Warning::new(concern).at_path(path)),
        }
    }

    pub(crate) fn has(&self, concern: &Concern) -> bool {
        self.0.contains_key(concern)
    }

    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = &Warning> {
        self.0.values()
    }
}

impl Extend<Warning> for Warnings {
    fn extend<I: IntoIterator<Item = Warning>>(&mut self, warnings: I) {
        warnings.into_iter().for_each(|warning| self.add(warning));
    }
}

impl IntoIterator for Warnings {
    type Item = Warning;
    type IntoIter = std::collections::btree_map::IntoValues<Concern, Warning>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_values()
    }
}
