//! The superblock, which describes the whole filesystem.
//!
//! It always starts at byte 1024, whatever the block size, and is 1024 bytes long. The group
//! descriptor table (GDT) starts in the next block. [`geometry`](super::geometry) shows the rest of
//! a block group.
//!
//! ```text
//! 1 KiB blocks:  | boot sector | Superblock | GDT ...
//!                | block 0     | block 1    | block 2
//!
//! 4 KiB blocks:  | boot sector | Superblock | unused | GDT ...
//!                | block 0                           | block 1
//!                0             1024         2048     4096
//! ```

use super::checksum::Crc;
use super::features::{Feature, Features, Word};
use crate::util::{Le16, Le32, Le64, assert_layout};
use uuid::Uuid;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// `SUPERBLOCK_OFFSET` in e2fsprogs: the byte at which the primary superblock starts. A backup
/// starts at the first byte of its group.
pub(crate) const OFFSET: u64 = 1024;
/// The bytes before the superblock. The filesystem does not use them, and a boot loader may.
pub(crate) type BootSector = [u8; 1024];
/// `EXT4_SUPER_MAGIC`, which ext2 and ext3 share.
pub(crate) const MAGIC: u16 = 0xEF53;
/// `EXT4_OS_HURD` in `s_creator_os`: some fields of an inode have other meanings.
pub(crate) const CREATOR_HURD: u32 = 1;
/// `EXT4_VALID_FS` in `s_state`: the filesystem was unmounted cleanly.
pub(crate) const STATE_CLEAN: u16 = 1;
/// `EXT4_ERROR_FS` in `s_state`: the kernel has found errors.
pub(crate) const STATE_ERRORS: u16 = 2;
/// `EXT2_FLAGS_SIGNED_HASH` in `s_flags`: directory hashes take the bytes of a name as signed.
pub(crate) const FLAG_SIGNED_HASH: u32 = 1;
/// `EXT2_FLAGS_UNSIGNED_HASH` in `s_flags`: directory hashes take them as unsigned.
pub(crate) const FLAG_UNSIGNED_HASH: u32 = 2;
/// `EXT4_CRC32C_CHKSUM`: the only valid `s_checksum_type`.
pub(crate) const CHECKSUM_CRC32C: u8 = 1;
/// `EXT3_JNL_BACKUP_BLOCKS` in e2fsprogs: `s_jnl_blocks` holds a copy of the journal inode's
/// `i_block` and size.
pub(crate) const JOURNAL_BACKUP_BLOCKS: u8 = 1;
/// `EXT4_ENC_UTF8_12_1` in `s_encoding`: names are UTF-8, and are folded as in Unicode 12.1.
pub(crate) const ENCODING_UTF8_12_1: u16 = 1;
/// `SB_ENC_STRICT_MODE_FL` in `s_encoding_flags`: a casefolded directory refuses names that are not
/// valid UTF-8.
pub(crate) const ENCODING_STRICT: u16 = 1;
/// The usual `s_encrypt_algos`: `FSCRYPT_MODE_AES_256_XTS` for content and
/// `FSCRYPT_MODE_AES_256_CTS` for names.
pub(crate) const ENCRYPTION_ALGORITHMS: [u8; 4] = [1, 4, 0, 0];

impl Superblock {
    fn feature_words(&self) -> [u32; 3] {
        [self.feature_compat, self.feature_incompat, self.feature_ro_compat].map(Le32::get)
    }

    pub(crate) fn features(&self) -> Features {
        Features::decode(self.feature_words())
    }

    /// The bits of one of the three feature fields that no [`Feature`] stands for.
    pub(crate) fn other_flags(&self, word: Word) -> u32 {
        self.feature_words()[word as usize] & !self.features().word(word)
    }

    /// Stores `s_checksum`, if the filesystem has `metadata_csum`.
    pub(crate) fn set_checksum(&mut self) {
        if self.features().has(Feature::MetadataCsum) {
            self.checksum = self.expected_checksum().into();
        }
    }

    /// Whether `s_checksum` is right. It means something only with `metadata_csum`.
    pub(crate) fn checksum_matches(&self) -> bool {
        self.checksum == self.expected_checksum()
    }

    /// The seed of every other metadata checksum. `metadata_csum_seed` stores it, so that it stays
    /// the same when the UUID is changed.
    pub(crate) fn filesystem_seed(&self) -> Crc {
        match self.features().has(Feature::MetadataCsumSeed) {
            true => Crc(self.checksum_seed.get()),
            false => Crc::of_filesystem(Uuid::from_bytes(self.uuid)),
        }
    }

    /// The value that `s_checksum` must have: the CRC-32C of all the fields before it.
    pub(crate) fn expected_checksum(&self) -> u32 {
        Crc::START.feed(&self.as_bytes()[..std::mem::offset_of!(Self, checksum)]).0
    }
}

