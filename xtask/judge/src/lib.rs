//! Outside judges for ext2/3/4 and FAT: e2fsck, fsck.fat, mtools and a real kernel.
//!
//! Nothing here shares code with the builder, so a misreading of the format cannot cancel out.
//! Most tests need only [`check`]. Functions panic with a message, as test helpers do. That holds
//! for a missing judge too: nothing is ever skipped.

mod boot;
mod check;
mod digest;
mod fat;
mod fsck;
mod kernel;
mod listing;
mod machine;
mod process;
mod raw;
mod reader;
mod superblock;
mod tools;
mod unmounted;
mod workspace;

// Public only because the `probe` binary, which runs beside the mounted image, shares them.
#[doc(hidden)]
pub mod protocol;
#[doc(hidden)]
pub mod walk;

pub use boot::{boot, boot_and_kill, boot_disk, boot_firmware};
pub use check::{Case, Writes, check};
pub use digest::Digest;
pub use fat::{FatCase, FatFigures, check_fat};
pub use fsck::{fsck, fsck_complaint, fsck_with};
pub use kernel::{Job, Kernel};
pub use listing::{Entry, Kind, Listing};
pub use machine::{find_guest_kernel, find_guest_module};
pub use raw::{RawEdit, free_blocks};
pub use superblock::Superblock;
pub use tools::{find_tool, is_static, libraries, run, tool};
pub use unmounted::check_unmounted;
pub use workspace::{cargo, target_dir, unpacked_dir};
