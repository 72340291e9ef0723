//! Reads and writes at an offset of a file, and asks for its status.

use crate::host::{FileKind, Positioned, Status};
use crate::util::num::fit;
use rustix::fs::{self, FileType, Mode, OFlags, Stat};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

impl Positioned for File {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        FileExt::read_at(self, buf, offset)
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        FileExt::read_exact_at(self, buf, offset)
    }

    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        FileExt::write_all_at(self, bytes, offset)
    }
}

/// Opens a path for reading. Should it be a FIFO, this does not wait for a writer.
pub(crate) fn open_without_waiting(path: &Path) -> io::Result<File> {
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    Ok(rustix::fs::open(path, flags, Mode::empty())?.into())
}

impl Status {
    /// The status of what a path leads to, through symlinks.
    pub(crate) fn of_path(path: &Path) -> io::Result<Self> {
        Ok(of_stat(&fs::stat(path)?))
    }

    pub(crate) fn of_file(file: &File) -> io::Result<Self> {
        Ok(of_stat(&fs::fstat(file)?))
    }
}

#[allow(clippy::useless_conversion, reason = "the fields' types depend on the system")]
pub(crate) fn of_stat(stat: &Stat) -> Status {
    let kind = match FileType::from_raw_mode(stat.st_mode) {
        FileType::Directory => FileKind::Directory,
        FileType::RegularFile => FileKind::Regular,
        FileType::Symlink => FileKind::Symlink,
        FileType::CharacterDevice => FileKind::CharDevice,
        FileType::BlockDevice => FileKind::BlockDevice,
        FileType::Fifo => FileKind::Fifo,
        FileType::Socket => FileKind::Socket,
        FileType::Unknown => FileKind::Other,
    };
    // macOS applies the umask to symlinks, and Linux does not.
    let is_masked = cfg!(back_end = "posix") && kind == FileKind::Symlink;
    Status {
        // Device numbers are signed on macOS.
        id: (stat.st_ino, fit(i128::from(stat.st_dev) & i128::from(u64::MAX))),
        kind,
        mode: if is_masked { 0o777 } else { fit(stat.st_mode & 0o7777) },
        uid: stat.st_uid,
        gid: stat.st_gid,
        links: stat.st_nlink.into(),
        len: stat.st_size.try_into().unwrap_or(0),
        device: (fs::major(stat.st_rdev), fs::minor(stat.st_rdev)),
        modified: (stat.st_mtime.into(), fit(stat.st_mtime_nsec)),
        changed: (stat.st_ctime.into(), fit(stat.st_ctime_nsec)),
    }
}
