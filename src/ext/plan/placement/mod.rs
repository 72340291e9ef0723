//! The fourth stage: where everything lies in the groups of one geometry.
//!
//! The format fixes only the superblocks and descriptors. [`tables`] puts the bitmaps and inode
//! tables around those, [`claims`] sets aside what a base image gave to inodes that are still
//! there, and [`data`] gives the inodes the rest of their blocks.

pub(crate) mod claims;
pub(crate) mod data;
pub(crate) mod tables;
