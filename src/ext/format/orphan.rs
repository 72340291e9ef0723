//! The orphan file, which lists the inodes that recovery must free or truncate, such as files that
//! were deleted while open. Without `orphan_file`, they form a linked list from `s_last_orphan`.
//!
//! ```text
//! each block:  | inode number, or zero | inode number, or zero | ... | ob_magic | ob_checksum |
//! ```

use super::checksum::Crc;
use super::units::{Block, BlockSize};
use crate::util::{Le32, put, zero_extended};

/// `EXT4_ORPHAN_BLOCK_MAGIC`.
const MAGIC: u32 = 0x0B10_CA04;
/// The size of `ext4_orphan_block_tail`.
const TAIL_SIZE: usize = size_of::<[Le32; 2]>();

/// How many inode numbers a block holds.
pub(crate) fn slots(block_size: BlockSize) -> usize {
    (block_size.len() - TAIL_SIZE) / size_of::<Le32>()
}

/// The longest orphan file that every kernel accepts. Some refuse more than 512 blocks, and some
/// refuse more than 8 MiB.
pub(crate) fn max_blocks(block_size: BlockSize) -> u64 {
    block_size.blocks_for(8 << 20).min(512)
}

/// `ext4_orphan_block_tail`: `ob_magic`, and then `ob_checksum`, which is zero without
/// `metadata_csum`. The checksum covers the block's number on disk and its slots.
fn expected_tail(inode_seed: Option<Crc>, number: Block, block: &[u8]) -> [Le32; 2] {
    let slots = &block[..block.len() - TAIL_SIZE];
    let crc = inode_seed.map_or(0, |seed| seed.feed(&number.0.to_le_bytes()).feed(slots).0);
    [MAGIC, crc].map(Le32::new)
}

/// Stores the tail of the block whose block number is `number`.
pub(crate) fn set_checksum(inode_seed: Option<Crc>, number: Block, block: &mut [u8]) {
    put(block, block.len() - TAIL_SIZE, &expected_tail(inode_seed, number, block));
}

/// Whether a block has the magic number and the right checksum. Without `metadata_csum`, the
/// checksum field may hold anything.
pub(crate) fn tail_matches(inode_seed: Option<Crc>, number: Block, block: &[u8]) -> bool {
    let [magic, checksum]: [Le32; 2] = zero_extended(&block[block.len() - TAIL_SIZE..]);
    let expected = expected_tail(inode_seed, number, block);
    magic == expected[0] && (inode_seed.is_none() || checksum == expected[1])
}
