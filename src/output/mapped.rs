//! Memory maps of the output, write-behind and discard.
#![allow(unsafe_code)]

use crate::num::fit;
use memmap2::{Advice, MmapMut, MmapOptions};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;

/// Maps a range of a new file, ready to be stored to.
///
/// A store that the filesystem cannot back is SIGBUS. So the caller must have reserved the range,
/// and every page is made writable here, where failure is an error.
pub fn map(file: &File, range: &Range<u64>) -> io::Result<MmapMut> {
    let mut options = MmapOptions::new();
    options.offset(range.start).len(fit(range.end - range.start));
    // SAFETY: the file is one that this process has just made, under no name or a private one, so
    // nothing else changes or shortens it; and no two batches overlap.
    let map = unsafe { options.map_mut(file) }?;
    // Huge pages only make it faster, and not every kernel has them.
    map.advise(Advice::HugePage).ok();
    map.advise(Advice::PopulateWrite)?;
    Ok(map)
}

/// Starts a range on its way to disk, so that the final sync has little left to wait for. That
/// sync reports any failure.
pub fn write_behind(file: &File, range: &Range<u64>) {
    let (offset, len) = (fit(range.start), fit(range.end - range.start));
    // SAFETY: the call takes no pointers, and the descriptor is open for as long as `file` is.
    unsafe { libc::sync_file_range(file.as_raw_fd(), offset, len, libc::SYNC_FILE_RANGE_WRITE) };
}

/// Tells a block device that a range is no longer needed. It may take no notice.
pub fn discard(device: &File, range: &Range<u64>) {
    const BLKDISCARD: libc::Ioctl = libc::_IO(0x12, 119);
    let argument = [range.start, range.end - range.start];
    // SAFETY: the request reads two 64-bit numbers through the pointer, and keeps nothing.
    unsafe { libc::ioctl(device.as_raw_fd(), BLKDISCARD, argument.as_ptr()) };
}
