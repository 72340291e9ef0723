//! Directory entries, which map names to inode numbers.
//!
//! A directory block is a chain of records. Each record gives its own length, and the last one is
//! stretched to cover the rest of the block. No record crosses from one block to the next. The
//! first block of a directory starts with `.` and `..`.
//!
//! ```text
//! block:   | "." | ".." | record | record ...................... | Tail |
//!          0     12     24                        with metadata_csum ^
//!
//! record:  | inode | rec_len | name_len | file_type | name | padding and free space |
//!          0       4         6          7           8                         rec_len
//! ```
//!
//! The kernel deletes a name by adding its record to the `rec_len` of the one before. The first
//! record of a block has none before it, so its `inode` is set to zero instead.

use super::checksum::Crc;
use super::units::InodeNumber;
use crate::util::{Le16, Le32, assert_layout, fit, put};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// `EXT4_NAME_LEN`: the most bytes in a name.
pub(crate) const MAX_NAME: usize = 255;
/// The bytes that the records of `.` and `..` take together: twice `EXT4_DIR_REC_LEN` of a short
/// name.
pub(crate) const DOTS_SIZE: usize = 24;
/// The size of `ext4_dir_entry_tail`.
pub(crate) const TAIL_SIZE: usize = 12;
/// `EXT4_FT_DIR_CSUM`: the `file_type` that marks the tail.
const TAIL_TYPE: u8 = 0xDE;
/// `EXT4_INLINE_DOTDOT_SIZE`. An inline directory has no `.` or `..` records, and starts with the
/// inode number of its parent instead.
pub(crate) const INLINE_PARENT_SIZE: usize = 4;

/// `ext4_dir_entry_2` without its `name`, which follows it and has no NUL at the end.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct Header {
    /// `inode`: the inode number, or zero if the record is unused.
    pub inode: Le32,
    /// `rec_len`: the distance to the next record, a multiple of 4.
    pub record_len: Le16,
    /// `name_len`.
    pub name_len: u8,
    /// `file_type`: a [`FileType`](super::inode::FileType), or zero without the feature `filetype`.
    /// In the older `ext4_dir_entry`, this is the high byte of `name_len`.
    pub file_type: u8,
}

assert_layout!(Header, 8);

impl Header {
    /// `rec_len` cannot hold 65,536, so a record that fills a 64 KiB block stores
    /// `EXT4_MAX_REC_LEN`, which is 65,535.
    pub(crate) fn new(
        inode: InodeNumber,
        record_len: usize,
        name_len: usize,
        file_type: u8,
    ) -> Self {
        Self {
            inode: inode.0.into(),
            record_len: u16::try_from(record_len).unwrap_or(u16::MAX).into(),
            name_len: fit(name_len),
            file_type,
        }
    }

    /// The length of the record in bytes.
    pub(crate) fn len(&self) -> usize {
        match self.record_len.get() {
            u16::MAX => 1 << 16,
            len => len.into(),
        }
    }

    /// An unused record, which holds no name.
    pub(crate) fn unused(record_len: usize) -> Self {
        Self::new(InodeNumber(0), record_len, 0, 0)
    }
}

/// `EXT4_DIR_REC_LEN`: the shortest record that holds this name.
pub(crate) fn record_len(name: &[u8]) -> usize {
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
pub(crate) fn set_checksum(inode_seed: Crc, block: &mut [u8]) {
    put(block, block.len() - TAIL_SIZE, &expected_tail(inode_seed, block));
}

/// Whether a block of entries ends in a tail with the right checksum.
pub(crate) fn checksum_matches(inode_seed: Crc, block: &[u8]) -> bool {
    block.ends_with(expected_tail(inode_seed, block).as_bytes())
}
