//! The journal (jbd2). Unlike the rest of the format, it is big-endian.
//!
//! The journal's first block is its superblock. The blocks after it are a circular log of
//! transactions, and a transaction counts only once its commit block has been written:
//!
//! ```text
//! journal:     | Superblock | transaction 1 | transaction 2 | ... | fast commit area |
//!
//! transaction: | descriptor | copy | copy | ... | descriptor | copy | revoke | commit |
//!
//! descriptor:  | Header | tag | UUID | tag | ... | last tag |     | checksum |
//! revoke:      | Header | bytes in use | block number ...   |     | checksum |
//! commit:      | Header | ... | checksum | ...                               |
//!              0        12    16
//! ```
//!
//! Each tag of a descriptor block says where in the filesystem one of the copies after it belongs.
//! A revoke block lists blocks whose earlier copies in the log must not be replayed.

pub(crate) mod log;
mod superblock;

pub(crate) use log::LogFormat;
pub(crate) use superblock::*;

use crate::util::{Be16, Be32, Be64, Le16, Le32, assert_layout};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// `JBD2_MIN_JOURNAL_BLOCKS`: the kernel refuses a shorter log.
pub(crate) const MIN_BLOCKS: u64 = 1024;
/// The longest journal that e2fsprogs makes. The kernel has no such limit.
pub(crate) const MAX_BLOCKS: u64 = 10_240_000;
/// `EXT2_JOURNAL_TO_FC_BLKS_RATIO` in e2fsprogs: `fast_commit` adds one block to the journal for
/// this many blocks of the log.
pub(crate) const FAST_COMMIT_RATIO: u64 = 64;

/// `JBD2_MAGIC_NUMBER`: every block of the journal starts with it, except the copies.
pub(crate) const MAGIC: u32 = 0xC03B_3998;
/// `JBD2_DESCRIPTOR_BLOCK`: the block holds tags.
pub(crate) const DESCRIPTOR: u32 = 1;
/// `JBD2_COMMIT_BLOCK`: the block ends a transaction.
pub(crate) const COMMIT: u32 = 2;
/// `JBD2_SUPERBLOCK_V1`: the block is a journal superblock that ends before the feature flags.
pub(crate) const SUPERBLOCK_V1: u32 = 3;
/// `JBD2_SUPERBLOCK_V2`: the block is a journal superblock that has feature flags.
pub(crate) const SUPERBLOCK_V2: u32 = 4;
/// `JBD2_REVOKE_BLOCK`: the block lists revoked block numbers.
pub(crate) const REVOKE: u32 = 5;

/// `JBD2_FLAG_ESCAPE`: the logged block started with [`MAGIC`]. Its copy has zeros there, so that
/// recovery cannot take it for one of the journal's own blocks.
pub(crate) const TAG_ESCAPED: u32 = 0x1;
/// `JBD2_FLAG_SAME_UUID`: no UUID follows the tag.
pub(crate) const TAG_SAME_UUID: u32 = 0x2;
/// `JBD2_FLAG_LAST_TAG`: the tag is the last in its descriptor block.
pub(crate) const TAG_LAST: u32 = 0x8;

/// The offset of `h_chksum` in a commit block.
pub(crate) const COMMIT_CHECKSUM_OFFSET: usize = std::mem::offset_of!(CommitHeader, checksum);
/// Where the block numbers of a revoke block start, after `jbd2_journal_revoke_header_t`.
pub(crate) const REVOKE_LIST_OFFSET: usize = size_of::<RevokeHeader>();
/// The size of `jbd2_journal_block_tail`, whose one field is `t_checksum`. It ends descriptor and
/// revoke blocks in a journal that has checksums.
pub(crate) const TAIL_SIZE: usize = size_of::<Be32>();

/// `journal_header_t`: the start of every block of the journal, except the copies.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct Header {
    /// `h_magic`: [`MAGIC`].
    pub magic: Be32,
    /// `h_blocktype`: [`DESCRIPTOR`], [`COMMIT`], [`REVOKE`] or [`SUPERBLOCK_V2`].
    pub block_type: Be32,
    /// `h_sequence`: the number of the transaction that the block belongs to.
    pub sequence: Be32,
}

/// `journal_block_tag_t`: a tag in a journal without `JBD2_FEATURE_INCOMPAT_CSUM_V3`.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct Tag {
    /// `t_blocknr`: the block of the filesystem that the copy replaces.
    pub block_lo: Be32,
    /// `t_checksum`: the low 16 bits of the copy's checksum, with version 2 of checksums.
    pub checksum: Be16,
    /// `t_flags`: the `TAG_` bits.
    pub flags: Be16,
    /// `t_blocknr_high`. It is stored only in a journal with 64-bit block numbers.
    pub block_hi: Be32,
}

