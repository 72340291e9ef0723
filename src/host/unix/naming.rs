//! The calls that put an output under its name.

use crate::host::Status;
use rustix::fs::{self, Mode, OFlags};
use rustix::io::Errno;
use std::fs::File;
pub(crate) use std::fs::rename as replace;
use std::io;
use std::path::Path;

/// Opens a file to take its lock, without following a symlink or waiting on a FIFO.
pub(crate) fn open_to_lock(path: &Path) -> io::Result<File> {
    let flags = OFlags::WRONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    Ok(fs::open(path, flags, Mode::empty())?.into())
}

/// Opens a directory to set its time, or to sync it.
pub(crate) fn open_directory(path: &Path) -> io::Result<File> {
    File::open(path)
}

/// Whether a file is from another filesystem than its directory's, and so is a mount point.
pub(crate) fn is_on_another_filesystem(file: &Path, directory: &Path) -> bool {
    let filesystem = |path| Status::of_path(path).ok().map(|status| status.id.1);
    filesystem(file).zip(filesystem(directory)).is_some_and(|(own, around)| own != around)
}

/// The system's error for a path that leads through too many symlinks.
pub(crate) fn symlink_loop() -> io::Error {
    Errno::LOOP.into()
}
