//! What the host knows about a file, apart from its content and its extended attributes.

use std::ops::Range;
use std::path::Path;

/// The type of a file.
#[cfg_attr(windows, allow(dead_code, reason = "Windows has fewer types"))]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum FileKind {
    Directory,
    Regular,
    Symlink,
    CharDevice,
    BlockDevice,
    Fifo,
    Socket,
    /// A type that Linux does not have.
    Other,
}

/// Seconds since 1970, and nanoseconds after that second.
pub(crate) type Moment = (i64, u32);

/// The answer of `stat`, without the access time and the block count. Reading and write-back change
/// those two, so without them two calls on an unchanged file give equal answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Status {
    /// The inode number, and the device number of the filesystem that it belongs to.
    pub id: (u64, u64),
    pub kind: FileKind,
    /// The permission, set-id and sticky bits.
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub links: u64,
    pub len: u64,
    /// The major and minor numbers of a device file.
    pub device: (u32, u32),
    pub modified: Moment,
    /// When the inode last changed.
    pub changed: Moment,
}

impl FileKind {
    /// The type of what a path leads to, through symlinks, if it leads to anything.
    pub(crate) fn of_path(path: &Path) -> Option<Self> {
        Status::of_path(path).ok().map(|status| status.kind)
    }
}

/// Bytes of a file that have space on the disk.
pub(crate) struct Extent {
    pub range: Range<u64>,
    /// Space that is only preallocated is not written, and reads as zeros.
    pub written: bool,
}
