//! Group descriptors.

use super::checksum::{Crc, crc16};
use super::features::{Feature, Features};
use super::units::Group;
use super::{Le16, Le32, assert_layout, get, put};
use crate::num::{fit, split32};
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
    split32(seed.feed(&group.0.to_le_bytes()).feed_with_zeros::<Le16>(stored, CHECKSUM_OFFSET).0).0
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

/// How a filesystem computes `bg_checksum`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DescriptorChecksum {
    /// The field is not used.
    None,
    /// `uninit_bg`: a CRC-16 that starts with the filesystem's UUID.
    Crc16(Uuid),
    /// `metadata_csum`: the low half of a CRC-32C that starts from the filesystem's seed.
    Crc32c(Crc),
}

impl DescriptorChecksum {
    pub fn new(features: Features, uuid: Uuid, filesystem_seed: Crc) -> Self {
        if features.has(Feature::MetadataCsum) {
            Self::Crc32c(filesystem_seed)
        } else if features.has(Feature::UninitBg) {
            Self::Crc16(uuid)
        } else {
            Self::None
        }
    }

    /// Stores the checksum of a group's descriptor, if the filesystem has such checksums.
    pub fn set(self, group: Group, stored: &mut [u8]) {
        if let Some(checksum) = self.expected(group, stored) {
            put(stored, CHECKSUM_OFFSET, &checksum);
        }
    }

    /// Whether a descriptor has the right checksum, or the filesystem has no such checksums.
    pub fn matches(self, group: Group, stored: &[u8]) -> bool {
        self.expected(group, stored).is_none_or(|right| get(stored, CHECKSUM_OFFSET) == Some(right))
    }

    fn expected(self, group: Group, stored: &[u8]) -> Option<Le16> {
        match self {
            Self::None => None,
            Self::Crc16(uuid) => Some(checksum_crc16(uuid, group, stored).into()),
            Self::Crc32c(seed) => Some(checksum_crc32c(seed, group, stored).into()),
        }
    }
}

/// The low and high halves of the checksum of a block or inode bitmap. It covers `bits` bits, which
/// is the number of clusters or inodes in a full group, and not the padding after them.
pub fn bitmap_checksum(filesystem_seed: Crc, bitmap: &[u8], bits: u64) -> [Le16; 2] {
    <[u16; 2]>::from(split32(filesystem_seed.feed(&bitmap[..fit(bits / 8)]).0)).map(Le16::new)
}
