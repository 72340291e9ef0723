//! The second stage: every inode of the image, with its number and the blocks that it needs.
//! Nothing here depends on the size of the image.
//!
//! It has two steps, because the order of an htree depends on the hash seed, which is derived from
//! the tree on another thread meanwhile. [`number`] lists the inodes, and [`measure`] does the rest.

pub(crate) mod demand;
pub(crate) mod directory;
mod inodes;
mod kept_directory;
pub(crate) mod measure;
mod node;
mod walk;
pub(crate) mod xattrs;

pub(crate) use demand::Fill;
pub(crate) use inodes::{Inventory, Override, Overrides, Role, Row, Runs, XattrLocation};
pub(super) use measure::measure;
pub(crate) use node::NamedInode;
pub(super) use walk::number;
