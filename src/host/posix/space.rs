//! Reserves and frees the space of an output.
//!
//! A map is safe only over reserved space, and APFS, like NTFS, cannot reserve part of a sparse
//! file. So macOS and Windows use positioned writes.

#[cfg(target_os = "macos")]
pub(crate) use super::macos::{punch_hole, reserve};
#[cfg(not(target_os = "macos"))]
pub(crate) use super::stand_in::{punch_hole, reserve};
pub(crate) use crate::host::lacking::{open_direct, write_and_forget, write_behind};
pub(crate) use crate::host::unix::holes::allow_holes;
pub(crate) use crate::host::unix::process::{check_size_limit, free_bytes};
use rustix::io::Errno;
use std::fs::File;
use std::io;
use std::ops::Range;

/// APFS writes zeros into a gap of less than about 16 MiB, unless a hole is punched there.
pub(crate) const FILLS_SMALL_GAPS: bool = true;

/// There is no telling the type of a filesystem, so [`reserve`] alone decides.
pub(crate) fn overwrites_in_place(_file: &File) -> bool {
    true
}

pub(crate) fn zero_range(_file: &File, _range: &Range<u64>) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Waits until a file's content and length are on the disk.
pub(crate) fn sync(file: &File) -> io::Result<()> {
    // On macOS, `sync_all` is `F_FULLFSYNC`, which also empties the drive's own cache. File shares
    // refuse that.
    file.sync_all().or_else(|error| match Errno::from_io_error(&error) {
        Some(Errno::NOTSUP | Errno::NOTTY | Errno::INVAL) => Ok(rustix::fs::fsync(file)?),
        _ => Err(error),
    })
}
