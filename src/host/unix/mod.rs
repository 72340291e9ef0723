//! What Linux and macOS do in the same way.

mod directory;
pub mod holes;
mod interposer;
pub mod naming;
pub mod paths;
mod positioned;
pub mod process;
#[cfg(feature = "cli")]
pub mod signals;
mod status;
pub mod xattr;

pub use directory::{Directory, is_gone};
pub use positioned::open_without_waiting;
