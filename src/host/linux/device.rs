//! Block devices, and files that stand in for them.
#![allow(unsafe_code)]

use super::loop_mounts;
use crate::host::{FileKind, Status};
use rustix::fs::{self, Mode, OFlags};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::path::Path;

/// Fails if images cannot be read from, or written to, a file of this type. Linux can use disks.
pub(crate) fn check_usable(_kind: FileKind) -> io::Result<()> {
    Ok(())
}

/// Whether a character device may be a disk. On Linux, disks are block devices.
pub(crate) fn is_raw_disk(_path: &Path) -> bool {
    false
}

pub(crate) fn is_block_device(file: &File) -> bool {
    Status::of_file(file).is_ok_and(|status| status.kind == FileKind::BlockDevice)
}

/// The logical sector size of a block device. Anything else has none.
pub(crate) fn sector_size(device: &File) -> io::Result<u32> {
    Ok(fs::ioctl_blksszget(device)?)
}

/// Opens a block device, or opens or makes a regular file, to overwrite the bytes in `range`.
///
/// # Errors
/// The kind is [`io::ErrorKind::ResourceBusy`] if the kernel is using the device, or has mounted
/// that part of the file.
pub(crate) fn open_unless_in_use(path: &Path, range: &Range<u64>) -> io::Result<File> {
    // Opening a block device exclusively fails while the kernel has any use for it.
    let is_device = FileKind::of_path(path) == Some(FileKind::BlockDevice);
    let how = if is_device { OFlags::EXCL } else { OFlags::CREATE };
    match fs::open(path, how | OFlags::RDWR | OFlags::CLOEXEC, Mode::from_raw_mode(0o666)) {
        Ok(file) if !loop_mounts::covers(path, range) => Ok(file.into()),
        Ok(_) | Err(rustix::io::Errno::BUSY) => Err(io::Error::new(
            io::ErrorKind::ResourceBusy,
            "it is mounted or in use; unmount it first",
        )),
        Err(errno) => Err(errno.into()),
    }
}

/// Whether the kernel has mounted any part of a regular file.
pub(crate) fn is_mounted(path: &Path) -> bool {
    loop_mounts::covers(path, &(0..u64::MAX))
}

/// Tells a block device that a range is no longer needed. It may take no notice.
pub(crate) fn discard(device: &File, range: &Range<u64>) {
    const BLKDISCARD: libc::Ioctl = libc::_IO(0x12, 119);
    let argument = [range.start, range.end - range.start];
    // SAFETY: the request reads two 64-bit numbers through the pointer, and keeps nothing.
    unsafe { libc::ioctl(device.as_raw_fd(), BLKDISCARD, argument.as_ptr()) };
}
