//! The hashed index of a directory. Its blocks look empty to a reader that does not know it.

use super::checksum::Crc;
use super::units::BlockSize;
use super::{Le16, Le32, assert_layout, dirent, put};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// Set in an entry's hash when the block before it ends with a name of the same hash.
pub const CONTINUED: u32 = 1;
/// With `metadata_csum`, four reserved bytes and the checksum follow the last possible entry.
const TAIL_SIZE: usize = 8;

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

    /// Stores the checksum, which covers the entries in use and a tail of zeros.
    pub fn seal(self, inode_seed: Crc, block: &mut [u8], count: usize) {
        let used = self.offset() + count * size_of::<Entry>();
        let crc = inode_seed.feed(&block[..used]).feed(&[0u8; TAIL_SIZE]);
        put(block, block.len() - size_of::<Le32>(), &Le32::new(crc.0));
    }
}
