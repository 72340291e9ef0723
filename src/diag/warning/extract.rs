//! Warnings about what an extraction could not keep.

/// What a tar archive cannot hold, or the host did not allow. Each `reason` is for people.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
#[non_exhaustive]
pub enum ExtractConcern {
    /// An entry was not extracted. It is never a regular file or a directory.
    #[error("the {file_type} is left out: {reason}")]
    #[non_exhaustive]
    LeftOut {
        /// What it is, such as `socket` or `character device`.
        file_type: &'static str,
        /// Why.
        reason: String,
    },
    /// An entry was extracted without one of its attributes.
    #[error("its {attribute} is not kept: {reason}")]
    #[non_exhaustive]
    NotKept {
        /// Which one, such as `owner or group`, `ACL`, `xattr trusted.*` or `flag immutable`.
        attribute: String,
        /// Why.
        reason: String,
    },
    /// A further name of a file was made as a copy.
    #[error("the hard link is a copy: {reason}")]
    #[non_exhaustive]
    CopiedLink {
        /// Why.
        reason: String,
    },
}

impl ExtractConcern {
    pub(super) fn kind(&self) -> &'static str {
        match self {
            Self::LeftOut { .. } => "entry_left_out",
            Self::NotKept { .. } => "attribute_not_kept",
            Self::CopiedLink { .. } => "copied_link",
        }
    }
}