/// `ext4_super_block`. Times are in seconds since 1970.
#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct Superblock {
    /// `s_inodes_count`.
    pub inodes_count: Le32,
    /// `s_blocks_count_lo`: the size of the filesystem, in blocks.
    pub blocks_count_lo: Le32,
    /// `s_r_blocks_count_lo`: how many blocks only root and the reserved user or group may use.
    pub reserved_blocks_lo: Le32,
    /// `s_free_blocks_count_lo`. It may be stale; the kernel adds up the groups when it mounts.
    pub free_blocks_lo: Le32,
    /// `s_free_inodes_count`. It may be stale too.
    pub free_inodes: Le32,
    /// `s_first_data_block`: where group 0 starts. It is 1 with 1 KiB clusters, and otherwise 0.
    pub first_data_block: Le32,
    /// `s_log_block_size`: a block has `1024 << n` bytes.
    pub log_block_size: Le32,
    /// `s_log_cluster_size`: a cluster has `1024 << n` bytes. Without `bigalloc` it is one block.
    pub log_cluster_size: Le32,
    /// `s_blocks_per_group`.
    pub blocks_per_group: Le32,
    /// `s_clusters_per_group`: how many bits of a block bitmap are used.
    pub clusters_per_group: Le32,
    /// `s_inodes_per_group`.
    pub inodes_per_group: Le32,
    /// `s_mtime`: when the filesystem was last mounted.
    pub mount_time: Le32,
    /// `s_wtime`: when the superblock was last written.
    pub write_time: Le32,
    /// `s_mnt_count`: the number of mounts since e2fsck last ran.
    pub mount_count: Le16,
    /// `s_max_mnt_count`: e2fsck checks after this many mounts. It is signed, and -1 means never.
    pub max_mount_count: Le16,
    /// `s_magic`: `0xEF53`.
    pub magic: Le16,
    /// `s_state`: the `STATE_` bits.
    pub state: Le16,
    /// `s_errors`: on an error the kernel continues (1), remounts read-only (2) or panics (3).
    pub errors: Le16,
    /// `s_minor_rev_level`.
    pub minor_revision: Le16,
    /// `s_lastcheck`: when e2fsck last ran.
    pub check_time: Le32,
    /// `s_checkinterval`: e2fsck checks after this many seconds. Zero means never.
    pub check_interval: Le32,
    /// `s_creator_os`: 0 for Linux. It decides what the system-specific fields of an inode mean.
    pub creator_os: Le32,
    /// `s_rev_level`. Revision 0 has no features, 128-byte inodes and 10 reserved inodes.
    pub revision: Le32,
    /// `s_def_resuid`: the user who may use the reserved blocks.
    pub reserved_uid_lo: Le16,
    /// `s_def_resgid`: the group that may use the reserved blocks.
    pub reserved_gid_lo: Le16,
    /// `s_first_ino`: the first inode that is not reserved.
    pub first_inode: Le32,
    /// `s_inode_size`: the bytes in each slot of an inode table.
    pub inode_size: Le16,
    /// `s_block_group_nr`: the group that holds this copy of the superblock.
    pub group_number: Le16,
    /// `s_feature_compat`: features that a kernel may ignore.
    pub feature_compat: Le32,
    /// `s_feature_incompat`: features that a kernel must know in order to mount at all.
    pub feature_incompat: Le32,
    /// `s_feature_ro_compat`: features that a kernel must know in order to write.
    pub feature_ro_compat: Le32,
    /// `s_uuid`.
    pub uuid: [u8; 16],
    /// `s_volume_name`, padded with zeros.
    pub label: [u8; 16],
    /// `s_last_mounted`: the path at which the filesystem was last mounted.
    pub last_mounted: [u8; 64],
    /// `s_algorithm_usage_bitmap`: meant for compression, which Linux never implemented.
    pub compression_algorithms: Le32,
    /// `s_prealloc_blocks` and `s_prealloc_dir_blocks`, which Linux does not use.
    pub preallocation: [u8; 2],
    /// `s_reserved_gdt_blocks`: how many blocks are kept after each copy of the group descriptor
    /// table, so that the table can grow with the filesystem.
    pub reserved_descriptor_blocks: Le16,
    /// `s_journal_uuid`: the UUID of an external journal.
    pub journal_uuid: [u8; 16],
    /// `s_journal_inum`: the inode of an internal journal.
    pub journal_inode: Le32,
    /// `s_journal_dev`: the device number at which an external journal was last seen.
    pub journal_device: Le32,
    /// `s_last_orphan`: the first inode in the list of orphans, which continues through `i_dtime`.
    pub last_orphan: Le32,
    /// `s_hash_seed`: the seed of the htree hashes.
    pub hash_seed: [u8; 16],
    /// `s_def_hash_version`: the hash algorithm for new htrees.
    pub default_hash: u8,
    /// `s_jnl_backup_type`: what `s_jnl_blocks` holds.
    pub journal_backup_type: u8,
    /// `s_desc_size`: the bytes in a group descriptor with `64bit`. Without it they are 32.
    pub descriptor_size: Le16,
    /// `s_default_mount_opts`: mount options as `EXT4_DEFM_` bits.
    pub default_mount_options: Le32,
    /// `s_first_meta_bg`: with `meta_bg`, how many descriptor blocks are still kept as one table.
    pub first_meta_bg: Le32,
    /// `s_mkfs_time`: when the filesystem was made.
    pub mkfs_time: Le32,
    /// `s_jnl_blocks`, words 0 to 14: a copy of the journal's `i_block`, for e2fsck to repair it
    /// from.
    pub journal_block_map: [u8; 60],
    /// `s_jnl_blocks`, word 15: a copy of the journal's `i_size_high`.
    pub journal_size_hi: Le32,
    /// `s_jnl_blocks`, word 16: a copy of the journal's `i_size_lo`.
    pub journal_size_lo: Le32,
    /// `s_blocks_count_hi`. This and the next two fields count only with `64bit`.
    pub blocks_count_hi: Le32,
    /// `s_r_blocks_count_hi`.
    pub reserved_blocks_hi: Le32,
    /// `s_free_blocks_count_hi`.
    pub free_blocks_hi: Le32,
    /// `s_min_extra_isize`: every inode has an `i_extra_isize` of at least this.
    pub min_extra_isize: Le16,
    /// `s_want_extra_isize`: the `i_extra_isize` that new inodes should get.
    pub want_extra_isize: Le16,
    /// `s_flags`: the `FLAG_` bits.
    pub flags: Le32,
    /// `s_raid_stride`: how many blocks go to one disk of a RAID before the next disk is used.
    pub raid_stride: Le16,
    /// `s_mmp_update_interval`: the seconds between updates of the MMP block.
    pub mmp_interval: Le16,
    /// `s_mmp_block`: the block that multiple-mount protection uses.
    pub mmp_block: Le64,
    /// `s_raid_stripe_width`: the stride times the number of data disks.
    pub raid_stripe_width: Le32,
    /// `s_log_groups_per_flex`: with `flex_bg`, a flex group has `1 << n` block groups.
    pub log_groups_per_flex: u8,
    /// `s_checksum_type`: 1 for CRC-32C, with `metadata_csum`.
    pub checksum_type: u8,
    /// `s_encryption_level` and `s_reserved_pad`.
    pub padding: Le16,
    /// `s_kbytes_written`: how much has been written over the filesystem's life.
    pub kibibytes_written: Le64,
    /// `s_snapshot_inum`, `s_snapshot_id`, `s_snapshot_r_blocks_count` and `s_snapshot_list`, which
    /// Linux does not use.
    pub snapshot: [u8; 20],
    /// `s_error_count`, and the record of the first and the last error: `s_first_error_time`,
    /// `s_first_error_ino`, `s_first_error_block`, `s_first_error_func`, `s_first_error_line`,
    /// `s_last_error_time`, `s_last_error_ino`, `s_last_error_line`, `s_last_error_block` and
    /// `s_last_error_func`.
    pub error_log: [u8; 108],
    /// `s_mount_opts`: further mount options, as text.
    pub mount_options: [u8; 64],
    /// `s_usr_quota_inum`.
    pub user_quota_inode: Le32,
    /// `s_grp_quota_inum`.
    pub group_quota_inode: Le32,
    /// `s_overhead_clusters`: the clusters of metadata, which `df` leaves out of the total size.
    pub overhead_clusters: Le32,
    /// `s_backup_bgs`: with `sparse_super2`, the groups that hold a backup. Zero means none.
    pub backup_groups: [Le32; 2],
    /// `s_encrypt_algos`.
    pub encryption_algorithms: [u8; 4],
    /// `s_encrypt_pw_salt`: the salt for turning a passphrase into a key.
    pub encryption_salt: [u8; 16],
    /// `s_lpf_ino`: the inode of `lost+found`, which Linux does not use.
    pub lost_found_inode: Le32,
    /// `s_prj_quota_inum`.
    pub project_quota_inode: Le32,
    /// `s_checksum_seed`: with `metadata_csum_seed`, the CRC-32C of the original UUID.
    pub checksum_seed: Le32,
    /// `s_wtime_hi`. This and the next three fields are bits 32 to 39 of their times.
    pub write_time_hi: u8,
    /// `s_mtime_hi`.
    pub mount_time_hi: u8,
    /// `s_mkfs_time_hi`.
    pub mkfs_time_hi: u8,
    /// `s_lastcheck_hi`.
    pub check_time_hi: u8,
    /// `s_first_error_time_hi`, `s_last_error_time_hi`, `s_first_error_errcode` and
    /// `s_last_error_errcode`.
    pub error_log_hi: [u8; 4],
    /// `s_encoding`: with `casefold`, the character set of names.
    pub encoding: Le16,
    /// `s_encoding_flags`.
    pub encoding_flags: Le16,
    /// `s_orphan_file_inum`.
    pub orphan_file_inode: Le32,
    /// `s_reserved`.
    pub reserved: [u8; 376],
    /// `s_checksum`: with `metadata_csum`, the CRC-32C of all the fields before it.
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
