//! Why a path cannot be used in a tree.

use super::remedy::Remedy;
use super::wording::{Explain, Vocabulary, explained};
use crate::util::text::Escaped;

/// How many directories deep a path may lead.
pub const MAX_DEPTH: usize = 4096;
/// Linux follows this many symlinks in one path.
pub(crate) const MAX_SYMLINKS: usize = 40;

/// Why a path cannot be used in a tree.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PathProblem {
    /// Nothing has this name.
    Missing,
    /// The parent with this name is not a directory.
    NotADirectory(Vec<u8>),
    /// The root was to be removed, or replaced by something other than a directory.
    Root,
    /// A directory was to get a second name.
    LinkToDirectory,
    /// Its symlinks lead in a circle.
    SymlinkLoop,
    /// It is deeper than [`MAX_DEPTH`].
    TooDeep,
    /// It holds a zero byte.
    ZeroByte,
    /// Something other than a directory was to be copied onto a directory.
    DirectoryNotReplaced,
    /// A directory was to be copied onto something that neither is one nor leads to one.
    NotReplacedByDirectory,
}

impl Explain for PathProblem {
    fn problem_in(&self, _: &dyn Vocabulary) -> String {
        match self {
            Self::Missing => "there is no such entry".into(),
            Self::NotADirectory(name) => {
                format!("its parent `{}` is not a directory", Escaped(name))
            }
            Self::Root => "the root must stay a directory".into(),
            Self::LinkToDirectory => "a directory cannot have hard links".into(),
            Self::SymlinkLoop => format!("it leads through more than {MAX_SYMLINKS} symlinks"),
            Self::TooDeep => format!("it lies more than {MAX_DEPTH} directories deep"),
            Self::ZeroByte => "a name cannot hold a zero byte".into(),
            Self::DirectoryNotReplaced => {
                "it is a directory, and only a directory can be copied onto one".into()
            }
            Self::NotReplacedByDirectory => {
                "it is not a directory, so a directory cannot be copied onto it".into()
            }
        }
    }

    fn ways_out(&self) -> Vec<Remedy> {
        let advice: &[&'static str] = match self {
            Self::Missing => &["add it first"],
            Self::NotADirectory(_) => &["remove or replace that first"],
            Self::Root | Self::ZeroByte => &[],
            Self::LinkToDirectory => &["use a symlink"],
            Self::SymlinkLoop => &["break the loop"],
            Self::TooDeep => &["flatten the tree", "take that part out of it"],
            Self::DirectoryNotReplaced | Self::NotReplacedByDirectory => {
                &["leave it out of the earlier source", "copy to another path"]
            }
        };
        advice.iter().copied().map(Remedy::other).collect()
    }
}

explained!(PathProblem);

impl std::error::Error for PathProblem {}
