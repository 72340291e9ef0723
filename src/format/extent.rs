//! Extent trees.

use super::checksum::Crc;
use super::fanout::Fanout;
use super::units::{Block, BlockSize, LogicalBlock};
use super::{Le16, Le32, assert_layout, get, put, zero_extended};
use crate::num::{fit, join64, split64};
use std::ops::Range;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

pub const MAGIC: u16 = 0xF30A;
/// The header and every entry have this size.
pub const ENTRY_SIZE: usize = 12;
/// How many entries the root holds, inside the inode.
pub const ROOT_CAPACITY: usize = 4;
/// A stored length above this marks an unwritten extent of the excess.
pub const MAX_WRITTEN: u64 = 1 << 15;

/// Consecutive blocks of a file that are consecutive on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub logical: LogicalBlock,
    pub physical: Block,
    pub len: u32,
    /// Allocated, but read as zeros whatever the disk holds.
    pub unwritten: bool,
}

impl Extent {
    pub fn max_len(unwritten: bool) -> u64 {
        MAX_WRITTEN - u64::from(unwritten)
    }

    pub fn logical_end(&self) -> LogicalBlock {
        self.logical + self.len.into()
    }

    /// Where it lies on disk.
    pub fn span(&self) -> Range<Block> {
        self.physical..self.physical + self.len.into()
    }

    /// Each of its blocks on disk.
    pub fn blocks(&self) -> impl Iterator<Item = Block> + use<> {
        let Range { start, end } = self.span();
        (start.0..end.0).map(Block)
    }
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Header {
    pub magic: Le16,
    pub entries: Le16,
    pub capacity: Le16,
    pub depth: Le16,
    pub generation: Le32,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Leaf {
    pub logical: Le32,
    pub len: Le16,
    pub physical_hi: Le16,
    pub physical_lo: Le32,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Index {
    pub logical: Le32,
    pub child_lo: Le32,
    pub child_hi: Le16,
    pub unused: Le16,
}

assert_layout!(Header, ENTRY_SIZE);
assert_layout!(Leaf, ENTRY_SIZE);
assert_layout!(Index, ENTRY_SIZE);

impl Header {
    pub fn new(entries: usize, capacity: usize, depth: usize) -> Self {
        Self {
            magic: MAGIC.into(),
            entries: Le16::new(fit(entries)),
            capacity: Le16::new(fit(capacity)),
            depth: Le16::new(fit(depth)),
            generation: Le32::ZERO,
        }
    }
}

impl Leaf {
    /// The inverse of [`Leaf::new`].
    pub fn extent(&self) -> Extent {
        let stored = u64::from(self.len.get());
        let unwritten = stored > MAX_WRITTEN;
        Extent {
            logical: LogicalBlock(self.logical.get().into()),
            physical: Block(join64(self.physical_lo, self.physical_hi.get())),
            len: fit(if unwritten { stored - MAX_WRITTEN } else { stored }),
            unwritten,
        }
    }

    pub fn new(extent: &Extent) -> Self {
        let (lo, hi) = split64(extent.physical.0);
        let mark = if extent.unwritten { MAX_WRITTEN } else { 0 };
        Self {
            logical: Le32::new(fit(extent.logical.0)),
            len: Le16::new(fit(u64::from(extent.len) + mark)),
            physical_hi: Le16::new(fit(hi)),
            physical_lo: lo.into(),
        }
    }
}

impl Index {
    pub fn child(&self) -> Block {
        Block(join64(self.child_lo, self.child_hi.get()))
    }

    pub fn new(logical: LogicalBlock, child: Block) -> Self {
        let (lo, hi) = split64(child.0);
        Self {
            logical: Le32::new(fit(logical.0)),
            child_lo: lo.into(),
            child_hi: Le16::new(fit(hi)),
            unused: Le16::ZERO,
        }
    }
}

/// How many entries a block holds. The checksum fits in what they leave, at every block size.
pub fn block_capacity(block_size: BlockSize) -> usize {
    block_size.len() / ENTRY_SIZE - 1
}

/// `ext4_extent_tail`: its one field, `et_checksum`, follows the last entry that a block has room
/// for, and covers all that comes before it.
fn tail(inode_seed: Crc, before: &[u8]) -> Le32 {
    inode_seed.feed(before).0.into()
}

/// Stores the checksum of a tree block whose `eh_max` is [`block_capacity`].
pub fn set_checksum(inode_seed: Crc, block: &mut [u8]) {
    let end = block.len() / ENTRY_SIZE * ENTRY_SIZE;
    put(block, end, &tail(inode_seed, &block[..end]));
}

/// Whether a tree block has the right checksum at the offset that its `eh_max` implies.
pub fn checksum_matches(inode_seed: Crc, block: &[u8]) -> bool {
    let end = (usize::from(zero_extended::<Header>(block).capacity.get()) + 1) * ENTRY_SIZE;
    get::<Le32>(block, end).is_some_and(|stored| stored == tail(inode_seed, &block[..end]))
}

/// The shape of the tree over this many extents.
pub fn shape(extents: usize, block_size: BlockSize) -> Fanout {
    Fanout::new(extents, block_capacity(block_size), ROOT_CAPACITY)
}
