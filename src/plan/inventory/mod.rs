//! The second stage: every inode of the image, with its number and the blocks that it needs.
//! Nothing here depends on the size of the image.
//!
//! It has two steps, because the order of an htree depends on the hash seed, which is derived from
//! the tree on another thread meanwhile. [`number`] lists the inodes, and [`measure`] does the rest.

mod budget;
pub mod demand;
pub mod directory;
mod fill;
mod inodes;
mod kept_directory;
mod measure;
mod node;
mod numbers;
mod overrides;
pub(super) mod quota;
mod renumber;
mod walk;
pub mod xattrs;

pub use fill::Fill;
pub use inodes::{Inventory, Role};
pub(super) use measure::measure;
pub use node::NamedInode;
pub use numbers::Row;
pub use overrides::{Override, Overrides, Runs, XattrLocation};
pub(super) use walk::number;
