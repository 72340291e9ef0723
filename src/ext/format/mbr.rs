//! The master boot record (MBR), and the extended boot records that have the same form.
//!
//! An extended partition starts a chain of records. Each has one entry for a logical partition,
//! which counts from that record, and one for the next record, which counts from the chain's start.
//!
//! ```text
//! | MBR | primary ... | record | logical | record | logical |
//!                     |<------- extended partition -------->|
//! ```

use crate::util::bytes::{Le32, assert_layout};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// `MSDOS_LABEL_MAGIC`.
pub(crate) const MAGIC: &[u8; 2] = b"\x55\xaa";
/// `EFI_PMBR_OSTYPE_EFI_GPT`: the entry only keeps old tools away from a GPT disk.
pub(crate) const PROTECTIVE: u8 = 0xEE;
/// The number of the first logical partition, however many primary ones there are.
pub(crate) const FIRST_LOGICAL: u32 = 5;
/// `DOS_EXTENDED_PARTITION`, `WIN98_EXTENDED_PARTITION` and `LINUX_EXTENDED_PARTITION`.
const EXTENDED: [u8; 3] = [0x05, 0x0F, 0x85];

/// `legacy_mbr`.
#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct Record {
    /// `boot_code`, `unique_mbr_signature` and `unknown`.
    pub boot_code: [u8; 446],
    /// `partition_record`.
    pub entries: [Entry; 4],
    /// `signature`: [`MAGIC`].
    pub magic: [u8; 2],
}

/// `msdos_partition`.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct Entry {
    /// `boot_ind`: 0x80 to boot from, or else 0.
    pub status: u8,
    /// `head`, `sector` and `cyl`.
    pub first_chs: [u8; 3],
    /// `sys_ind`.
    pub kind: u8,
    /// `end_head`, `end_sector` and `end_cyl`.
    pub last_chs: [u8; 3],
    /// `start_sect`.
    pub first_sector: Le32,
    /// `nr_sects`. It is zero in an unused entry.
    pub sectors: Le32,
}

assert_layout!(Record, 512);

impl Record {
    /// Whether it can be a table. The first sector of a FAT or NTFS filesystem has the same magic.
    pub(crate) fn is_sound(&self) -> bool {
        self.magic == *MAGIC && self.entries.iter().all(|entry| matches!(entry.status, 0 | 0x80))
    }

    /// The entries that are in use, each with its slot.
    pub(crate) fn used(&self) -> impl Iterator<Item = (usize, &Entry)> {
        self.entries.iter().enumerate().filter(|(_, entry)| entry.sectors != 0)
    }
}

impl Entry {
    /// Whether it leads to a further record.
    pub(crate) fn is_extended(&self) -> bool {
        EXTENDED.contains(&self.kind)
    }
}

/// The address of a sector by cylinder, head and sector, with the usual 255 heads of 63 sectors.
/// Past the last cylinder it is the greatest address.
pub(crate) fn chs(sector: u64) -> [u8; 3] {
    const HEADS: u64 = 255;
    const PER_TRACK: u64 = 63;
    let sector = sector.min(1024 * HEADS * PER_TRACK - 1);
    let (track, within) = (sector / PER_TRACK, sector % PER_TRACK + 1);
    let (cylinder, head) = (track / HEADS, track % HEADS);
    [head, cylinder >> 8 << 6 | within, cylinder & 0xFF].map(crate::util::num::fit)
}
