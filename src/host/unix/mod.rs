//! What Linux and macOS do in the same way.

#[cfg(feature = "cli")]
pub(crate) mod child;
mod directory;
mod file;
pub(crate) mod holes;
mod interposer;
pub(crate) mod naming;
mod output;
pub(crate) mod paths;
pub(crate) mod process;
#[cfg(feature = "cli")]
pub(crate) mod signals;
pub(crate) mod xattr;
#[cfg(back_end = "linux")]
mod xattr_at;

pub(crate) use directory::{Directory, is_gone};
pub(crate) use file::open_without_waiting;
pub(crate) use output::{OutputDirectory, OutputFile};
