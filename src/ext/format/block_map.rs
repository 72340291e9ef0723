//! The block maps of ext2 and ext3, which ext4 uses for a file without `EXT4_EXTENTS_FL`.
//!
//! `i_block` holds 15 block numbers of 32 bits. The first 12 point to data. The last three point to
//! indirect blocks, which are arrays of block numbers. A zero at any level is a hole.
//!
//! ```text
//! i_block[0..12] -----------------------------------------------> data
//! i_block[12] ---------------------------------------> indirect -> data  EXT4_IND_BLOCK
//! i_block[13] --------------------> double indirect -> indirect -> data  EXT4_DIND_BLOCK
//! i_block[14] -> triple indirect -> double indirect -> indirect -> data  EXT4_TIND_BLOCK
//! ```

use super::units::{BlockSize, LogicalBlock};
use std::ops::Range;

/// `EXT4_NDIR_BLOCKS`: how many words of `i_block` point straight to data.
pub(crate) const DIRECT: u64 = 12;
/// `EXT4_DIND_BLOCK`: the word of `i_block` that points to the double indirect block.
pub(crate) const DOUBLE_SLOT: usize = 13;

/// An indirect block, identified by the part of the file that it maps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Indirect {
    /// The first logical block that it maps.
    pub first: LogicalBlock,
    /// 1 for an indirect block, 2 for a double and 3 for a triple one. 0 stands for a block of
    /// data.
    pub level: u32,
}

impl Indirect {
    /// The indirect, double indirect and triple indirect block that `i_block` points to.
    pub(crate) fn roots(block_size: BlockSize) -> [Self; 3] {
        let pointers = block_size.pointers();
        [(0, 1), (pointers, 2), (pointers + pointers * pointers, 3)]
            .map(|(skip, level)| Self { first: LogicalBlock(DIRECT + skip), level })
    }

    /// The logical block after the last one that it maps.
    pub(crate) fn end(self, block_size: BlockSize) -> LogicalBlock {
        self.first + block_size.pointers().pow(self.level)
    }

    /// The block that the pointer in `slot` leads to.
    pub(crate) fn child(self, slot: u64, block_size: BlockSize) -> Self {
        let level = self.level - 1;
        Self { first: self.first + slot * block_size.pointers().pow(level), level }
    }
}

/// How many blocks of a file a map can reach.
pub(crate) fn capacity(block_size: BlockSize) -> u64 {
    Indirect::roots(block_size)[2].end(block_size).0
}

/// The indirect blocks that are needed to map `runs`, sorted by first logical block and then by
/// level.
pub(crate) fn indirect_blocks(
    runs: impl Iterator<Item = Range<LogicalBlock>>,
    block_size: BlockSize,
) -> Vec<Indirect> {
    let mut blocks = Vec::new();
    for run in runs {
        for root in Indirect::roots(block_size) {
            let (start, end) = (run.start.max(root.first), run.end.min(root.end(block_size)));
            if start >= end {
                continue;
            }
            for level in 1..=root.level {
                let span = block_size.pointers().pow(level);
                let indexes = (start - root.first) / span..(end - root.first).div_ceil(span);
                blocks.extend(indexes.map(|at| Indirect { first: root.first + at * span, level }));
            }
        }
    }
    blocks.sort_unstable();
    blocks.dedup();
    blocks
}
