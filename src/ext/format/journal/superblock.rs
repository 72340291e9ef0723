//! The journal's superblock.

use crate::ext::format::checksum::Crc;
use crate::util::{Be32, assert_layout};
use std::mem::offset_of;
use std::ops::Range;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// `JBD2_FEATURE_INCOMPAT_REVOKE`: the log may hold revoke blocks.
pub(crate) const FEATURE_REVOKE: u32 = 0x1;
/// `JBD2_FEATURE_INCOMPAT_64BIT`: block numbers in the log have 64 bits.
pub(crate) const FEATURE_64BIT: u32 = 0x2;
/// `JBD2_FEATURE_INCOMPAT_ASYNC_COMMIT`: a commit block may be written before what it commits.
pub(crate) const FEATURE_ASYNC_COMMIT: u32 = 0x4;
/// `JBD2_FEATURE_INCOMPAT_CSUM_V2`: every block has a checksum, of which a tag keeps 16 bits.
pub(crate) const FEATURE_CHECKSUM_V2: u32 = 0x8;
/// `JBD2_FEATURE_INCOMPAT_CSUM_V3`: every block has a checksum, of which a tag keeps all 32 bits.
pub(crate) const FEATURE_CHECKSUM_V3: u32 = 0x10;
/// `JBD2_FEATURE_INCOMPAT_FAST_COMMIT`: the end of the journal is kept for fast commits.
const FEATURE_FAST_COMMIT: u32 = 0x20;
/// `JBD2_KNOWN_INCOMPAT_FEATURES`.
pub(crate) const KNOWN_INCOMPATIBLE: u32 = 0x3F;
/// `JBD2_FEATURE_COMPAT_CHECKSUM`: version 1 of checksums, with one in each commit block.
const COMPATIBLE_CHECKSUM: u32 = 0x1;
/// `JBD2_DEFAULT_FAST_COMMIT_BLOCKS`: what a zero in `s_num_fc_blks` stands for.
const DEFAULT_FAST_COMMIT_BLOCKS: u32 = 256;
/// `JBD2_CRC32C_CHKSUM`: the value of `s_checksum_type` for CRC-32C.
pub(crate) const CHECKSUM_CRC32C: u8 = 4;

/// `journal_superblock_t`.
#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct Superblock {
    /// `s_header.h_magic`: `JBD2_MAGIC_NUMBER`.
    pub magic: Be32,
    /// `s_header.h_blocktype`: `JBD2_SUPERBLOCK_V2`.
    pub block_type: Be32,
    /// `s_header.h_sequence`: unused in a superblock.
    pub header_sequence: Be32,
    /// `s_blocksize`: in bytes.
    pub block_size: Be32,
    /// `s_maxlen`: the length of the whole journal, in blocks.
    pub blocks: Be32,
    /// `s_first`: the block of the journal at which the circular log starts.
    pub first_log_block: Be32,
    /// `s_sequence`: the number of the first transaction that recovery expects.
    pub sequence: Be32,
    /// `s_start`: the block at which recovery starts, or zero if there is nothing to replay.
    pub start: Be32,
    /// `s_errno`: the error with which the kernel aborted the journal, or zero.
    pub errno: Be32,
    /// `s_feature_compat`.
    pub feature_compat: Be32,
    /// `s_feature_incompat`: the `FEATURE_` bits.
    pub feature_incompat: Be32,
    /// `s_feature_ro_compat`.
    pub feature_ro_compat: Be32,
    /// `s_uuid`: the UUID of the journal, from which its checksums start.
    pub uuid: [u8; 16],
    /// `s_nr_users`: how many filesystems use the journal.
    pub user_count: Be32,
    /// `s_dynsuper`, `s_max_transaction` and `s_max_trans_data`, which the kernel does not use.
    pub unused: [u8; 12],
    /// `s_checksum_type`: [`CHECKSUM_CRC32C`] if the journal has checksums.
    pub checksum_type: u8,
    /// `s_padding2`.
    pub padding: [u8; 3],
    /// `s_num_fc_blks`: how many blocks at the end of the journal are kept for fast commits.
    pub fast_commit_blocks: Be32,
    /// `s_head`, which is where the log of a clean journal continues, and `s_padding`.
    pub reserved: [u8; 164],
    /// `s_checksum`: the CRC-32C of this structure, with zeros in this field.
    pub checksum: Be32,
    /// `s_users`: the UUIDs of the filesystems that use an external journal.
    pub users: [[u8; 16]; 48],
}

assert_layout!(Superblock, 1024, uuid = 0x30, fast_commit_blocks = 0x54, users = 0x100);

impl Superblock {
    /// Marks the log as replayed, up to the transaction before `next_sequence`.
    pub(crate) fn end_log(&mut self, next_sequence: u32) {
        // That number may be in the log already, on blocks that were never committed.
        (self.start, self.sequence) = (0.into(), next_sequence.wrapping_add(1).into());
        self.set_checksum();
    }

    /// Stores `s_checksum`, if the journal has checksums.
    pub(crate) fn set_checksum(&mut self) {
        if self.has(FEATURE_CHECKSUM_V2 | FEATURE_CHECKSUM_V3) {
            self.checksum = self.expected_checksum().into();
        }
    }

    /// Whether `s_feature_incompat` has any of these bits.
    pub(crate) fn has(&self, features: u32) -> bool {
        self.feature_incompat.get() & features != 0
    }

    /// Whether the log has version 1 of checksums.
    pub(crate) fn has_transaction_checksums(&self) -> bool {
        self.feature_compat.get() & COMPATIBLE_CHECKSUM != 0
            && !self.has(FEATURE_CHECKSUM_V2 | FEATURE_CHECKSUM_V3)
    }

    /// Zeros the feature flags, which mean nothing in version 1 of the superblock.
    pub(crate) fn clear_features(&mut self) {
        (self.feature_compat, self.feature_incompat) = (0.into(), 0.into());
    }

    /// The blocks of the journal through which the log runs.
    pub(crate) fn log_blocks(&self) -> Range<u64> {
        let kept = match self.fast_commit_blocks.get() {
            _ if !self.has(FEATURE_FAST_COMMIT) => 0,
            0 => DEFAULT_FAST_COMMIT_BLOCKS,
            blocks => blocks,
        };
        self.first_log_block.into()..self.blocks.get().saturating_sub(kept).into()
    }

    /// Whether `s_checksum` is right, or the journal has no checksums.
    pub(crate) fn checksum_matches(&self) -> bool {
        self.feature_incompat.get() & (FEATURE_CHECKSUM_V2 | FEATURE_CHECKSUM_V3) == 0
            || self.checksum == self.expected_checksum()
    }

    pub(super) fn expected_checksum(&self) -> u32 {
        Crc::START.feed_with_zeros::<Be32>(self.as_bytes(), offset_of!(Self, checksum)).0
    }
}
