//! The master boot record (MBR), and the extended boot records that have the same form.
//!
//! An extended partition starts a chain of records. Each has one entry for a logical partition,
//! which counts from that record, and one for the next record, which counts from the chain's start.
//!
//! ```text
//! | MBR | primary ... | record | logical | record | logical |
//!                     |<------- extended partition -------->|
//! ```

use super::{Partition, TableEntry};
use crate::DiskProblem;
use crate::block::concat::Writes;
use crate::block::{BlockDevice, BlockDeviceExt};
use crate::util::{Le32, assert_layout, fit};
use std::ops::Range;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

/// `MSDOS_LABEL_MAGIC`.
pub(crate) const MAGIC: &[u8; 2] = b"\x55\xaa";
/// `EFI_PMBR_OSTYPE_EFI_GPT`: the entry only keeps old tools away from a GPT disk.
pub(crate) const PROTECTIVE: u8 = 0xEE;
/// The number of the first logical partition, however many primary ones there are.
pub(super) const FIRST_LOGICAL: u32 = 5;
/// `DOS_EXTENDED_PARTITION`, `WIN98_EXTENDED_PARTITION` and `LINUX_EXTENDED_PARTITION`.
pub(crate) const EXTENDED: [u8; 3] = [0x05, 0x0F, 0x85];
/// The `status` of the partition to boot from.
const ACTIVE: u8 = 0x80;
/// The bytes of a record that follow its boot code.
pub(crate) const TABLE: Range<u64> = 440..512;

/// `legacy_mbr`.
#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct Record {
    /// `boot_code`.
    pub boot_code: [u8; 440],
    /// `unique_mbr_signature`, which starts each `PARTUUID`.
    pub signature: Le32,
    /// `unknown`.
    pub reserved: [u8; 2],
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
    /// The write that puts a record with up to four entries at `offset`. It leaves the boot code out.
    pub(super) fn write(
        offset: u64,
        signature: u32,
        entries: impl IntoIterator<Item = Entry>,
    ) -> (u64, Vec<u8>) {
        let mut record = Self { signature: signature.into(), magic: *MAGIC, ..Self::new_zeroed() };
        record.entries.iter_mut().zip(entries).for_each(|(slot, entry)| *slot = entry);
        (offset + TABLE.start, record.as_bytes()[fit(TABLE.start)..].into())
    }

    /// Whether it can be a table. The first sector of a FAT or NTFS filesystem has the same magic.
    pub(crate) fn is_sound(&self) -> bool {
        self.magic == *MAGIC && self.entries.iter().all(|entry| matches!(entry.status, 0 | ACTIVE))
    }

    /// The entries that are in use, each with its slot.
    pub(crate) fn used(&self) -> impl Iterator<Item = (usize, &Entry)> {
        self.entries.iter().enumerate().filter(|(_, entry)| entry.sectors != 0)
    }
}

impl Entry {
    /// The entry for these sectors of the disk, which counts from the sector `origin`. Both its
    /// numbers must fit in 32 bits.
    pub(super) fn new(kind: u8, bootable: bool, sectors: Range<u64>, origin: u64) -> Self {
        Self {
            status: if bootable { ACTIVE } else { 0 },
            first_chs: chs(sectors.start),
            kind,
            last_chs: chs(sectors.end - 1),
            first_sector: Le32::new(fit(sectors.start - origin)),
            sectors: Le32::new(fit(sectors.end - sectors.start)),
        }
    }

    /// The only entry before a GPT, on a disk of this many sectors.
    pub(super) fn protective(sectors: u64) -> Self {
        Self { last_chs: [0xFF; 3], ..Self::new(PROTECTIVE, false, 1..sectors.min(1 << 32), 0) }
    }

    /// Whether it leads to a further record.
    fn is_extended(&self) -> bool {
        EXTENDED.contains(&self.kind)
    }
}

/// The address of a sector by cylinder, head and sector, with the usual 255 heads of 63 sectors.
/// Past the last cylinder it is the greatest address.
fn chs(sector: u64) -> [u8; 3] {
    const HEADS: u64 = 255;
    const PER_TRACK: u64 = 63;
    let sector = sector.min(1024 * HEADS * PER_TRACK - 1);
    let (track, within) = (sector / PER_TRACK, sector % PER_TRACK + 1);
    let (cylinder, head) = (track / HEADS, track % HEADS);
    [head, cylinder >> 8 << 6 | within, cylinder & 0xFF].map(fit)
}

/// Whether a disk that starts with `head` has an MBR that lists an extended partition.
pub(crate) fn has_extended(head: &[u8]) -> bool {
    Record::read_from_prefix(head).is_ok_and(|(mbr, _)| mbr.used().any(|(_, it)| it.is_extended()))
}

/// The most extended boot records that are followed. Linux gives a disk 256 partitions.
const MAX_CHAIN: usize = 256;

/// The MBR and the chain of extended boot records.
#[derive(Clone)]
pub(crate) struct Mbr {
    sector: u64,
    /// Each record with its offset, starting with the MBR itself.
    records: Vec<(u64, Record)>,
    /// Whether the chain ends as it should, and not in a circle or outside the disk.
    pub intact: bool,
}

