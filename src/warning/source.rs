//! Warnings about the files of a source, whatever its form.

/// What was left out of a source, or is seldom meant.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
#[non_exhaustive]
pub enum SourceConcern {
    /// Only its owner may enter the root directory.
    #[error("only its owner can enter the root directory")]
    PrivateRoot,
}

impl SourceConcern {
    pub(super) fn kind(&self) -> &'static str {
        match self {
            Self::PrivateRoot => "private_root",
        }
    }
}