/// `journal_block_tag3_t`: a tag in a journal with `JBD2_FEATURE_INCOMPAT_CSUM_V3`.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct Tag3 {
    /// `t_blocknr`: the block of the filesystem that the copy replaces.
    pub block_lo: Be32,
    /// `t_flags`: the `TAG_` bits.
    pub flags: Be32,
    /// `t_blocknr_high`. It counts only in a journal with 64-bit block numbers.
    pub block_hi: Be32,
    /// `t_checksum`: the CRC-32C of the transaction's number and the copy as it is stored.
    pub checksum: Be32,
}

/// `jbd2_journal_revoke_header_t`: the start of a revoke block.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct RevokeHeader {
    /// `r_header`.
    pub header: Header,
    /// `r_count`: how many bytes of the block are in use, this header included.
    pub used_bytes: Be32,
}

/// `commit_header`: the start of a commit block.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct CommitHeader {
    /// `h_magic`, `h_blocktype` and `h_sequence`.
    pub header: Header,
    /// `h_chksum_type`: zero with versions 2 and 3 of checksums.
    pub checksum_type: u8,
    /// `h_chksum_size`: zero with versions 2 and 3 of checksums.
    pub checksum_size: u8,
    /// `h_padding`.
    pub padding: [u8; 2],
    /// `h_chksum`: the first word is the CRC-32C of the commit block.
    pub checksum: [Be32; 8],
    /// `h_commit_sec`: when the transaction was committed, in seconds since 1970.
    pub seconds: Be64,
    /// `h_commit_nsec`: the nanoseconds of that time.
    pub nanoseconds: Be32,
}

assert_layout!(Header, 12);
assert_layout!(Tag, 12);
assert_layout!(Tag3, 16);
assert_layout!(RevokeHeader, 16);
assert_layout!(CommitHeader, 60, checksum = 0x10, seconds = 0x30);

impl Header {
    pub(crate) fn new(block_type: u32, sequence: u32) -> Self {
        Self { magic: MAGIC.into(), block_type: block_type.into(), sequence: sequence.into() }
    }
}

/// `JBD2_CRC32_CHKSUM` and `JBD2_CRC32_CHKSUM_SIZE`.
const TYPE_AND_SIZE: (u8, u8) = (1, 4);
const POLYNOMIAL: u32 = 0x04C1_1DB7;

/// What each value of the register's top byte adds to the rest.
const TABLE: [u32; 256] = {
    let (mut table, mut byte) = ([0; 256], 0u32);
    while byte < 256 {
        let (mut crc, mut bit) = (byte << 24, 0);
        while bit < 8 {
            crc = crc << 1 ^ if crc >> 31 == 1 { POLYNOMIAL } else { 0 };
            bit += 1;
        }
        table[byte as usize] = crc;
        byte += 1;
    }
    table
};

/// A running `crc32_be`, known elsewhere as CRC-32/MPEG-2. It covers the descriptor blocks and the
/// copies of a transaction, and not its revoke blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct TransactionCrc(u32);

impl TransactionCrc {
    pub(crate) const START: Self = Self(!0);

    pub(crate) fn feed(self, bytes: &[u8]) -> Self {
        let step =
            |crc: u32, &byte: &u8| crc << 8 ^ TABLE[usize::from(crc.to_be_bytes()[0] ^ byte)];
        Self(bytes.iter().fold(self.0, step))
    }

    /// Whether a commit block has this checksum, or says that it has none.
    pub(crate) fn matches(self, commit: &CommitHeader) -> bool {
        let stored = ((commit.checksum_type, commit.checksum_size), commit.checksum[0].get());
        stored == (TYPE_AND_SIZE, self.0) || stored == ((0, 0), 0)
    }
}

/// `EXT4_FC_TAG_HEAD`.
const TAG_HEAD: u16 = 9;

/// `ext4_fc_tl` and `ext4_fc_head`: the record that starts the fast commits of a transaction.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct FastCommitHead {
    /// `fc_tag`: [`TAG_HEAD`].
    tag: Le16,
    /// `fc_len`.
    len: Le16,
    /// `fc_features`.
    features: Le32,
    /// `fc_tid`: the transaction that was running.
    sequence: Le32,
}

assert_layout!(FastCommitHead, 12);

impl FastCommitHead {
    /// Whether it starts the fast commits of transaction `sequence`.
    pub(crate) fn starts(&self, sequence: u32) -> bool {
        self.tag == TAG_HEAD && self.sequence == sequence
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn standard_check_value() {
        assert_eq!(TransactionCrc::START.feed(b"1234").feed(b"56789").0, 0x0376_E6E7);
    }
}
