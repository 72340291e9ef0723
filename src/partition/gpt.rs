//! The GUID partition table (GPT). A copy of the header and the entries ends the disk.
//!
//! ```text
//! | protective MBR | Header | Entry ... | partitions ... | Entry ... | Header |
//! sector 0         1        2                                        last
//! ```

use super::{Changes, Partition, TableEntry};
use crate::block::BlockDevice;
use crate::block::concat::Writes;
use crate::util::{Le16, Le32, Le64, assert_layout, fit, padded, put, zero_extended};
use std::mem::offset_of;
use std::ops::Range;
use uuid::Uuid;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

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
    pub name: [Le16; MAX_NAME],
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

/// The most bytes of entries that are read. Nearly every table has 16 KiB.
const MAX_ENTRY_BYTES: u64 = 1 << 20;

/// One copy of the table.
#[derive(Clone)]
pub(crate) struct Gpt {
    sector: u64,
    header: Header,
    /// The whole sector of the header.
    stored: Vec<u8>,
    entries: Vec<u8>,
    /// Whether both of its checksums are right.
    pub intact: bool,
}

impl Gpt {
    /// The first copy if it is intact, or else the backup if that is, or else the first as it is.
    pub(crate) fn read(disk: &dyn BlockDevice, len: u64, sector: u64) -> Option<Self> {
        let first = Self::read_copy(disk, sector, 1);
        if first.as_ref().is_some_and(|first| first.intact) {
            return first;
        }
        let stated = first.as_ref().map(|first| first.header.other_sector.get());
        let places = stated.into_iter().chain((len / sector).checked_sub(1));
        places.filter_map(|at| Self::read_copy(disk, sector, at)).find(|copy| copy.intact).or(first)
    }

    fn read_copy(disk: &dyn BlockDevice, sector: u64, at: u64) -> Option<Self> {
        let mut stored = vec![0; fit(sector)];
        disk.read_at(at.checked_mul(sector)?, &mut stored).ok()?;
        let header: Header = zero_extended(&stored);
        if header.magic != *MAGIC {
            return None;
        }
        let entries = Self::read_entries(disk, sector, &header);
        let covered = stored.get(..fit(header.own_size.get()));
        let intact = header.own_sector == at
            && entries.as_ref().is_some_and(|all| header.entries_checksum == checksum(all))
            && covered.filter(|covered| covered.len() >= size_of::<Header>()).is_some_and(
                |found| {
                    let mut expected = found.to_vec();
                    set_checksum(&mut expected);
                    expected == found
                },
            );
        Some(Self { sector, header, stored, entries: entries.unwrap_or_default(), intact })
    }

    fn read_entries(disk: &dyn BlockDevice, sector: u64, header: &Header) -> Option<Vec<u8>> {
        let each = u64::from(header.entry_size);
        let len = u64::from(header.entries) * each;
        if each < size_of::<Entry>() as u64 || len > MAX_ENTRY_BYTES {
            return None;
        }
        let mut entries = vec![0; fit(len)];
        disk.read_at(header.entries_sector.get().checked_mul(sector)?, &mut entries).ok()?;
        Some(entries)
    }

    /// The first copy and the backup of this table, where they are intact.
    pub(super) fn both_copies(&self, disk: &dyn BlockDevice) -> [Option<Self>; 2] {
        let is_backup = |at: &u64| *at > 1;
        [Some(1), Some(self.backup_sector()).filter(is_backup)]
            .map(|at| Self::read_copy(disk, self.sector, at?).filter(|copy| copy.intact))
    }

    /// Whether the other copy says the same as this one, and points back to it.
    pub(super) fn agrees_with(&self, other: &Self) -> bool {
        let Header { own_sector, other_sector, entries_sector, checksum, .. } = self.header;
        let mirrored =
            Header { own_sector, other_sector, entries_sector, checksum, ..other.header };
        mirrored.as_bytes() == self.header.as_bytes()
            && other.header.other_sector == own_sector
            && other.entries == self.entries
    }

