//! The superblock.

use super::checksum::Crc;
use super::features::{Feature, Features, Word};
use super::{Le16, Le32, Le64, assert_layout};
use uuid::Uuid;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// Where the primary superblock starts, in bytes. A backup starts with its group.
pub const OFFSET: u64 = 1024;
pub const MAGIC: u16 = 0xEF53;
pub const STATE_CLEAN: u16 = 1;
pub const STATE_ERRORS: u16 = 2;
pub const FLAG_SIGNED_HASH: u32 = 1;
pub const FLAG_UNSIGNED_HASH: u32 = 2;
pub const CHECKSUM_CRC32C: u8 = 1;
/// `journal_blocks` holds a copy of the journal inode's block map and size.
pub const JOURNAL_BACKUP_BLOCKS: u8 = 1;
pub const ENCODING_UTF8_12_1: u16 = 1;
pub const ENCODING_STRICT: u16 = 1;
/// AES-256-XTS for content and AES-256-CTS for names.
pub const ENCRYPTION_ALGORITHMS: [u8; 4] = [1, 4, 0, 0];

#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Superblock {
    pub inodes_count: Le32,
    pub blocks_count_lo: Le32,
    pub reserved_blocks_lo: Le32,
    pub free_blocks_lo: Le32,
    pub free_inodes: Le32,
    pub first_data_block: Le32,
    pub log_block_size: Le32,
    pub log_cluster_size: Le32,
    pub blocks_per_group: Le32,
    pub clusters_per_group: Le32,
    pub inodes_per_group: Le32,
    pub mount_time: Le32,
    pub write_time: Le32,
    pub mount_count: Le16,
    pub max_mount_count: Le16,
    pub magic: Le16,
    pub state: Le16,
    pub errors: Le16,
    pub minor_revision: Le16,
    pub check_time: Le32,
    pub check_interval: Le32,
    pub creator_os: Le32,
    pub revision: Le32,
    pub reserved_uid_lo: Le16,
    pub reserved_gid_lo: Le16,
    pub first_inode: Le32,
    pub inode_size: Le16,
    pub group_number: Le16,
    pub feature_compat: Le32,
    pub feature_incompat: Le32,
    pub feature_ro_compat: Le32,
    pub uuid: [u8; 16],
    pub label: [u8; 16],
    pub last_mounted: [u8; 64],
    pub compression_algorithms: Le32,
    pub preallocation: [u8; 2],
    pub reserved_descriptor_blocks: Le16,
    pub journal_uuid: [u8; 16],
    pub journal_inode: Le32,
    pub journal_device: Le32,
    pub last_orphan: Le32,
    pub hash_seed: [u8; 16],
    pub default_hash: u8,
    pub journal_backup_type: u8,
    pub descriptor_size: Le16,
    pub default_mount_options: Le32,
    pub first_meta_bg: Le32,
    pub mkfs_time: Le32,
    pub journal_block_map: [u8; 60],
    pub journal_size_hi: Le32,
    pub journal_size_lo: Le32,
    pub blocks_count_hi: Le32,
    pub reserved_blocks_hi: Le32,
    pub free_blocks_hi: Le32,
    pub min_extra_isize: Le16,
    pub want_extra_isize: Le16,
    pub flags: Le32,
    pub raid_stride: Le16,
    pub mmp_interval: Le16,
    pub mmp_block: Le64,
    pub raid_stripe_width: Le32,
    pub log_groups_per_flex: u8,
    pub checksum_type: u8,
    pub padding: Le16,
    pub kibibytes_written: Le64,
    pub snapshot: [u8; 20],
    pub error_log: [u8; 108],
    pub mount_options: [u8; 64],
    pub user_quota_inode: Le32,
    pub group_quota_inode: Le32,
    pub overhead_clusters: Le32,
    pub backup_groups: [Le32; 2],
    pub encryption_algorithms: [u8; 4],
    pub encryption_salt: [u8; 16],
    pub lost_found_inode: Le32,
    pub project_quota_inode: Le32,
    pub checksum_seed: Le32,
    pub write_time_hi: u8,
    pub mount_time_hi: u8,
    pub mkfs_time_hi: u8,
    pub check_time_hi: u8,
    pub error_log_hi: [u8; 4],
    pub encoding: Le16,
    pub encoding_flags: Le16,
    pub orphan_file_inode: Le32,
    pub reserved: [u8; 376],
    pub checksum: Le32,
}

assert_layout!(
    Superblock,
    1024,
    magic = 0x38,
    uuid = 0x68,
    journal_uuid = 0xD0,
    mkfs_time = 0x108,
    blocks_count_hi = 0x150,
    kibibytes_written = 0x178,
    mount_options = 0x200,
    checksum_seed = 0x270,
    orphan_file_inode = 0x280,
    checksum = 0x3FC,
);

impl Superblock {
    fn feature_words(&self) -> [u32; 3] {
        [self.feature_compat, self.feature_incompat, self.feature_ro_compat].map(Le32::get)
    }

    pub fn features(&self) -> Features {
        Features::decode(self.feature_words())
    }

    /// The bits of one word that no [`Feature`] stands for.
    pub fn other_flags(&self, word: Word) -> u32 {
        self.feature_words()[word as usize] & !self.features().word(word)
    }

    /// Stores `s_checksum`, if the filesystem has `metadata_csum`.
    pub fn set_checksum(&mut self) {
        if self.features().has(Feature::MetadataCsum) {
            self.checksum = self.expected_checksum().into();
        }
    }

    /// Whether `s_checksum` is right. It means something only with `metadata_csum`.
    pub fn checksum_matches(&self) -> bool {
        self.checksum == self.expected_checksum()
    }

    /// The seed of every other metadata checksum. `metadata_csum_seed` stores it, so that it stays
    /// the same when the UUID is changed.
    pub fn filesystem_seed(&self) -> Crc {
        match self.features().has(Feature::MetadataCsumSeed) {
            true => Crc(self.checksum_seed.get()),
            false => Crc::of_filesystem(Uuid::from_bytes(self.uuid)),
        }
    }

    /// The value that `s_checksum` must have: the CRC-32C of all the fields before it.
    pub fn expected_checksum(&self) -> u32 {
        Crc::START.feed(&self.as_bytes()[..std::mem::offset_of!(Self, checksum)]).0
    }
}
