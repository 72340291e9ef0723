//! The hashed index of a directory. Its blocks look empty to a reader that does not know it.

use super::checksum::Crc;
use super::units::BlockSize;
use super::{Le16, Le32, assert_layout, dirent, put, zero_extended};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// Set in an entry's hash when the block before it ends with a name of the same hash.
pub const CONTINUED: u32 = 1;
const TAIL_SIZE: usize = size_of::<Tail>();

/// Follows `.` and `..` in the root.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct RootInfo {
    pub reserved: Le32,
    pub hash_version: u8,
    pub info_len: u8,
    /// How many levels of index lie below the root.
    pub levels: u8,
    pub flags: u8,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Entry {
    pub hash: Le32,
    pub block: Le32,
}

/// Stands in place of the first entry's hash, which the parent knows.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Counts {
    pub limit: Le16,
    pub count: Le16,
}

/// With `metadata_csum`, follows the last possible entry.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Tail {
    reserved: Le32,
    checksum: Le32,
}

assert_layout!(Tail, 8);
assert_layout!(RootInfo, 8);
assert_layout!(Entry, 8);
assert_layout!(Counts, 4);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodeKind {
    Root,
    Interior,
}

impl NodeKind {
    /// Where the entries start.
    pub fn offset(self) -> usize {
        match self {
            Self::Root => dirent::DOTS_SIZE + size_of::<RootInfo>(),
            Self::Interior => size_of::<dirent::Header>(),
        }
    }

    pub fn limit(self, block_size: BlockSize, checksums: bool) -> usize {
        let tail = if checksums { TAIL_SIZE } else { 0 };
        (block_size.len() - self.offset() - tail) / size_of::<Entry>()
    }

    /// The checksum covers the entries in use, and the tail with zeros in its own place.
    fn checksum(self, inode_seed: Crc, block: &[u8], count: usize, reserved: Le32) -> Le32 {
        let used = self.offset() + count * size_of::<Entry>();
        inode_seed.feed(&block[..used]).feed(&Tail { reserved, checksum: Le32::ZERO }).0.into()
    }

    /// Stores the tail of a node that holds `count` entries.
    pub fn set_checksum(self, inode_seed: Crc, block: &mut [u8], count: usize) {
        let checksum = self.checksum(inode_seed, block, count, Le32::ZERO);
        put(block, block.len() - TAIL_SIZE, &Tail { reserved: Le32::ZERO, checksum });
    }

    pub fn checksum_matches(self, inode_seed: Crc, block: &[u8], count: usize) -> bool {
        let tail: Tail = zero_extended(&block[block.len() - TAIL_SIZE..]);
        tail.checksum == self.checksum(inode_seed, block, count, tail.reserved)
    }
}
