//! Turns options and a tree into an immutable [`Layout`]. It raises every error that says that
//! something does not fit, and reads files only for `-U content`.
//!
//! It is a line of stages. Each is a function from values to a value, and uses only those before it.
//!
//! | Stage | Decides |
//! |---|---|
//! | 1. [`settings`] | The options with their defaults filled in, which [`validate`] checks |
//! | 2. [`inventory`] | Each inode's number and the blocks that it needs, whatever the size |
//! | 3. [`geometry`] | The block groups, for one size |
//! | 4. [`placement`] | Where the bitmaps, the inode tables and each inode's blocks lie |
//! | 5. [`regions`] | What every block holds, in disk order |
//!
//! [`search`] runs stages 3 and 4 on one size after another, [`layout`] puts the results together,
//! and [`stages`] calls them all in order. Where the format leaves a choice, they ask [`policy`].
//!
//! With a base image, [`inherit`] gives its options, and [`reuse`] tells the same stages which inode
//! numbers, blocks and groups it has. [`rebuild`] decides how much of that can be kept.
//! An edit also carries over what is stored in the base: [`inventory::carry`] decides which parts of
//! each inode stay, and [`consequences`] finds what has been lost or made stale. Small files in directories
//! that the edit leaves alone pass through no stage; [`deferred`] checks that they can stay.

mod consequences;
mod deferred;
mod filesystem;
mod geometry;
mod identity;
pub(crate) mod inherit;
pub(crate) mod inventory;
mod layout;
mod limit;
mod placement;
mod policy;
mod rebuild;
pub(crate) mod regions;
pub(crate) mod reuse;
mod search;
pub(crate) mod settings;
mod stages;
#[cfg(test)]
mod tests;
mod validate;

pub(crate) use filesystem::Filesystem;
pub use layout::Layout;
pub(crate) use policy::journal;
pub(crate) use rebuild::plan_on;
pub(crate) use reuse::Matches;
pub use stages::plan;
pub(crate) use stages::plan_with_overrides;
