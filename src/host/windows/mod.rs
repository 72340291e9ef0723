//! The back end for Windows.

#[cfg(feature = "cli")]
pub(crate) mod child;
mod control;
mod directory;
mod file;
pub(crate) mod holes;
pub(crate) mod naming;
mod output;
pub(crate) mod paths;
pub(crate) mod process;
#[cfg(feature = "cli")]
pub(crate) mod signals;
pub(crate) mod space;
pub(crate) mod xattr;

pub(crate) use directory::{Directory, is_gone};
pub(crate) use file::open_without_waiting;
pub(crate) use output::{OutputDirectory, OutputFile};

pub(crate) mod device {
    pub(crate) use crate::host::lacking::device::*;

    /// A disk is known by its path, and is never taken for a character device.
    pub(crate) fn is_raw_disk(_path: &std::path::Path) -> bool {
        false
    }
}
