//! The back end for Windows.

#[cfg(feature = "cli")]
pub(crate) mod child;
mod control;
mod directory;
pub(crate) mod holes;
pub(crate) mod naming;
mod output_directory;
mod output_file;
pub(crate) mod paths;
mod positioned;
pub(crate) mod process;
#[cfg(feature = "cli")]
pub(crate) mod signals;
pub(crate) mod space;
mod status;
pub(crate) mod xattr;

pub(crate) use directory::{Directory, is_gone};
pub(crate) use output_directory::OutputDirectory;
pub(crate) use output_file::OutputFile;
pub(crate) use positioned::open_without_waiting;

pub(crate) mod device {
    pub(crate) use crate::host::lacking::device::*;

    /// A disk is known by its path, and is never taken for a character device.
    pub(crate) fn is_raw_disk(_path: &std::path::Path) -> bool {
        false
    }
}
