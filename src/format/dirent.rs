//! Directory entries.

use super::checksum::Crc;
use super::units::InodeNumber;
use super::{Le16, Le32, assert_layout, put};
use crate::num::fit;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

pub const MAX_NAME: usize = 255;
/// The room that `.` and `..` take.
pub const DOTS_SIZE: usize = 24;
/// With `metadata_csum`, a block of entries ends in a nameless one that holds the checksum.
pub const TAIL_SIZE: usize = 12;
const TAIL_TYPE: u8 = 0xDE;
/// An inline directory starts with its parent's number, and has no `.` or `..`.
pub const INLINE_PARENT_SIZE: usize = 4;

/// What stands before the name.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Header {
    pub inode: Le32,
    pub record_len: Le16,
    pub name_len: u8,
    pub file_type: u8,
}

assert_layout!(Header, 8);

impl Header {
    /// A record of a whole 64 KiB block is stored as the largest length that there is.
    pub fn new(inode: InodeNumber, record_len: usize, name_len: usize, file_type: u8) -> Self {
        Self {
            inode: inode.0.into(),
            record_len: u16::try_from(record_len).unwrap_or(u16::MAX).into(),
            name_len: fit(name_len),
            file_type,
        }
    }

    pub fn len(&self) -> usize {
        match self.record_len.get() {
            u16::MAX => 1 << 16,
            len => len.into(),
        }
    }

    /// A record that only takes up room.
    pub fn unused(record_len: usize) -> Self {
        Self::new(InodeNumber(0), record_len, 0, 0)
    }
}

/// The least room that an entry with this name takes.
pub fn record_len(name: &[u8]) -> usize {
    (size_of::<Header>() + name.len()).next_multiple_of(4)
}

/// `ext4_dir_entry_tail`: with `metadata_csum`, the last record of a block of entries.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Tail {
    /// `det_reserved_zero1`, `det_rec_len`, `det_reserved_zero2` and `det_reserved_ft`. They make
    /// the tail look like an unused record to a reader that does not know checksums.
    header: Header,
    /// `det_checksum`: the CRC-32C of the block up to the tail.
    checksum: Le32,
}

assert_layout!(Tail, TAIL_SIZE);

fn expected_tail(inode_seed: Crc, block: &[u8]) -> Tail {
    Tail {
        header: Header::new(InodeNumber(0), TAIL_SIZE, 0, TAIL_TYPE),
        checksum: inode_seed.feed(&block[..block.len() - TAIL_SIZE]).0.into(),
    }
}

/// Stores the tail of a block of entries.
pub fn set_checksum(inode_seed: Crc, block: &mut [u8]) {
    put(block, block.len() - TAIL_SIZE, &expected_tail(inode_seed, block));
}

/// Whether a block of entries ends in a tail with the right checksum.
pub fn checksum_matches(inode_seed: Crc, block: &[u8]) -> bool {
    block.ends_with(expected_tail(inode_seed, block).as_bytes())
}
