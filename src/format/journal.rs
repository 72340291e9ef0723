//! The journal's blocks. Unlike the rest of the format, the journal is big-endian.

use super::{Be32, assert_layout};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

pub const MAGIC: u32 = 0xC03B_3998;
pub const DESCRIPTOR: u32 = 1;
pub const COMMIT: u32 = 2;
pub const SUPERBLOCK_V2: u32 = 4;
pub const REVOKE: u32 = 5;

pub const FEATURE_REVOKE: u32 = 0x1;
pub const FEATURE_64BIT: u32 = 0x2;
pub const FEATURE_CHECKSUM_V2: u32 = 0x8;
pub const FEATURE_CHECKSUM_V3: u32 = 0x10;
pub const CHECKSUM_CRC32C: u8 = 4;

/// The logged block started with the magic number, and is stored with zeros there.
pub const TAG_ESCAPED: u32 = 0x1;
/// No UUID follows the tag.
pub const TAG_SAME_UUID: u32 = 0x2;
pub const TAG_LAST: u32 = 0x8;
/// Where a commit block keeps its checksum.
pub const COMMIT_CHECKSUM_OFFSET: usize = 16;

/// Where the list of a revoke block starts: after the header, and the count of bytes in use.
pub const REVOKE_LIST_OFFSET: usize = 16;

/// The kernel refuses a shorter log.
pub const MIN_BLOCKS: u64 = 1024;
/// The longest journal that e2fsprogs makes.
pub const MAX_BLOCKS: u64 = 10_240_000;
/// `fast_commit` adds one block for this many of the log.
pub const FAST_COMMIT_RATIO: u64 = 64;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Superblock {
    pub magic: Be32,
    pub block_type: Be32,
    pub header_sequence: Be32,
    pub block_size: Be32,
    pub blocks: Be32,
    pub first_log_block: Be32,
    pub sequence: Be32,
    /// Where replay starts; zero when there is nothing to replay.
    pub start: Be32,
    pub errno: Be32,
    pub feature_compat: Be32,
    pub feature_incompat: Be32,
    pub feature_ro_compat: Be32,
    pub uuid: [u8; 16],
    pub user_count: Be32,
    pub unused: [u8; 12],
    pub checksum_type: u8,
    pub padding: [u8; 3],
    pub fast_commit_blocks: Be32,
    pub reserved: [u8; 164],
    pub checksum: Be32,
    /// The filesystems that use an external journal.
    pub users: [[u8; 16]; 48],
}

assert_layout!(Superblock, 1024, uuid = 0x30, fast_commit_blocks = 0x54, users = 0x100);
