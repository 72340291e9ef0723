//! Why a path cannot be used in a tree.

use super::Error;
use crate::text::Escaped;

/// How many directories deep a path may lead.
pub const MAX_DEPTH: usize = 4096;
/// Linux follows this many symlinks in one path.
pub const MAX_SYMLINKS: usize = 40;

/// Why a path cannot be used in a tree.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PathProblem {
    /// Nothing has this name.
    #[error("there is no such entry; add it first")]
    Missing,
    /// The parent with this name is not a directory.
    #[error("its parent `{}` is not a directory; remove or replace that first", Escaped(.0))]
    NotADirectory(Vec<u8>),
    /// The root was to be removed, or replaced by something else than a directory.
    #[error("the root must stay a directory")]
    Root,
    /// A directory was to get a second name.
    #[error("a directory cannot have hard links; use a symlink")]
    LinkToDirectory,
    /// Its symlinks lead in a circle.
    #[error("it leads through more than {MAX_SYMLINKS} symlinks; break the loop")]
    SymlinkLoop,
    /// It is deeper than [`MAX_DEPTH`].
    #[error(
        "it lies more than {MAX_DEPTH} directories deep; flatten the tree, or take that part out of it"
    )]
    TooDeep,
    /// It holds a zero byte.
    #[error("a name cannot hold a zero byte")]
    ZeroByte,
    /// Something else than a directory was to be copied onto a directory.
    #[error(
        "it is a directory, and only a directory can be copied onto one; leave it out of the earlier source, or copy to another path"
    )]
    DirectoryNotReplaced,
    /// A directory was to be copied onto something that neither is one nor leads to one.
    #[error(
        "it is not a directory, so a directory cannot be copied onto it; leave it out of the earlier source, or copy to another path"
    )]
    NotReplacedByDirectory,
}

impl PathProblem {
    pub(crate) fn at(self, path: &[u8]) -> Error {
        Error::Path { path: path.to_vec(), problem: self }
    }
}
