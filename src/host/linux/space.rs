//! Reserves, frees and zeroes the space of an output, and hurries its bytes to the disk.
#![allow(unsafe_code)]

pub(crate) use crate::host::unix::holes::allow_holes;
use crate::host::unix::paths::proc_path;
pub(crate) use crate::host::unix::process::{check_size_limit, free_bytes};
use crate::util::num::fit;
use rustix::fs::{self, FallocateFlags, Mode, OFlags};
use rustix::io::Errno;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;

/// Whether a gap between writes takes space unless a hole is punched there.
pub(crate) const FILLS_SMALL_GAPS: bool = false;

/// Whether the file is on a disk filesystem that is known to overwrite in place, so that space which
/// has been reserved is the space that a later write uses. Copy-on-write filesystems do not.
pub(crate) fn overwrites_in_place(file: &File) -> bool {
    // The types of these numbers depend on the processor and on the C library.
    let known = [libc::EXT4_SUPER_MAGIC, libc::XFS_SUPER_MAGIC].map(i128::from);
    fs::fstatfs(file).is_ok_and(|stat| known.contains(&stat.f_type.into()))
}

fn fallocate(file: &File, flags: FallocateFlags, range: &Range<u64>) -> Result<(), Errno> {
    rustix::io::retry_on_intr(|| fs::fallocate(file, flags, range.start, range.end - range.start))
}

/// Sets space aside for a range. The answer is `false` if the filesystem has no way to do that.
pub(crate) fn reserve(file: &File, range: &Range<u64>) -> io::Result<bool> {
    match fallocate(file, FallocateFlags::empty(), range) {
        Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::INVAL) => Ok(false),
        result => Ok(result.map(|()| true)?),
    }
}

/// Frees a range of a file or a device, which then reads as zeros.
pub(crate) fn punch_hole(file: &File, range: &Range<u64>) -> io::Result<()> {
    Ok(fallocate(file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, range)?)
}

/// Has the filesystem or the device zero a range, which is faster than writing zeros.
pub(crate) fn zero_range(file: &File, range: &Range<u64>) -> io::Result<()> {
    Ok(fallocate(file, FallocateFlags::ZERO_RANGE | FallocateFlags::KEEP_SIZE, range)?)
}

/// Opens a file a second time, for writes that bypass the page cache. Their buffers, offsets and
/// lengths must be aligned to pages.
pub(crate) fn open_direct(file: &File) -> io::Result<File> {
    let flags = OFlags::WRONLY | OFlags::DIRECT | OFlags::CLOEXEC;
    Ok(fs::open(proc_path(file), flags, Mode::empty())?.into())
}

/// Starts a range on its way to disk, so that the final sync has little left to wait for. That
/// sync reports any failure.
pub(crate) fn write_behind(file: &File, range: &Range<u64>) {
    let (offset, len) = (fit(range.start), fit(range.end - range.start));
    // SAFETY: the call takes no pointers, and the descriptor is open for as long as `file` is.
    unsafe { libc::sync_file_range(file.as_raw_fd(), offset, len, libc::SYNC_FILE_RANGE_WRITE) };
}

/// Waits until a file's content and length are on the disk.
pub(crate) fn sync(file: &File) -> io::Result<()> {
    file.sync_all()
}

/// Waits until a range is written, and then lets the kernel reuse its pages, which costs less than
/// making new ones ready. A failure that is reported here is not reported again by the final sync.
pub(crate) fn write_and_forget(file: &File, range: &Range<u64>) -> io::Result<()> {
    let (offset, len) = (fit(range.start), fit(range.end - range.start));
    let flags = libc::SYNC_FILE_RANGE_WRITE | libc::SYNC_FILE_RANGE_WAIT_AFTER;
    // SAFETY: the call takes no pointers, and the descriptor is open for as long as `file` is.
    if unsafe { libc::sync_file_range(file.as_raw_fd(), offset, len, flags) } != 0 {
        let error = io::Error::last_os_error();
        return if error.kind() == io::ErrorKind::Unsupported { Ok(()) } else { Err(error) };
    }
    let len = std::num::NonZeroU64::new(range.end - range.start);
    rustix::fs::fadvise(file, range.start, len, rustix::fs::Advice::DontNeed).ok();
    Ok(())
}
