//! Makes a file share blocks with another until either is written.
//!
//! Linux clones into a file that is open, and macOS to a new name. A system that lacks one of the
//! two ways fails it at once.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::Path;

/// Gives the empty file `new` the content of `old`. XFS and btrfs can.
#[cfg(back_end = "linux")]
pub(crate) fn clone_into(old: &File, new: &File) -> io::Result<()> {
    Ok(rustix::fs::ioctl_ficlone(new, old)?)
}

#[cfg(not(back_end = "linux"))]
pub(crate) fn clone_into(_old: &File, _new: &File) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Gives `range` of `new` the blocks that `old` has from `offset` on. All must be whole blocks of one
/// filesystem. The error is [`Unsupported`](io::ErrorKind::Unsupported) if that cannot clone at all.
#[cfg(back_end = "linux")]
#[allow(unsafe_code)]
pub(crate) fn clone_range(
    old: &File,
    offset: u64,
    new: &File,
    range: &Range<u64>,
) -> io::Result<()> {
    use std::os::fd::AsRawFd;
    let request = libc::file_clone_range {
        src_fd: old.as_raw_fd().into(),
        src_offset: offset,
        src_length: range.end - range.start,
        dest_offset: range.start,
    };
    // SAFETY: the call only reads `request`, which has the type that it expects, and both
    // descriptors are open for as long as their files are.
    match unsafe { libc::ioctl(new.as_raw_fd(), libc::FICLONERANGE, &raw const request) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

#[cfg(not(back_end = "linux"))]
pub(crate) fn clone_range(_: &File, _offset: u64, _: &File, _: &Range<u64>) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Makes a new file with the content of `old`, and opens it to be changed. APFS can.
#[cfg(back_end = "posix")]
pub(crate) fn clone_as(old: &File, path: &Path) -> io::Result<File> {
    clonefile(old, path)?;
    // The clone has the mode of the original, which may forbid writing.
    rustix::fs::chmod(path, rustix::fs::Mode::from_raw_mode(0o600))
        .map_err(io::Error::from)
        .and_then(|()| File::options().read(true).write(true).open(path))
        .inspect_err(|_| drop(std::fs::remove_file(path)))
}

#[cfg(not(back_end = "posix"))]
pub(crate) fn clone_as(_old: &File, _path: &Path) -> io::Result<File> {
    Err(io::ErrorKind::Unsupported.into())
}

#[cfg(target_os = "macos")]
fn clonefile(old: &File, path: &Path) -> io::Result<()> {
    Ok(rustix::fs::fclonefileat(old, rustix::fs::CWD, path, rustix::fs::CloneFlags::empty())?)
}

/// What stands in for macOS's call when its back end is tested on Linux.
#[cfg(all(back_end = "posix", target_os = "linux"))]
fn clonefile(old: &File, path: &Path) -> io::Result<()> {
    let cloned = rustix::fs::ioctl_ficlone(File::create_new(path)?, old);
    Ok(cloned.inspect_err(|_| drop(std::fs::remove_file(path)))?)
}
