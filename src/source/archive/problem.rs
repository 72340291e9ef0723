//! What can be wrong with an archive or a container image.

use crate::text::HumanSize;
use std::io;

/// The most that the extended headers or the sparse map of one member may take, and the largest
/// JSON document of a container image.
pub const MAX_HEADER_BYTES: u64 = 16 << 20;
/// The most entries in one archive or image, implied directories included.
pub const MAX_ENTRIES: usize = 20_000_000;
/// The largest window that decompression may ask for.
pub const MAX_WINDOW: u32 = 1 << 30;

/// Why an archive or a container image cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ArchiveProblem {
    /// It is nothing that can be read.
    #[error(
        "it is not a directory, nor a tar or cpio archive, plain or compressed by gzip, zstd, xz or bzip2"
    )]
    Unknown,
    /// It is in a format that is known and not read.
    #[error("{0} is not supported; convert it to tar")]
    Unsupported(&'static str),
    /// It has no bytes.
    #[error("it is empty; check what should have written it")]
    Empty,
    /// It is a container image of another kind than the one named, with this prefix.
    #[error("it is another kind of container image; put `{0}:` before it")]
    OtherKind(&'static str),
    /// It ends too soon.
    #[error("the archive is cut short; fetch or make it again")]
    Cut,
    /// This part of it is damaged.
    #[error("{0} is damaged; fetch or make the archive again")]
    Damaged(&'static str),
    /// It could not be read or decompressed.
    #[error("cannot read it: {0}; if it is damaged, fetch or make it again")]
    Unreadable(io::Error),
    /// Decompressing it would take too much memory.
    #[error("it needs a decompression window of more than {}; decompress it first", HumanSize(MAX_WINDOW.into()))]
    Window,
    /// This part of it is longer than the limit in bytes.
    #[error("{} is longer than the limit of {}; make the archive again without it", .0, HumanSize(*.1))]
    TooLong(&'static str, u64),
    /// It has too many entries.
    #[error("it has more than {MAX_ENTRIES} entries; split it into several sources")]
    TooMany,
    /// A part of a container image is not there.
    #[error("it is missing from the image; pull or save the image again")]
    Missing,
    /// A part of a container image is not what its digest says.
    #[error("its digest is {found}, and the image says {expected}; pull or save the image again")]
    #[non_exhaustive]
    Digest {
        /// What the image says.
        expected: String,
        /// What the bytes give.
        found: String,
    },
    /// A tag or a platform picks no image, or several.
    #[error("{request}; it has {}", available.join(", ").escape_debug())]
    #[non_exhaustive]
    Choice {
        /// What to do.
        request: String,
        /// What there is to choose from.
        available: Vec<String>,
    },
}

impl ArchiveProblem {
    pub(crate) fn of_read(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::Cut,
            io::ErrorKind::OutOfMemory => Self::Window,
            // zstd reports its errors as text alone.
            _ if error.to_string().contains("too much memory") => Self::Window,
            _ => Self::Unreadable(error),
        }
    }
}
