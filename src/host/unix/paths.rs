//! Paths of the host, which on Unix are bytes.

use std::borrow::Cow;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// The path that these bytes spell. This is the inverse of `bytes_of`.
pub(crate) fn path_of(bytes: &[u8]) -> Cow<'_, Path> {
    Path::new(OsStr::from_bytes(bytes)).into()
}

/// How many bytes at the start of an argument name a drive, whose colon separates nothing.
pub(crate) fn drive_len(_argument: &[u8]) -> usize {
    0
}

/// Directories for large temporary files, the better one first. `/tmp` is often kept in memory.
pub(crate) fn scratch_directories() -> Vec<PathBuf> {
    vec!["/var/tmp".into(), "/tmp".into()]
}

/// A path that leads to an open file, for calls that take no descriptor.
#[cfg(back_end = "linux")]
pub(crate) fn proc_path(file: impl std::os::fd::AsFd) -> PathBuf {
    format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&file.as_fd())).into()
}

/// The absolute path of something that exists, with no symlink in it.
pub(crate) fn real_path(path: &Path) -> std::io::Result<PathBuf> {
    path.canonicalize()
}
