//! Extent trees, which map the logical blocks of a file to physical blocks.
//!
//! The root is in the inode's `i_block`, and every other node is one block. A node is a header
//! followed by entries that are sorted by logical block. At depth 0 the entries are extents. Above
//! that they are extent indexes, and each leads to a node one level down.
//!
//! ```text
//! i_block:    | Header, depth 1 | Index | Index |       |       |
//!                                   |       '---> another block
//!                                   v
//! a block:    | Header, depth 0 | Leaf | Leaf | ...     | checksum |
//!             0                 12 |   24
//!                                  v
//!                                  up to 32,768 contiguous blocks of data
//! ```
//!
//! A logical block that no extent covers is a hole.

use super::checksum::Crc;
use super::fanout::Fanout;
use super::units::{Block, BlockSize, LogicalBlock};
use crate::util::{Le16, Le32, assert_layout, fit, get, join64, put, split64, zero_extended};
use std::ops::Range;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// `EXT4_EXT_MAGIC`.
pub(crate) const MAGIC: u16 = 0xF30A;
/// The size of `ext4_extent_header`, of `ext4_extent` and of `ext4_extent_idx` alike.
pub(crate) const ENTRY_SIZE: usize = 12;
/// The `eh_max` of the root: how many entries fit in `i_block` after the header.
const ROOT_CAPACITY: usize = 4;
/// `EXT_INIT_MAX_LEN`: the longest written extent. A larger `ee_len` marks an unwritten extent,
/// whose length is `ee_len` minus this.
const MAX_WRITTEN: u64 = 1 << 15;

/// Consecutive blocks of a file that are consecutive on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Extent {
    pub logical: LogicalBlock,
    pub physical: Block,
    pub len: u32,
    /// Whether the blocks are allocated but read as zeros, whatever the disk holds.
    pub unwritten: bool,
}

impl Extent {
    /// `EXT_INIT_MAX_LEN`, or for an unwritten extent `EXT_UNWRITTEN_MAX_LEN`, which is one less.
    pub(crate) fn max_len(unwritten: bool) -> u64 {
        MAX_WRITTEN - u64::from(unwritten)
    }

    pub(crate) fn logical_end(&self) -> LogicalBlock {
        self.logical + self.len.into()
    }

    /// The range of its physical blocks.
    pub(crate) fn span(&self) -> Range<Block> {
        self.physical..self.physical + self.len.into()
    }

    /// Each of its physical blocks.
    pub(crate) fn blocks(&self) -> impl Iterator<Item = Block> + use<> {
        let Range { start, end } = self.span();
        (start.0..end.0).map(Block)
    }
}

/// `ext4_extent_header`: the start of every node.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct Header {
    /// `eh_magic`: [`MAGIC`].
    pub magic: Le16,
    /// `eh_entries`: how many entries follow.
    pub entries: Le16,
    /// `eh_max`: how many entries the node has room for.
    pub capacity: Le16,
    /// `eh_depth`: how many levels lie below this node. At 0 the entries are extents.
    pub depth: Le16,
    /// `eh_generation`, which ext4 does not use.
    pub generation: Le32,
}

/// `ext4_extent`: an entry of a node at depth 0.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct Leaf {
    /// `ee_block`: the first logical block of the extent.
    pub logical: Le32,
    /// `ee_len`: the number of blocks, plus [`MAX_WRITTEN`] if the extent is unwritten.
    pub len: Le16,
    /// `ee_start_hi`.
    pub physical_hi: Le16,
    /// `ee_start_lo`: the first physical block of the extent.
    pub physical_lo: Le32,
}

/// `ext4_extent_idx`: an extent index, which is an entry of a node above depth 0.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct Index {
    /// `ei_block`: the first logical block that the child covers.
    pub logical: Le32,
    /// `ei_leaf_lo`: the block that holds the child, which need not be a leaf.
    pub child_lo: Le32,
    /// `ei_leaf_hi`.
    pub child_hi: Le16,
    /// `ei_unused`.
    pub unused: Le16,
}

assert_layout!(Header, ENTRY_SIZE);
assert_layout!(Leaf, ENTRY_SIZE);
assert_layout!(Index, ENTRY_SIZE);

impl Header {
    pub(crate) fn new(entries: usize, capacity: usize, depth: usize) -> Self {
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
    pub(crate) fn extent(&self) -> Extent {
        let stored = u64::from(self.len.get());
        let unwritten = stored > MAX_WRITTEN;
        Extent {
            logical: LogicalBlock(self.logical.get().into()),
            physical: Block(join64(self.physical_lo, self.physical_hi.get())),
            len: fit(if unwritten { stored - MAX_WRITTEN } else { stored }),
            unwritten,
        }
    }

    pub(crate) fn new(extent: &Extent) -> Self {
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
    pub(crate) fn child(&self) -> Block {
        Block(join64(self.child_lo, self.child_hi.get()))
    }

    pub(crate) fn new(logical: LogicalBlock, child: Block) -> Self {
        let (lo, hi) = split64(child.0);
        Self {
            logical: Le32::new(fit(logical.0)),
            child_lo: lo.into(),
            child_hi: Le16::new(fit(hi)),
            unused: Le16::ZERO,
        }
    }
}

/// The `eh_max` of a tree block. At every block size, the entries leave at least 4 bytes over,
/// which is where the checksum goes.
pub(crate) fn block_capacity(block_size: BlockSize) -> usize {
    block_size.len() / ENTRY_SIZE - 1
}

/// `ext4_extent_tail`: its one field, `et_checksum`, follows the last entry that a block has room
/// for, and covers all that comes before it.
fn tail(inode_seed: Crc, before: &[u8]) -> Le32 {
    inode_seed.feed(before).0.into()
}

/// Stores the checksum of a tree block whose `eh_max` is [`block_capacity`].
pub(crate) fn set_checksum(inode_seed: Crc, block: &mut [u8]) {
    let end = block.len() / ENTRY_SIZE * ENTRY_SIZE;
    put(block, end, &tail(inode_seed, &block[..end]));
}

/// Whether a tree block has the right checksum at the offset that its `eh_max` implies.
pub(crate) fn checksum_matches(inode_seed: Crc, block: &[u8]) -> bool {
    let end = (usize::from(zero_extended::<Header>(block).capacity.get()) + 1) * ENTRY_SIZE;
    get::<Le32>(block, end).is_some_and(|stored| stored == tail(inode_seed, &block[..end]))
}

/// The nodes of the smallest tree that holds this many extents.
pub(crate) fn shape(extents: usize, block_size: BlockSize) -> Fanout {
    Fanout::new(extents, block_capacity(block_size), ROOT_CAPACITY)
}
