//! Keeps an output sparse, and zeroes parts of it.
#![allow(unsafe_code)]

use super::control::request;
use super::holes::is_sparse;
pub(crate) use crate::host::lacking::{open_direct, write_and_forget, write_behind};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::windows::ffi::OsStrExt;
use std::path::Path;
use std::ptr::null_mut;
use windows_sys::Win32::Storage::FileSystem::GetDiskFreeSpaceExW;
use windows_sys::Win32::System::Ioctl::{FSCTL_SET_SPARSE, FSCTL_SET_ZERO_DATA};

pub(crate) const FILLS_SMALL_GAPS: bool = false;

/// Marks a new file as sparse, without which NTFS writes zeros into every gap. FAT has no holes, and
/// refuses.
pub(crate) fn allow_holes(file: &File) {
    request(file, FSCTL_SET_SPARSE, None, &mut []).ok();
}

/// Fails if no file can be so long.
pub(crate) fn check_size_limit(len: u64) -> io::Result<()> {
    i64::try_from(len).map(drop).or(Err(io::ErrorKind::FileTooLarge.into()))
}

/// How much this process may still write to a directory's filesystem, if that says so.
pub(crate) fn free_bytes(directory: &Path) -> Option<u64> {
    // The name of a share must end in a backslash.
    let name = Vec::from_iter(directory.join("").as_os_str().encode_wide().chain([0]));
    let mut free = 0;
    // SAFETY: the name ends in a zero. The call writes one number, and keeps no pointer.
    let done = unsafe { GetDiskFreeSpaceExW(name.as_ptr(), &raw mut free, null_mut(), null_mut()) };
    (done != 0).then_some(free)
}

pub(crate) fn overwrites_in_place(_file: &File) -> bool {
    false
}

/// No space can be set aside for a range of a sparse file.
pub(crate) fn reserve(_file: &File, _range: &Range<u64>) -> io::Result<bool> {
    Ok(false)
}

/// Frees a range of a sparse file, which then reads as zeros. A file that is not sparse is not made
/// so, since Hyper-V would no longer attach it.
pub(crate) fn punch_hole(file: &File, range: &Range<u64>) -> io::Result<()> {
    if is_sparse(file) { zero_range(file, range) } else { Err(io::ErrorKind::Unsupported.into()) }
}

/// Has the filesystem zero a range, which is faster than writing zeros.
pub(crate) fn zero_range(file: &File, range: &Range<u64>) -> io::Result<()> {
    request(file, FSCTL_SET_ZERO_DATA, Some([range.start, range.end]), &mut []).map(drop)
}

/// Waits until a file's content and length are on the disk.
pub(crate) fn sync(file: &File) -> io::Result<()> {
    file.sync_all()
}
