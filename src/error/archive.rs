//! What can be wrong with an archive or a container image.

use crate::text::{Escaped, HumanSize};
use std::io;

/// The most that the extended headers or the sparse map of one member may take, and the largest
/// JSON document of a container image.
pub const MAX_HEADER_BYTES: u64 = 16 << 20;
/// The most entries in one archive or image, implied directories included.
pub const MAX_ENTRIES: u64 = 20_000_000;
/// How many more directories a source may imply than it has members.
pub const MAX_IMPLIED_DIRECTORIES: u64 = 1_000_000;
/// The most that the lengths of names, each times the number of directories that it implies, may
/// add up to. Planning hashes the whole path of every entry.
pub const MAX_IMPLIED_PATH_BYTES: u64 = 8 << 30;
/// What the names, attributes and ACLs of any member may take.
pub const ORDINARY_MEMBER_BYTES: u64 = 512;
/// What all the members of a source together may take beyond that.
pub const MAX_EXCESS_BYTES: u64 = 256 << 20;
/// More extended attributes than an inode and the largest block can hold.
pub const MAX_XATTRS: usize = 8192;
/// No ext4 block is larger than this, and a symlink's target must fit in one.
pub const MAX_SYMLINK_BYTES: u64 = 64 << 10;
/// The most zeros after an archive, and the most other bytes after it in a compressed stream.
pub const MAX_PADDING: u64 = 256 << 20;
/// The largest window that decompression may ask for.
pub const MAX_WINDOW: u32 = 1 << 30;

/// Why an archive or a container image cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ArchiveProblem {
    /// It is nothing that can be read.
    #[error(
        "it is not a directory, nor a tar or cpio archive, plain or compressed by gzip, zstd, xz, \
         bzip2, lz4, lzip, lzma, lzop or compress"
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
    /// Its names lead through too many directories that are not members themselves.
    #[error(
        "its names imply more than the limit of {MAX_IMPLIED_DIRECTORIES} directories beyond one \
         for each member; make the archive again with its directories as members"
    )]
    TooManyImplied,
    /// Very long names imply very many directories.
    #[error(
        "the paths of the directories that its names imply pass the limit of {}; flatten the tree",
        HumanSize(MAX_IMPLIED_PATH_BYTES)
    )]
    ImpliedPathsTooLong,
    /// Its names, attributes and sparse maps are out of proportion to its members.
    #[error(
        "its names, attributes and sparse maps take more than the limit of {} beyond \
         {ORDINARY_MEMBER_BYTES} bytes for each member; split it into several sources",
        HumanSize(MAX_EXCESS_BYTES)
    )]
    TooMuchMetadata,
    /// A member has too many extended attributes.
    #[error(
        "it has more than the limit of {MAX_XATTRS} extended attributes; make the archive again without them"
    )]
    TooManyXattrs,
    /// Its entries would not fit in the memory that the process is limited to, in bytes.
    #[error("it has too many entries for the limit of {} on this process's memory; raise that limit", HumanSize(*.0))]
    MemoryLimit(u64),
    /// A container image has more of these parts than the limit.
    #[error("it has more than the limit of {1} {0}; copy the one image out of it, or flatten that")]
    TooManyParts(&'static str, usize),
    /// An OCI layout, or the tag that was named in it, has only other things, described here.
    #[error("it holds no container image that can be read, only {}; name or pull an image", Escaped(.0.as_bytes()))]
    NoImage(String),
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
    #[error("{}; it has {}", Escaped(request.as_bytes()), Escaped(available.join(", ").as_bytes()))]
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
