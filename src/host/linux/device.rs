//! Block devices, and files that stand in for them.
#![allow(unsafe_code)]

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
/// The kind is [`io::ErrorKind::ResourceBusy`] if the kernel is using the device, or has mounted
/// that part of the file.
pub(crate) fn open_unless_in_use(path: &Path, range: &Range<u64>) -> io::Result<File> {
    // Opening a block device exclusively fails while the kernel has any use for it.
    let is_device = FileKind::of_path(path) == Some(FileKind::BlockDevice);
    let how = if is_device { OFlags::EXCL } else { OFlags::CREATE };
    match fs::open(path, how | OFlags::RDWR | OFlags::CLOEXEC, Mode::from_raw_mode(0o666)) {
        Ok(file) if !covers(path, range) => Ok(file.into()),
        Ok(_) | Err(rustix::io::Errno::BUSY) => Err(io::Error::new(
            io::ErrorKind::ResourceBusy,
            "it is mounted or in use; unmount it first",
        )),
        Err(errno) => Err(errno.into()),
    }
}

/// Whether the kernel has mounted any part of a regular file.
pub(crate) fn is_mounted(path: &Path) -> bool {
    covers(path, &(0..u64::MAX))
}

/// Tells a block device that a range is no longer needed. It may take no notice.
pub(crate) fn discard(device: &File, range: &Range<u64>) {
    const BLKDISCARD: libc::Ioctl = libc::_IO(0x12, 119);
    let argument = [range.start, range.end - range.start];
    // SAFETY: the request reads two 64-bit numbers through the pointer, and keeps nothing.
    unsafe { libc::ioctl(device.as_raw_fd(), BLKDISCARD, argument.as_ptr()) };
}

/// The unit of sizes in sysfs, whatever a device's own sectors are.
const SECTOR: u64 = 512;

/// Whether a mounted loop device lies over this part of a file.
pub(crate) fn covers(path: &Path, place: &Range<u64>) -> bool {
    let Ok(path) = path.canonicalize() else { return false };
    let mounts = std::fs::read("/proc/self/mounts").unwrap_or_default();
    let mounts = String::from_utf8_lossy(&mounts);
    let devices = mounts.lines().filter_map(|line| line.split(' ').next()?.strip_prefix("/dev/"));
    let mut parts = devices.filter(|name| name.starts_with("loop")).filter_map(backing);
    parts.any(|(file, part)| {
        Path::new(&file) == path && part.start < place.end && place.start < part.end
    })
}

/// The file behind a loop device or one of its partitions, and the part of it that is shown.
fn backing(device: &str) -> Option<(String, Range<u64>)> {
    let read =
        |file: &str| std::fs::read_to_string(format!("/sys/class/block/{device}/{file}")).ok();
    let number = |file: &str| read(file)?.trim().parse::<u64>().ok();
    // A partition has a start, and its disk has the rest.
    let (disk, start) = number("start").map_or((".", 0), |sector| ("..", sector * SECTOR));
    let start = start + number(&format!("{disk}/loop/offset"))?;
    let file = read(&format!("{disk}/loop/backing_file"))?.strip_suffix('\n')?.into();
    Some((file, start..start + number("size")? * SECTOR))
}
