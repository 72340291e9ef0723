//! What Linux and macOS do in the same way.

mod directory;
pub mod holes;
mod interposer;
pub mod naming;
#[allow(dead_code)]
mod output_directory;
#[allow(dead_code)]
mod output_file;
pub mod paths;
mod positioned;
pub mod process;
#[cfg(feature = "cli")]
pub mod signals;
mod status;
pub mod xattr;

pub use directory::{Directory, is_gone};
pub use output_file::OutputFile;
pub use positioned::open_without_waiting;
