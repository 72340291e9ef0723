//! The finished plan.

use crate::ext::format::superblock::Superblock;
use crate::ext::format::units::BlockSize;
use crate::ext::plan::filesystem::Filesystem;
use crate::ext::plan::regions::Region;
use crate::{Summary, Warning};
use std::fmt;

/// An image whose every byte is decided, made by [`plan`](crate::plan()). It refers to the content
/// of its tree, and can be written any number of times.
pub struct Layout<'tree> {
    pub(crate) summary: Summary,
    pub(crate) block_size: BlockSize,
    pub(crate) superblock: Box<Superblock>,
    pub(crate) journal_superblock: Option<Box<crate::ext::format::journal::Superblock>>,
    pub(crate) regions: Vec<Region>,
    /// A journal device has none.
    pub(crate) filesystem: Option<Filesystem<'tree>>,
    pub(crate) external_journal: Option<Box<Layout<'static>>>,
    pub(in crate::ext::plan) warnings: Vec<Warning>,
}

impl Layout<'_> {
    /// The size, the counts and the identity of the image.
    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    /// What was left out or is seldom meant: the warnings of the tree, as
    /// [`Tree::warnings`](crate::Tree::warnings) gives them, then those about the tree's root
    /// directory and the options.
    pub fn warnings(&self) -> Vec<Warning> {
        self.warnings.clone()
    }

    pub(crate) fn warnings_mut(&mut self) -> &mut Vec<Warning> {
        &mut self.warnings
    }

    /// The image of the journal, if [`Options::external_journal`](crate::Options::external_journal)
    /// asked for one. The filesystem cannot be mounted without it.
    pub fn external_journal(&self) -> Option<&Layout<'static>> {
        self.external_journal.as_deref()
    }
}

impl fmt::Debug for Layout<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Layout").field("summary", &self.summary).finish_non_exhaustive()
    }
}
