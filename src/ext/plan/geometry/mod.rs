//! The third stage: the block groups for a given number of blocks and inodes.
//!
//! [`groups`] divides the blocks into groups, [`descriptors`] decides where their descriptors go,
//! and [`end`] decides what becomes of a short last group, using the rules in [`last_group`].
//! With a base image, [`kept`] takes the groups from that instead.

mod descriptors;
mod end;
mod groups;
pub(crate) mod kept;
mod last_group;

pub(crate) use descriptors::features_for;
pub(crate) use end::{choose_geometry, gap_to_next_group, size_step};
pub(crate) use groups::MIN_CLUSTERS_PER_GROUP;
