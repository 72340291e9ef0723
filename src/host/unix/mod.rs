//! What Linux and macOS do in the same way.

#[cfg(feature = "cli")]
pub(crate) mod child;
mod directory;
pub(crate) mod holes;
mod interposer;
pub(crate) mod naming;
mod output_directory;
mod output_file;
pub(crate) mod paths;
mod positioned;
pub(crate) mod process;
#[cfg(feature = "cli")]
pub(crate) mod signals;
mod status;
pub(crate) mod xattr;
#[cfg(back_end = "linux")]
mod xattr_at;

pub(crate) use directory::{Directory, is_gone};
pub(crate) use output_directory::OutputDirectory;
pub(crate) use output_file::OutputFile;
pub(crate) use positioned::open_without_waiting;
