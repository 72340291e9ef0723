//! The htree: the index of a large directory, which leads from the hash of a name to the leaf block
//! that holds the name. The leaves are ordinary [directory blocks](super::dirent).
//!
//! Block 0 of an indexed directory (`dx_root`):
//!
//! ```text
//! | "." | ".." | RootInfo | Counts, first block | Entry ... | Tail |
//! 0     12     24         32                    40
//! ```
//!
//! An interior node (`dx_node`):
//!
//! ```text
//! | unused record | Counts, first block | Entry ... | Tail |
//! 0               8                     16
//! ```
//!
//! The record of `..` in the root, and the unused record (`fake_dirent`) in an interior node, cover
//! the rest of their block. A reader that knows nothing of htrees therefore skips the index, and
//! still finds every name by reading the directory from end to end.

use super::checksum::Crc;
use super::dirent;
use super::units::BlockSize;
use crate::util::{Le16, Le32, assert_layout, put, zero_extended};
use std::collections::BTreeMap;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// The lowest bit of the `hash` in a `dx_entry`, for which the kernel has no name. It is set when
/// the previous leaf ends with a name of the same hash, so that a lookup must search both leaves.
pub(crate) const CONTINUED: u32 = 1;
/// The size of `dx_tail`.
const TAIL_SIZE: usize = size_of::<Tail>();

/// `dx_root_info`: it follows `.` and `..` in the root.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct RootInfo {
    /// `reserved_zero`.
    pub reserved: Le32,
    /// `hash_version`: a [`HashAlgorithm`](super::hash::HashAlgorithm).
    pub hash_version: u8,
    /// `info_length`: the size of this structure.
    pub info_len: u8,
    /// `indirect_levels`: how many levels of interior nodes lie between the root and the leaves. It
    /// is at most 1, or 2 with `large_dir`.
    pub levels: u8,
    /// `unused_flags`.
    pub flags: u8,
}

/// `dx_entry`. The entries of a node are sorted by hash.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct Entry {
    /// `hash`: the lowest hash that belongs to the child.
    pub hash: Le32,
    /// `block`: the child, as a logical block of the directory.
    pub block: Le32,
}

/// `dx_countlimit`. It takes the place of the first entry's hash, which is not stored because the
/// parent node implies it.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct Counts {
    /// `limit`: how many entries the node has room for.
    pub limit: Le16,
    /// `count`: how many entries it has, the first included.
    pub count: Le16,
}

/// `dx_tail`: with `metadata_csum`, it follows the last entry that the node has room for.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Tail {
    /// `dt_reserved`.
    reserved: Le32,
    /// `dt_checksum`.
    checksum: Le32,
}

assert_layout!(Tail, 8);
assert_layout!(RootInfo, 8);
assert_layout!(Entry, 8);
assert_layout!(Counts, 4);

/// An entry of a node, decoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Child {
    /// It means nothing in the first entry of a node.
    pub hash: u32,
    pub block: u32,
}

/// The nodes of an htree, decoded. Every other block of the directory is a leaf.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Htree {
    /// `indirect_levels`.
    pub levels: usize,
    /// The entries of each node, by its logical block. The root is block 0.
    pub nodes: BTreeMap<u32, Vec<Child>>,
}

impl Htree {
    /// The greatest `indirect_levels`, which needs `large_dir`.
    pub(crate) const MAX_LEVELS: usize = 2;
}

/// The two kinds of block that an htree has besides its leaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NodeKind {
    /// `dx_root`.
    Root,
    /// `dx_node`.
    Interior,
}

impl NodeKind {
    /// The byte of the block at which the entries start.
    pub(crate) fn offset(self) -> usize {
        match self {
            Self::Root => dirent::DOTS_SIZE + size_of::<RootInfo>(),
            Self::Interior => size_of::<dirent::Header>(),
        }
    }

    /// How many entries a node has room for, as `dx_root_limit` and `dx_node_limit` compute it.
    pub(crate) fn limit(self, block_size: BlockSize, checksums: bool) -> usize {
        let tail = if checksums { TAIL_SIZE } else { 0 };
        (block_size.len() - self.offset() - tail) / size_of::<Entry>()
    }

    /// The checksum covers the block up to the last entry in use, and then the tail with zeros in
    /// `dt_checksum`.
    fn checksum(self, inode_seed: Crc, block: &[u8], count: usize, reserved: Le32) -> Le32 {
        let used = self.offset() + count * size_of::<Entry>();
        inode_seed.feed(&block[..used]).feed(&Tail { reserved, checksum: Le32::ZERO }).0.into()
    }

    /// Stores the tail of a node that holds `count` entries.
    pub(crate) fn set_checksum(self, inode_seed: Crc, block: &mut [u8], count: usize) {
        let Tail { reserved, .. } = zero_extended(&block[block.len() - TAIL_SIZE..]);
        let checksum = self.checksum(inode_seed, block, count, reserved);
        put(block, block.len() - TAIL_SIZE, &Tail { reserved, checksum });
    }

    /// Whether a node that holds `count` entries has the right checksum.
    pub(crate) fn checksum_matches(self, inode_seed: Crc, block: &[u8], count: usize) -> bool {
        let tail: Tail = zero_extended(&block[block.len() - TAIL_SIZE..]);
        tail.checksum == self.checksum(inode_seed, block, count, tail.reserved)
    }
}
