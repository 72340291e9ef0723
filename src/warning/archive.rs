//! Warnings about the form of an archive or a container image.

/// What is unusual about an archive or a container image that could be read.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
#[non_exhaustive]
pub enum ArchiveConcern {
    /// Bytes that are no archive follow the end marker.
    #[error("the bytes after the end of the archive are left out")]
    TrailingBytes,
}

impl ArchiveConcern {
    pub(super) fn kind(&self) -> &'static str {
        match self {
            Self::TrailingBytes => "trailing_bytes",
        }
    }
}
