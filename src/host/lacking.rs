//! The answers of a system that lacks a facility of Linux. Callers then take a slower way, or refuse.

use super::{Extent, FileKind};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::Path;

/// Nothing here can tell whether a disk is in use, so none is opened.
pub(crate) mod device {
    use super::*;

    /// Fails if images cannot be read from, or written to, a file of this type.
    pub(crate) fn check_usable(kind: FileKind) -> io::Result<()> {
        if kind != FileKind::BlockDevice {
            return Ok(());
        }
        Err(io::Error::other(
            "ext4img uses disks directly only on Linux, where it can tell that they are not in \
             use; name an image file, and copy it to or from the disk with a tool of this system",
        ))
    }

    pub(crate) fn is_block_device(_file: &File) -> bool {
        false
    }

    pub(crate) fn sector_size(_device: &File) -> io::Result<u32> {
        Err(ErrorKind::Unsupported.into())
    }

    /// Opens or makes a regular file, to overwrite a range of it.
    pub(crate) fn open_unless_in_use(path: &Path, _range: &Range<u64>) -> io::Result<File> {
        FileKind::of_path(path).map_or(Ok(()), check_usable)?;
        File::options().read(true).write(true).create(true).truncate(false).open(path)
    }

    /// These systems do not mount ext4 themselves.
    pub(crate) fn is_mounted(_path: &Path) -> bool {
        false
    }

    pub(crate) fn discard(_device: &File, _range: &Range<u64>) {}
}

pub(crate) fn extents(_file: &File) -> Option<Vec<Extent>> {
    None
}

pub(crate) fn create_unnamed(_directory: &Path) -> Option<File> {
    None
}

pub(crate) fn give_name(_file: &File, _path: &Path) -> io::Result<()> {
    Err(ErrorKind::Unsupported.into())
}

pub(crate) fn open_direct(_file: &File) -> io::Result<File> {
    Err(ErrorKind::Unsupported.into())
}

pub(crate) fn write_behind(_file: &File, _range: &Range<u64>) {}

pub(crate) fn write_and_forget(_file: &File, _range: &Range<u64>) -> io::Result<()> {
    Ok(())
}
