//! Every call that differs between operating systems or processors, and all of the crate's `unsafe` code.
//!
//! The rest of the crate sees only the standard library's portable types and the names that are
//! exported here. `build.rs` chooses the back end that supplies them:
//!
//! | Back end | Serves | Is made of |
//! |---|---|---|
//! | `linux` | Linux | `unix`, and Linux's own calls for speed, devices and unnamed files |
//! | `posix` | macOS, and Linux for testing | `unix` and `lacking` |
//! | `windows` | Windows | Its own calls, and `lacking` |
//!
//! On Unix, calls go through libc, never straight to the kernel, because `fakeroot` and `pseudo` work
//! by replacing libc's functions.

#[cfg(feature = "cli")]
pub(crate) mod allocator;
pub(crate) mod cloning;
#[cfg(not(back_end = "linux"))]
mod lacking;
#[cfg(back_end = "linux")]
mod linux;
pub(crate) mod map;
#[cfg(back_end = "posix")]
mod posix;
#[cfg(feature = "cli")]
pub(crate) mod removal;
#[cfg(any(back_end = "windows", test))]
mod reparse;
mod scratch;
pub(crate) mod sha256;
mod status;
#[cfg(unix)]
mod unix;
#[cfg(back_end = "windows")]
mod windows;

pub(crate) use family::paths::{self, path_of, real_path};
pub(crate) use family::{
    Directory, OutputDirectory, OutputFile, is_gone, open_without_waiting, process, xattr,
};
pub(crate) use scratch::scratch_file;
pub(crate) use status::{Extent, FileKind, Moment, Status};

use std::ffi::OsStr;
use std::io;

#[cfg(back_end = "linux")]
pub(crate) use linux::{device, holes, naming, space};
#[cfg(back_end = "posix")]
pub(crate) use posix::{device, holes, naming, space};

#[cfg(unix)]
use unix as family;
#[cfg(back_end = "windows")]
use windows as family;
#[cfg(back_end = "windows")]
pub(crate) use windows::{device, holes, naming, space};

#[cfg(feature = "cli")]
pub(crate) use family::{child, signals};

// 32-bit PowerPC has no such instructions.
#[cfg(not(target_has_atomic = "64"))]
pub(crate) use portable_atomic::AtomicU64;
#[cfg(target_has_atomic = "64")]
pub(crate) use std::sync::atomic::AtomicU64;

/// A path, a name or an argument as the bytes that an image would store for it. On Windows they are
/// UTF-8.
pub(crate) fn bytes_of(name: &(impl AsRef<OsStr> + ?Sized)) -> &[u8] {
    name.as_ref().as_encoded_bytes()
}

/// Reads and writes at an offset, which several threads can do on one open file.
///
/// Callers must not rely on the file's own position, which Windows moves on these calls.
pub(crate) trait Positioned {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize>;
    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()>;
    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
}
