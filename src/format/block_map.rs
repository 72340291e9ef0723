//! The block maps of ext2 and ext3: twelve direct pointers, then trees of one, two and three levels.

use super::units::{BlockSize, LogicalBlock};
use std::ops::Range;

pub const DIRECT: u64 = 12;
/// The slot of the inode's map that points to the tree of two levels.
pub const DOUBLE_SLOT: usize = 13;

/// A block of pointers, named by the part of the file that it maps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Indirect {
    pub first: LogicalBlock,
    /// 1 when it points to data.
    pub level: u32,
}

impl Indirect {
    /// The roots that follow the direct pointers in the inode.
    pub fn roots(block_size: BlockSize) -> [Self; 3] {
        let n = block_size.pointers();
        [(0, 1), (n, 2), (n + n * n, 3)]
            .map(|(skip, level)| Self { first: LogicalBlock(DIRECT + skip), level })
    }

    pub fn end(self, block_size: BlockSize) -> LogicalBlock {
        self.first + block_size.pointers().pow(self.level)
    }

    /// What the pointer in `slot` leads to; level 0 is a block of data.
    pub fn child(self, slot: u64, block_size: BlockSize) -> Self {
        let level = self.level - 1;
        Self { first: self.first + slot * block_size.pointers().pow(level), level }
    }
}

/// How many blocks of a file a map can reach.
pub fn capacity(block_size: BlockSize) -> u64 {
    Indirect::roots(block_size)[2].end(block_size).0
}

/// The indirect blocks that map `runs`, in their own order.
pub fn indirect_blocks(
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
                let places = (start - root.first) / span..(end - root.first).div_ceil(span);
                blocks.extend(places.map(|at| Indirect { first: root.first + at * span, level }));
            }
        }
    }
    blocks.sort_unstable();
    blocks.dedup();
    blocks
}
