//! The blocks of the orphan file: inode numbers, then a magic number and a checksum.

use super::checksum::Crc;
use super::units::{Block, BlockSize};
use super::{Le32, put};

const MAGIC: u32 = 0x0B10_CA04;
const TAIL_SIZE: usize = size_of::<[Le32; 2]>();

/// How many inode numbers a block holds.
pub fn slots(block_size: BlockSize) -> usize {
    (block_size.len() - TAIL_SIZE) / size_of::<Le32>()
}

/// Some kernels refuse a file of more than 512 blocks, and some one of more than 8 MiB.
pub fn max_blocks(block_size: BlockSize) -> u64 {
    block_size.blocks_for(8 << 20).min(512)
}

/// Stores the tail of the block that stands at `number`.
pub fn set_checksum(inode_seed: Option<Crc>, number: Block, block: &mut [u8]) {
    let end = block.len() - TAIL_SIZE;
    let crc = inode_seed.map_or(0, |seed| seed.feed(&number.0.to_le_bytes()).feed(&block[..end]).0);
    put(block, end, &[MAGIC, crc].map(Le32::new));
}