impl Mbr {
    pub(crate) fn read(disk: &dyn BlockDevice, sector: u64) -> Option<Self> {
        let first = disk.structure_at(0).filter(Record::is_sound)?;
        let mut table = Self { sector, records: vec![(0, first)], intact: true };
        while let Some(at) = table.next_record() {
            let is_new = table.records.iter().all(|&(seen, _)| seen != at);
            match disk.structure_at::<Record>(at) {
                Some(record) if is_new && table.records.len() <= MAX_CHAIN => {
                    // An extended partition that has never held a logical one may have no record.
                    if !record.is_sound() {
                        table.intact = table.records.len() == 1;
                        break;
                    }
                    table.records.push((at, record));
                }
                _ => {
                    table.intact = false;
                    break;
                }
            }
        }
        Some(table)
    }

    fn next_record(&self) -> Option<u64> {
        let index = self.records.len() - 1;
        let (_, link) = self.records[index].1.used().find(|(_, entry)| entry.is_extended())?;
        Some(self.range_of(index, link).start)
    }

    /// The bytes that an entry of the record with this index stands for.
    fn range_of(&self, index: usize, entry: &Entry) -> Range<u64> {
        let origin = if entry.is_extended() { index.min(1) } else { index };
        let start = self.records[origin].0 + u64::from(entry.first_sector) * self.sector;
        start..start + u64::from(entry.sectors) * self.sector
    }

    pub(crate) fn sector(&self) -> u64 {
        self.sector
    }

    /// `unique_mbr_signature`.
    pub(crate) fn signature(&self) -> u32 {
        self.records[0].1.signature.get()
    }

    /// Whether it repeats some partitions of a GPT.
    pub(crate) fn is_hybrid(&self) -> bool {
        self.is_protective() && self.records[0].1.used().any(|(_, it)| it.kind != PROTECTIVE)
    }

    /// The partitions that it repeats from a GPT.
    pub(super) fn hybrid_ranges(&self) -> impl Iterator<Item = Range<u64>> {
        let entries = self.records[0].1.used().filter(|(_, entry)| entry.kind != PROTECTIVE);
        entries.map(|(_, entry)| self.range_of(0, entry))
    }

    /// What it says of the partition that starts at this byte.
    pub(crate) fn entry_at(&self, start: u64) -> Option<TableEntry> {
        let entry = self.records.iter().enumerate().find_map(|(index, (_, record))| {
            let mut entries = record.used().map(|(_, entry)| entry);
            entries.find(|it| !it.is_extended() && self.range_of(index, it).start == start)
        })?;
        let (mbr_type, bootable) = (Some(entry.kind), entry.status == ACTIVE);
        Some(TableEntry { mbr_type, bootable, ..TableEntry::default() })
    }

    /// Whether it only guards a GPT, or is a hybrid that repeats some partitions of one.
    pub(crate) fn is_protective(&self) -> bool {
        self.records[0].1.entries.iter().any(|entry| entry.kind == PROTECTIVE)
    }

    /// Whether it has no entries, as the first sector of a FAT filesystem has none.
    pub(crate) fn is_blank(&self) -> bool {
        self.records[0].1.used().all(|(_, entry)| entry.first_sector == 0)
    }

    /// An extended partition is left out, since it only holds others.
    pub(crate) fn partitions(&self, disk: &dyn BlockDevice) -> Vec<Partition> {
        let (mut partitions, mut logical) = (Vec::new(), FIRST_LOGICAL..);
        for (index, (_, record)) in self.records.iter().enumerate() {
            for (slot, entry) in record.used().filter(|(_, entry)| !entry.is_extended()) {
                let number = if index == 0 { (1..).nth(slot) } else { logical.next() };
                let (number, range) = (number.unwrap_or_default(), self.range_of(index, entry));
                partitions.push(Partition::probe(disk, number, String::new(), range));
            }
        }
        partitions
    }

    pub(crate) fn records(&self) -> impl Iterator<Item = Range<u64>> {
        self.records.iter().map(|&(at, _)| at..at + self.sector)
    }

    /// The records that change when a disk of `old_len` bytes gets `new_len`, and the partition at the
    /// given range gets a new end. An extended partition that reached further follows the disk's end.
    pub(crate) fn resized(
        &self,
        partition: Option<(&Range<u64>, u64)>,
        [old_len, new_len]: [u64; 2],
    ) -> Result<Writes, DiskProblem> {
        let mut writes = Writes::new();
        for (index, (at, record)) in self.records.iter().enumerate() {
            let mut changed = record.clone();
            for (slot, entry) in record.used() {
                let (range, new) = (self.range_of(index, entry), &mut changed.entries[slot]);
                let held =
                    partition.filter(|(old, _)| range.start <= old.start && old.end <= range.end);
                // The protective entry of a hybrid MBR ends before the partitions.
                if entry.kind == PROTECTIVE && (held.is_some() || record.used().count() == 1) {
                    let sectors = new_len.saturating_sub(range.start) / self.sector;
                    new.sectors = u32::try_from(sectors).unwrap_or(u32::MAX).into();
                } else if let Some((old, new_end)) = held {
                    let moved = range.end.saturating_add(new_len).saturating_sub(old_len);
                    let end = if range.end == old.end { new_end } else { moved.min(new_len) };
                    let end = end.max(new_end) / self.sector;
                    let sectors = u32::try_from(end - range.start / self.sector);
                    let too_long = DiskProblem::FixedSize("an MBR counts sectors in 32 bits");
                    new.sectors = sectors.map_err(|_| too_long)?.into();
                    new.last_chs = chs(end - 1);
                }
            }
            if changed.as_bytes() != record.as_bytes() {
                writes.push((*at, changed.as_bytes().into()));
            }
        }
        Ok(writes)
    }
}
