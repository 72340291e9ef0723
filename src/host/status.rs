//! What the host knows about a file, apart from its content and its extended attributes.

use crate::num::fit;
use rustix::fs::{self, FileType, Stat};
use std::fs::File;
use std::io;
use std::path::Path;

/// The type of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FileKind {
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
pub type Moment = (i64, u32);

/// The answer of `stat`, without the access time and the block count. Reading and write-back change
/// those two, so without them two calls on an unchanged file give equal answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Status {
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

impl Status {
    /// The status of what a path leads to, through symlinks.
    pub fn of_path(path: &Path) -> io::Result<Self> {
        Ok(Self::new(&fs::stat(path)?))
    }

    pub fn of_file(file: &File) -> io::Result<Self> {
        Ok(Self::new(&fs::fstat(file)?))
    }

    #[allow(clippy::useless_conversion, reason = "the fields' types depend on the processor")]
    pub(super) fn new(stat: &Stat) -> Self {
        Self {
            id: (stat.st_ino, stat.st_dev),
            kind: match FileType::from_raw_mode(stat.st_mode) {
                FileType::Directory => FileKind::Directory,
                FileType::RegularFile => FileKind::Regular,
                FileType::Symlink => FileKind::Symlink,
                FileType::CharacterDevice => FileKind::CharDevice,
                FileType::BlockDevice => FileKind::BlockDevice,
                FileType::Fifo => FileKind::Fifo,
                FileType::Socket => FileKind::Socket,
                FileType::Unknown => FileKind::Other,
            },
            mode: fit(stat.st_mode & 0o7777),
            uid: stat.st_uid,
            gid: stat.st_gid,
            links: stat.st_nlink.into(),
            len: stat.st_size.try_into().unwrap_or(0),
            device: (fs::major(stat.st_rdev), fs::minor(stat.st_rdev)),
            modified: (stat.st_mtime.into(), fit(stat.st_mtime_nsec)),
            changed: (stat.st_ctime.into(), fit(stat.st_ctime_nsec)),
        }
    }
}

impl FileKind {
    /// The type of what a path leads to, through symlinks, if it leads to anything.
    pub fn of_path(path: &Path) -> Option<Self> {
        Status::of_path(path).ok().map(|status| status.kind)
    }
}
