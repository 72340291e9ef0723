//! What stands in for `macos` when this back end is tested on Linux.

use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;
use std::fs::File;
use std::io;
use std::ops::Range;

/// Sets space aside for a range. The answer is `false` if the filesystem has no way to do that.
pub(crate) fn reserve(file: &File, range: &Range<u64>) -> io::Result<bool> {
    match fallocate(file, FallocateFlags::empty(), range.start, range.end - range.start) {
        Err(Errno::NOSPC) => Err(Errno::NOSPC.into()),
        result => Ok(result.is_ok()),
    }
}

/// Frees a range of a file, which then reads as zeros.
pub(crate) fn punch_hole(file: &File, range: &Range<u64>) -> io::Result<()> {
    let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    Ok(fallocate(file, flags, range.start, range.end - range.start)?)
}
