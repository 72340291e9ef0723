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

mod fields;

pub(crate) use fields::Superblock;

use super::checksum::Crc;
use super::features::{Feature, Features, Word};
use crate::util::bytes::Le32;
use uuid::Uuid;
use zerocopy::IntoBytes;

/// `SUPERBLOCK_OFFSET` in e2fsprogs: the byte at which the primary superblock starts. A backup
/// starts at the first byte of its group.
pub(crate) const OFFSET: u64 = 1024;
/// The bytes before the superblock. The filesystem does not use them, and a boot loader may.
pub(crate) type BootSector = [u8; 1024];
/// `EXT4_SUPER_MAGIC`, which ext2 and ext3 share.
pub(crate) const MAGIC: u16 = 0xEF53;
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
