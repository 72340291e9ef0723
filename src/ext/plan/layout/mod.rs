//! Puts the results of the stages together in a [`Layout`], with its superblocks and its summary.

mod assemble;
mod finished;
mod journal;
mod superblock;

pub(super) use assemble::of_filesystem;
pub use finished::Layout;
pub(super) use journal::of_journal_device;
