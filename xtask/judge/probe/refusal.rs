//! Tells the refusals that a sound filesystem may give from failures.

use std::io;
use std::path::Path;

use anyhow::{Context, Result};
use rustix::io::Errno;

/// Refusals that follow from what a file is, however much room there is.
const ALWAYS_ALLOWED: [Errno; 4] = [
    // Immutable, append-only or verity: nothing else denies root.
    Errno::PERM,
    // A file of the greatest size.
    Errno::FBIG,
    // A directory with the most subdirectories.
    Errno::MLINK,
    // A move from one project to another.
    Errno::XDEV,
];

/// Whether the filesystem must have room for a change.
#[derive(Clone, Copy, PartialEq)]
pub enum Space {
    Ample,
    Scarce,
}

impl Space {
    /// Makes one change. Returns whether it was made, or an error if it should have been.
    pub fn attempt(
        self,
        what: &str,
        path: &Path,
        change: impl FnOnce() -> io::Result<()>,
    ) -> Result<bool> {
        let Err(error) = change() else { return Ok(true) };
        match Errno::from_io_error(&error) {
            Some(errno) if ALWAYS_ALLOWED.contains(&errno) => Ok(false),
            Some(Errno::NOSPC) if self == Space::Scarce => Ok(false),
            _ => Err(error).with_context(|| format!("{what} {path:?}")),
        }
    }
}
