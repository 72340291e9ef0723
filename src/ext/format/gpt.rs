//! The GUID partition table (GPT). A copy of the header and the entries ends the disk.
//!
//! ```text
//! | protective MBR | Header | Entry ... | partitions ... | Entry ... | Header |
//! sector 0         1        2                                        last
//! ```

use crate::util::bytes::{Le16, Le32, Le64, assert_layout, put};
use std::mem::offset_of;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// `GPT_HEADER_SIGNATURE`.
pub(crate) const MAGIC: &[u8; 8] = b"EFI PART";

/// `gpt_header`.
#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct Header {
    /// `signature`: [`MAGIC`].
    pub magic: [u8; 8],
    /// `revision`.
    pub revision: Le32,
    /// `header_size`: how many bytes of the sector the checksum covers.
    pub own_size: Le32,
    /// `header_crc32`.
    pub checksum: Le32,
    /// `reserved1`.
    pub reserved: Le32,
    /// `my_lba`.
    pub own_sector: Le64,
    /// `alternate_lba`: where the other copy of the header is.
    pub other_sector: Le64,
    /// `first_usable_lba`.
    pub first_usable_sector: Le64,
    /// `last_usable_lba`.
    pub last_usable_sector: Le64,
    /// `disk_guid`.
    pub disk_guid: [u8; 16],
    /// `partition_entry_lba`.
    pub entries_sector: Le64,
    /// `num_partition_entries`, the unused ones included.
    pub entries: Le32,
    /// `sizeof_partition_entry`.
    pub entry_size: Le32,
    /// `partition_entry_array_crc32`.
    pub entries_checksum: Le32,
}

/// `gpt_entry`.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct Entry {
    /// `partition_type_guid`. It is zero in an unused entry.
    pub type_guid: [u8; 16],
    /// `unique_partition_guid`.
    pub guid: [u8; 16],
    /// `starting_lba`.
    pub first_sector: Le64,
    /// `ending_lba`: the last sector of the partition, not the one after it.
    pub last_sector: Le64,
    /// `attributes`.
    pub attributes: Le64,
    /// `partition_name`, in UTF-16 and padded with zeros.
    pub name: [Le16; 36],
}

assert_layout!(Header, 92, entries_sector = 72);
assert_layout!(Entry, 128, name = 56);

impl Entry {
    pub(crate) fn name(&self) -> String {
        let units = self.name.iter().map(|unit| unit.get()).take_while(|&unit| unit != 0);
        String::from_utf16_lossy(&units.collect::<Vec<_>>())
    }
}

/// The CRC-32 of zlib, which both of a header's checksums use.
pub(crate) fn checksum(bytes: &[u8]) -> u32 {
    crc32fast::hash(bytes)
}

/// Stores `header_crc32` in the first `header_size` bytes of a header's sector.
pub(crate) fn set_checksum(header: &mut [u8]) {
    put(header, offset_of!(Header, checksum), &Le32::ZERO);
    let checksum = Le32::new(checksum(header));
    put(header, offset_of!(Header, checksum), &checksum);
}
