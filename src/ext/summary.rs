//! The figures of an image, planned or read.

use super::format::geometry::Geometry;
use crate::util::num::fit;
use crate::{Feature, Features};
use uuid::Uuid;

/// The figures of a [`Layout`](crate::Layout) or of an [`Image`](crate::read::Image).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// The length of the image.
    pub size_bytes: u64,
    /// The bytes in blocks that are not free, metadata included.
    pub used_bytes: u64,
    /// The free bytes that `df` shows an ordinary user.
    pub available_bytes: u64,
    /// Bytes in a block.
    pub block_size: u32,
    /// The blocks of the filesystem.
    pub blocks: u64,
    /// The blocks that are free, reserved ones included.
    pub free_blocks: u64,
    /// The blocks that are kept for the reserved user.
    pub reserved_blocks: u64,
    /// Bytes in an inode.
    pub inode_size: u32,
    /// The inodes of the filesystem.
    pub inodes: u32,
    /// The inodes that are free.
    pub free_inodes: u32,
    /// The number of block groups.
    pub groups: u32,
    /// Blocks in each group but the last.
    pub blocks_per_group: u64,
    /// Inodes in each group.
    pub inodes_per_group: u32,
    /// The reserved GDT blocks after each copy of the group descriptor table, kept for growth.
    pub reserved_descriptor_blocks: u64,
    /// The length of the journal in this image; 0 if it has none.
    pub journal_bytes: u64,
    /// The features of the image. Its size can make them differ from those that were asked for:
    /// `meta_bg` can replace `resize_inode`, which is also dropped past 2^32 blocks.
    pub features: Features,
    /// The UUID.
    pub uuid: Uuid,
    /// The seed of directory hashes.
    pub hash_seed: Uuid,
}

impl Summary {
    /// The figures that follow from a filesystem's geometry, features and counts. The caller fills
    /// in `size_bytes`, `journal_bytes`, `uuid` and `hash_seed`.
    pub(crate) fn of_filesystem(
        geometry: &Geometry,
        features: Features,
        free_blocks: u64,
        reserved_blocks: u64,
        free_inodes: u32,
    ) -> Self {
        let block_size = geometry.block_size.bytes();
        let withheld = if features.has(Feature::Extent) { geometry.withheld_blocks() } else { 0 };
        let available = free_blocks.saturating_sub(reserved_blocks).saturating_sub(withheld);
        Self {
            used_bytes: (geometry.blocks - free_blocks) * block_size,
            available_bytes: available * block_size,
            block_size: fit(block_size),
            blocks: geometry.blocks,
            free_blocks,
            reserved_blocks,
            inode_size: geometry.inode_size,
            inodes: geometry.inodes(),
            free_inodes,
            groups: geometry.group_count(),
            blocks_per_group: geometry.blocks_per_group,
            inodes_per_group: geometry.inodes_per_group,
            reserved_descriptor_blocks: geometry.reserved_descriptor_blocks(),
            features,
            ..Self::default()
        }
    }
}
