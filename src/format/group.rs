//! Group descriptors.

use super::checksum::{Crc, crc16};
use super::units::Group;
use super::{Le16, Le32, assert_layout};
use crate::num::split32;
use uuid::Uuid;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// No inode of the group is in use, and its inode bitmap is not read.
pub const INODE_UNINIT: u16 = 1;
/// The kernel works out the block bitmap itself.
pub const BLOCK_UNINIT: u16 = 2;
/// The unused part of the inode table reads as zeros.
pub const TABLE_ZEROED: u16 = 4;

/// The 64-byte descriptor. Without `64bit` only its first half is stored.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Descriptor {
    pub block_bitmap_lo: Le32,
    pub inode_bitmap_lo: Le32,
    pub inode_table_lo: Le32,
    pub free_clusters_lo: Le16,
    pub free_inodes_lo: Le16,
    pub directories_lo: Le16,
    pub flags: Le16,
    pub exclude_bitmap_lo: Le32,
    pub block_bitmap_checksum_lo: Le16,
    pub inode_bitmap_checksum_lo: Le16,
    pub unused_inodes_lo: Le16,
    pub checksum: Le16,
    pub block_bitmap_hi: Le32,
    pub inode_bitmap_hi: Le32,
    pub inode_table_hi: Le32,
    pub free_clusters_hi: Le16,
    pub free_inodes_hi: Le16,
    pub directories_hi: Le16,
    pub unused_inodes_hi: Le16,
    pub exclude_bitmap_hi: Le32,
    pub block_bitmap_checksum_hi: Le16,
    pub inode_bitmap_checksum_hi: Le16,
    pub reserved: Le32,
}

assert_layout!(Descriptor, 64, flags = 0x12, checksum = 0x1E, block_bitmap_checksum_hi = 0x38);

pub const CHECKSUM_OFFSET: usize = std::mem::offset_of!(Descriptor, checksum);

/// The `metadata_csum` checksum of a stored descriptor, whose own field counts as zero.
pub fn checksum_crc32c(seed: Crc, group: Group, stored: &[u8]) -> u16 {
    let crc = seed.feed(&group.0.to_le_bytes()).feed(&stored[..CHECKSUM_OFFSET]);
    split32(crc.feed(&0u16).feed(&stored[CHECKSUM_OFFSET + 2..]).0).0
}

/// The `uninit_bg` checksum of a stored descriptor, which passes over its own field.
pub fn checksum_crc16(uuid: Uuid, group: Group, stored: &[u8]) -> u16 {
    let parts: [&[u8]; 4] = [
        uuid.as_bytes(),
        &group.0.to_le_bytes(),
        &stored[..CHECKSUM_OFFSET],
        &stored[CHECKSUM_OFFSET + 2..],
    ];
    parts.into_iter().fold(!0, crc16)
}
