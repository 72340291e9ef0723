//! Group descriptors. There is one for each block group, and it says where the group's bitmaps and
//! inode table are and how much of the group is free. [`geometry`](super::geometry) shows where the
//! descriptors themselves are kept.

use super::checksum::{Crc, crc16};
use super::features::{Feature, Features};
use super::units::Group;
use crate::util::{Le16, Le32, assert_layout, fit, get, put, split32};
use uuid::Uuid;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// `EXT4_BG_INODE_UNINIT`: no inode of the group is in use, and its inode bitmap is not read.
pub(crate) const INODE_UNINIT: u16 = 1;
/// `EXT4_BG_BLOCK_UNINIT`: the block bitmap is not read. The kernel computes it, taking only the
/// group's own metadata to be in use.
pub(crate) const BLOCK_UNINIT: u16 = 2;
/// `EXT4_BG_INODE_ZEROED`: the unused part of the inode table is zeros, so the kernel need not
/// clear it after mounting.
pub(crate) const TABLE_ZEROED: u16 = 4;

/// `ext4_group_desc`. Without `64bit`, only the first 32 of its 64 bytes are stored.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct Descriptor {
    /// `bg_block_bitmap_lo`: the block that has one bit for each cluster of the group.
    pub block_bitmap_lo: Le32,
    /// `bg_inode_bitmap_lo`: the block that has one bit for each inode of the group.
    pub inode_bitmap_lo: Le32,
    /// `bg_inode_table_lo`: the first block of the group's inode table.
    pub inode_table_lo: Le32,
    /// `bg_free_blocks_count_lo`. Despite its name, it counts clusters.
    pub free_clusters_lo: Le16,
    /// `bg_free_inodes_count_lo`.
    pub free_inodes_lo: Le16,
    /// `bg_used_dirs_count_lo`: how many of the group's inodes are directories.
    pub directories_lo: Le16,
    /// `bg_flags`: [`INODE_UNINIT`], [`BLOCK_UNINIT`] and [`TABLE_ZEROED`]. They count only if
    /// descriptors have checksums.
    pub flags: Le16,
    /// `bg_exclude_bitmap_lo`: meant for snapshots, which Linux does not implement.
    pub exclude_bitmap_lo: Le32,
    /// `bg_block_bitmap_csum_lo`: see [`bitmap_checksum`].
    pub block_bitmap_checksum_lo: Le16,
    /// `bg_inode_bitmap_csum_lo`.
    pub inode_bitmap_checksum_lo: Le16,
    /// `bg_itable_unused_lo`: how many inodes at the end of the table have never been used. Their
    /// slots may hold anything.
    pub unused_inodes_lo: Le16,
    /// `bg_checksum`: see [`DescriptorChecksum`].
    pub checksum: Le16,
    /// `bg_block_bitmap_hi`.
    pub block_bitmap_hi: Le32,
    /// `bg_inode_bitmap_hi`.
    pub inode_bitmap_hi: Le32,
    /// `bg_inode_table_hi`.
    pub inode_table_hi: Le32,
    /// `bg_free_blocks_count_hi`.
    pub free_clusters_hi: Le16,
    /// `bg_free_inodes_count_hi`.
    pub free_inodes_hi: Le16,
    /// `bg_used_dirs_count_hi`.
    pub directories_hi: Le16,
    /// `bg_itable_unused_hi`.
    pub unused_inodes_hi: Le16,
    /// `bg_exclude_bitmap_hi`.
    pub exclude_bitmap_hi: Le32,
    /// `bg_block_bitmap_csum_hi`.
    pub block_bitmap_checksum_hi: Le16,
    /// `bg_inode_bitmap_csum_hi`.
    pub inode_bitmap_checksum_hi: Le16,
    /// `bg_reserved`.
    pub reserved: Le32,
}

assert_layout!(Descriptor, 64, flags = 0x12, checksum = 0x1E, block_bitmap_checksum_hi = 0x38);

/// The offset of `bg_checksum`.
const CHECKSUM_OFFSET: usize = std::mem::offset_of!(Descriptor, checksum);

/// The `metadata_csum` checksum of a stored descriptor. It takes `bg_checksum` to be zero.
fn checksum_crc32c(seed: Crc, group: Group, stored: &[u8]) -> u16 {
    split32(seed.feed(&group.0.to_le_bytes()).feed_with_zeros::<Le16>(stored, CHECKSUM_OFFSET).0).0
}

/// The `uninit_bg` checksum of a stored descriptor. It skips `bg_checksum` altogether.
fn checksum_crc16(uuid: Uuid, group: Group, stored: &[u8]) -> u16 {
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
pub(crate) enum DescriptorChecksum {
    /// The field is not used.
    None,
    /// `uninit_bg`: a CRC-16 that starts with the filesystem's UUID.
    Crc16(Uuid),
    /// `metadata_csum`: the low half of a CRC-32C that starts from the filesystem's seed.
    Crc32c(Crc),
}

impl DescriptorChecksum {
    pub(crate) fn new(features: Features, uuid: Uuid, filesystem_seed: Crc) -> Self {
        if features.has(Feature::MetadataCsum) {
            Self::Crc32c(filesystem_seed)
        } else if features.has(Feature::UninitBg) {
            Self::Crc16(uuid)
        } else {
            Self::None
        }
    }

    /// Stores the checksum of a group's descriptor, if the filesystem has such checksums.
    pub(crate) fn set(self, group: Group, stored: &mut [u8]) {
        if let Some(checksum) = self.expected(group, stored) {
            put(stored, CHECKSUM_OFFSET, &checksum);
        }
    }

    /// Whether a descriptor has the right checksum, or the filesystem has no such checksums.
    pub(crate) fn matches(self, group: Group, stored: &[u8]) -> bool {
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
pub(crate) fn bitmap_checksum(filesystem_seed: Crc, bitmap: &[u8], bits: u64) -> [Le16; 2] {
    <[u16; 2]>::from(split32(filesystem_seed.feed(&bitmap[..fit(bits / 8)]).0)).map(Le16::new)
}