    /// The bytes of this copy's header, and those of its entries.
    pub(super) fn places(&self) -> [Range<u64>; 2] {
        let (own, entries) = (self.header.own_sector, self.start_of(self.header.entries_sector));
        [self.start_of(own)..self.end_of(own), entries..entries + self.entries.len() as u64]
    }

    pub(crate) fn sector(&self) -> u64 {
        self.sector
    }

    fn entry_size(&self) -> usize {
        size_of::<Entry>().max(fit(self.header.entry_size.get()))
    }

    fn start_of(&self, sector: impl Into<u64>) -> u64 {
        sector.into().saturating_mul(self.sector)
    }

    fn end_of(&self, sector: impl Into<u64>) -> u64 {
        self.start_of(sector).saturating_add(self.sector)
    }

    fn backup_sector(&self) -> u64 {
        self.header.own_sector.get().max(self.header.other_sector.get())
    }

    pub(crate) fn partitions(&self, disk: &dyn BlockDevice) -> Vec<Partition> {
        let entries = self.entries.chunks_exact(self.entry_size()).map(zero_extended::<Entry>);
        let used = (1..).zip(entries).filter(|(_, entry)| entry.type_guid != [0; 16]);
        let partitions = used.map(|(number, entry)| {
            let range = self.start_of(entry.first_sector)..self.end_of(entry.last_sector);
            Partition::probe(disk, number, entry.name(), range)
        });
        partitions.collect()
    }

    fn entry(&self, number: u32) -> Option<Entry> {
        let index = usize::try_from(number.checked_sub(1)?).ok()?;
        self.entries.chunks_exact(self.entry_size()).nth(index).map(zero_extended)
    }

    pub(crate) fn guid_of(&self, number: u32) -> Option<Uuid> {
        self.entry(number).map(|entry| Uuid::from_bytes_le(entry.guid))
    }

    /// What the table says of a partition, besides its name and place.
    pub(crate) fn entry_of(&self, number: u32) -> Option<TableEntry> {
        self.entry(number).map(|entry| TableEntry {
            type_guid: Uuid::from_bytes_le(entry.type_guid),
            uuid: Some(Uuid::from_bytes_le(entry.guid)),
            attributes: entry.attributes.get(),
            mbr_type: None,
            bootable: entry.attributes.get() & BOOTABLE != 0,
        })
    }

    pub(crate) fn disk_guid(&self) -> Uuid {
        Uuid::from_bytes_le(self.header.disk_guid)
    }

    /// Whether this is the first copy, and has room for a backup after it.
    pub(crate) fn can_be_rewritten(&self) -> bool {
        self.intact && self.header.own_sector == 1 && self.backup_sector() > self.entry_sectors()
    }

    /// The entries and the header of the first copy, and then those of the backup. The table must
    /// be one that [can be rewritten](Self::can_be_rewritten).
    pub(crate) fn rewritten(&self, changes: &Changes) -> Writes {
        let (mut header, mut entries) = (self.header.clone(), self.entries.clone());
        let mut change = |number: u32, how: &dyn Fn(Entry) -> Entry| {
            let slot = &mut entries[fit::<usize, _>(number - 1) * self.entry_size()..];
            put(slot, 0, &how(zero_extended(slot)));
        };
        if let Some((number, end)) = changes.end {
            change(number, &|old| Entry { last_sector: (end / self.sector - 1).into(), ..old });
        }
        for (number, guid) in &changes.guids {
            change(*number, &|old| Entry { guid: guid.to_bytes_le(), ..old });
        }
        if let Some(len) = changes.disk_len {
            header.other_sector = (len / self.sector - 1).into();
            header.last_usable_sector = header.other_sector - self.entry_sectors() - 1;
        }
        self.copies(header, &entries)
    }

    /// Where the header says that the backup is. That may lie past the end of the disk.
    pub(crate) fn backup(&self) -> Range<u64> {
        let last = self.backup_sector();
        self.start_of(last.saturating_sub(self.entry_sectors()))..self.end_of(last)
    }

