//! The figures of an image, planned or read.

use crate::Features;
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
    /// The blocks kept after each table of descriptors for growth.
    pub reserved_descriptor_blocks: u64,
    /// The length of the journal in this image; 0 if it has none.
    pub journal_bytes: u64,
    /// The features as written, which the size can change: see `docs/features.md`.
    pub features: Features,
    /// The UUID.
    pub uuid: Uuid,
    /// The seed of directory hashes.
    pub hash_seed: Uuid,
}
