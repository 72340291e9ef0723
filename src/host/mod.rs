//! Every call that differs between operating systems, and all of the crate's `unsafe` code.
//!
//! The rest of the crate sees only the standard library's portable types and those defined here, so
//! another system needs changes in this module alone. Today's implementation is for Linux.
//!
//! Calls go through libc, never straight to the kernel, because `fakeroot` and `pseudo` work by
//! replacing libc's functions.

#[cfg(feature = "cli")]
pub mod allocator;
pub mod device;
mod directory;
mod fiemap;
pub mod holes;
mod loop_mounts;
pub mod map;
pub mod naming;
mod positioned;
pub mod process;
#[cfg(feature = "cli")]
pub mod signals;
pub mod space;
mod status;
pub mod xattr;

pub use directory::{Directory, is_gone};
pub use positioned::{Positioned, open_without_waiting};
pub use status::{FileKind, Moment, Status};

use std::ffi::OsStr;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// The path that these bytes spell. This is the inverse of [`bytes_of`].
pub fn path_of(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

/// A path, a name or an argument as the bytes that an image would store for it.
pub fn bytes_of(name: &(impl AsRef<OsStr> + ?Sized)) -> &[u8] {
    name.as_ref().as_bytes()
}

/// A path that leads to an open file, for calls that take no descriptor.
fn proc_path(file: impl AsFd) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_fd().as_raw_fd()).into()
}