    pub(crate) fn backup_len(&self) -> u64 {
        (self.entry_sectors() + 1) * self.sector
    }

    fn entry_sectors(&self) -> u64 {
        (self.entries.len() as u64).div_ceil(self.sector)
    }

    /// The first copy, which has this header, and its backup.
    fn copies(&self, mut header: Header, entries: &[u8]) -> Writes {
        header.entries_checksum = checksum(entries).into();
        let backup = Header {
            own_sector: header.other_sector,
            other_sector: header.own_sector,
            entries_sector: header.other_sector - self.entry_sectors(),
            ..header.clone()
        };
        let mut writes = Writes::new();
        for copy in [header, backup] {
            let mut stored = self.stored.clone();
            put(&mut stored, 0, &copy);
            set_checksum(&mut stored[..fit(copy.own_size.get())]);
            writes.push((self.start_of(copy.entries_sector), entries.into()));
            writes.push((self.start_of(copy.own_sector), stored));
        }
        writes
    }

    /// The ranges that the two copies occupy.
    pub(crate) fn records(&self) -> [Range<u64>; 2] {
        [
            0..self.start_of(self.header.first_usable_sector),
            self.end_of(self.header.last_usable_sector)..self.end_of(self.backup_sector()),
        ]
    }
}

/// How many entries a new table has, and their length in bytes.
pub(crate) const ENTRIES: u32 = 128;
pub(super) const ENTRY_BYTES: u64 = ENTRIES as u64 * size_of::<Entry>() as u64;
/// The longest name of a partition, in units of UTF-16.
pub(crate) const MAX_NAME: usize = 36;
/// The attribute of a partition that a BIOS may boot from.
pub(crate) const BOOTABLE: u64 = 1 << 2;
/// The attribute by which systemd mounts a discoverable partition read-only.
pub(crate) const READ_ONLY: u64 = 1 << 60;

/// The GUIDs that the Discoverable Partitions Specification gives a partition and that of its tree.
pub(crate) fn halves_of(root_hash: &[u8]) -> [Uuid; 2] {
    [&root_hash[..16], &root_hash[root_hash.len() - 16..]]
        .map(|half| Uuid::from_bytes(padded(half)))
}

/// Both copies of a new table, for a disk of `size` bytes. The first has its entries at `entries_at`.
pub(super) fn new_copies<'a>(
    [size, sector, entries_at]: [u64; 3],
    disk_guid: Uuid,
    partitions: impl Iterator<Item = (&'a str, &'a Range<u64>, &'a TableEntry)>,
) -> Writes {
    let mut entries = vec![0; fit(ENTRY_BYTES)];
    for (index, (text, range, said)) in partitions.enumerate() {
        let mut name = [Le16::ZERO; MAX_NAME];
        name.iter_mut().zip(text.encode_utf16()).for_each(|(to, unit)| to.set(unit));
        let entry = Entry {
            type_guid: said.type_guid.to_bytes_le(),
            guid: said.uuid.unwrap_or_default().to_bytes_le(),
            first_sector: (range.start / sector).into(),
            last_sector: (range.end / sector - 1).into(),
            attributes: said.attributes.into(),
            name,
        };
        put(&mut entries, index * size_of::<Entry>(), &entry);
    }
    let last = size / sector - 1;
    let header = Header {
        magic: *MAGIC,
        revision: (1 << 16).into(),
        own_size: Le32::new(fit(size_of::<Header>())),
        own_sector: 1.into(),
        other_sector: last.into(),
        first_usable_sector: ((entries_at + ENTRY_BYTES) / sector).into(),
        last_usable_sector: (last - ENTRY_BYTES / sector - 1).into(),
        disk_guid: disk_guid.to_bytes_le(),
        entries_sector: (entries_at / sector).into(),
        entries: ENTRIES.into(),
        entry_size: Le32::new(fit(size_of::<Entry>())),
        ..Header::new_zeroed()
    };
    let gpt = Gpt { sector, header, stored: vec![0; fit(sector)], entries, intact: true };
    gpt.copies(gpt.header.clone(), &gpt.entries)
}
