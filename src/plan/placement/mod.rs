//! The fourth stage: where everything lies in the groups of one geometry.
//!
//! The format fixes only the superblocks and descriptors, and the clusters that inodes have already
//! taken stay where they are. [`tables`] puts the bitmaps and inode tables around those, [`data`]
//! gives the inodes their blocks from what is left, and [`groups`] counts the result.

pub mod data;
pub mod groups;
pub mod tables;
