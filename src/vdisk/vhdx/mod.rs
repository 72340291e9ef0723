//! Microsoft's VHDX, with the names of the specification MS-VHDX in the comments.
//!
//! ```text
//! | identifier, 2 headers, 2 region tables | log | metadata | block allocation table | blocks |
//! ```
//!
//! Every part after the first starts on a whole MiB, and they may stand in any order.

mod read;
mod write;

pub(crate) use read::Unpacked;
pub(super) use write::pack;

use crate::util::{Le16, Le32, Le64, assert_layout};
use uuid::{Uuid, uuid};
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub(super) const MAGIC: &[u8; 8] = b"vhdxfile";
pub(super) const MAX_SIZE: u64 = 64 << 40;
const MIB: u64 = 1 << 20;
const BLOCK_SIZES: std::ops::RangeInclusive<u64> = MIB..=256 * MIB;

const HEADERS: [u64; 2] = [64 << 10, 128 << 10];
const HEADER_LEN: usize = 4 << 10;
const REGION_TABLES: [u64; 2] = [192 << 10, 256 << 10];
/// The length of a region table, and of the table that starts the metadata.
const TABLE_LEN: usize = 64 << 10;

/// A GUID as it is stored, with its first three fields in little-endian order.
type Guid = [u8; 16];

const fn guid(id: Uuid) -> Guid {
    id.to_bytes_le()
}

const BAT_REGION: Guid = guid(uuid!("2DC27766-F623-4200-9D64-115E9BFD4A08"));
const METADATA_REGION: Guid = guid(uuid!("8B7CA206-4790-4B9A-B8FE-575F050F886E"));

/// The length of a block, and then flags.
const FILE_PARAMETERS: Guid = guid(uuid!("CAA16737-FA36-4D43-B3B6-33F0AA44E76B"));
const DISK_SIZE: Guid = guid(uuid!("2FA54224-CD1B-4876-B211-5DBED83BF4B8"));
const DISK_ID: Guid = guid(uuid!("BECA12AB-B2E6-4523-93EF-C309E000C746"));
const LOGICAL_SECTOR: Guid = guid(uuid!("8141BF1D-A96F-4709-BA47-F233A8FAAB5F"));
const PHYSICAL_SECTOR: Guid = guid(uuid!("CDA348C7-445D-4471-9CC9-E9885251C556"));

/// `LeaveBlockAllocated`, which marks the fixed kind.
const IS_FIXED: u32 = 1;
const HAS_PARENT: u32 = 2;

/// The states in the low bits of an entry of the block allocation table. Its high bits are the offset.
const STATE: u64 = 7;
const ZERO: u64 = 2;
const UNMAPPED: u64 = 3;
const PRESENT: u64 = 6;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    signature: [u8; 4],
    checksum: Le32,
    /// The header with the greater number is the one that counts.
    sequence: Le64,
    file_write_guid: Guid,
    /// A differencing disk knows by this that its parent has not changed.
    data_write_guid: Guid,
    /// Only the entries of the log that have this GUID count. It is zeros if none do.
    log_guid: Guid,
    log_version: Le16,
    version: Le16,
    log_len: Le32,
    log_offset: Le64,
}
assert_layout!(Header, 80, log_guid = 48, log_offset = 72);

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RegionTable {
    signature: [u8; 4],
    checksum: Le32,
    count: Le32,
    reserved: Le32,
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Region {
    guid: Guid,
    offset: Le64,
    len: Le32,
    /// Bit 0 says that a reader must know it.
    required: Le32,
}
assert_layout!(Region, 32, len = 24);

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct MetadataTable {
    signature: [u8; 8],
    reserved: Le16,
    count: Le16,
    unused: [u8; 20],
}
assert_layout!(MetadataTable, 32, count = 10);

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Item {
    guid: Guid,
    /// It counts from the start of the metadata.
    offset: Le32,
    len: Le32,
    flags: Le32,
    reserved: Le32,
}
assert_layout!(Item, 32, flags = 24);

impl Item {
    const IS_USERS: u32 = 1;
    /// It is about the disk, and not about the file.
    const OF_DISK: u32 = 2;
    const REQUIRED: u32 = 4;
}

/// The checksum of a header or a region table, whose own field counts as zeros.
fn checksum(bytes: &[u8]) -> Le32 {
    let parts = [&bytes[..4], &[0; 4], &bytes[8..]];
    parts.into_iter().fold(0, crc32c::crc32c_append).into()
}

/// What decides the entries of the block allocation table.
#[derive(Clone, Copy)]
struct Shape {
    size: u64,
    block: u64,
    sector: u64,
}

impl Shape {
    fn blocks(self) -> u64 {
        self.size.div_ceil(self.block)
    }

    /// After this many blocks' entries comes one for a bitmap, which only a differencing disk uses.
    fn chunk(self) -> u64 {
        (self.sector << 23) / self.block
    }

    fn entry_of(self, block: u64) -> u64 {
        block + block / self.chunk()
    }

    fn entries(self) -> u64 {
        self.blocks().checked_sub(1).map_or(0, |last| self.entry_of(last) + 1)
    }
}
