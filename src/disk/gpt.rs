//! Reads a GPT, and rewrites it for a last partition of another size or for new GUIDs.

use super::{Partition, Writes};
use crate::ext::format::gpt::{self, Entry, Header};
use crate::util::bytes::{put, zero_extended};
use crate::util::num::fit;
use crate::{DiskProblem, ReadAt};
use std::ops::Range;
use uuid::Uuid;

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
    pub(crate) fn read(disk: &dyn ReadAt, len: u64, sector: u64) -> Option<Self> {
        let first = Self::read_copy(disk, sector, 1);
        if first.as_ref().is_some_and(|first| first.intact) {
            return first;
        }
        let stated = first.as_ref().map(|first| first.header.other_sector.get());
        let places = stated.into_iter().chain((len / sector).checked_sub(1));
        places.filter_map(|at| Self::read_copy(disk, sector, at)).find(|copy| copy.intact).or(first)
    }

    fn read_copy(disk: &dyn ReadAt, sector: u64, at: u64) -> Option<Self> {
        let mut stored = vec![0; fit(sector)];
        disk.read_exact_at(&mut stored, at.checked_mul(sector)?).ok()?;
        let header: Header = zero_extended(&stored);
        if header.magic != *gpt::MAGIC {
            return None;
        }
        let entries = Self::read_entries(disk, sector, &header);
        let covered = stored.get(..fit(header.own_size.get()));
        let intact = header.own_sector == at
            && entries.as_ref().is_some_and(|all| header.entries_checksum == gpt::checksum(all))
            && covered.filter(|covered| covered.len() >= size_of::<Header>()).is_some_and(
                |found| {
                    let mut expected = found.to_vec();
                    gpt::set_checksum(&mut expected);
                    expected == found
                },
            );
        Some(Self { sector, header, stored, entries: entries.unwrap_or_default(), intact })
    }

    fn read_entries(disk: &dyn ReadAt, sector: u64, header: &Header) -> Option<Vec<u8>> {
        let each = u64::from(header.entry_size);
        let len = u64::from(header.entries) * each;
        if each < size_of::<Entry>() as u64 || len > MAX_ENTRY_BYTES {
            return None;
        }
        let mut entries = vec![0; fit(len)];
        disk.read_exact_at(&mut entries, header.entries_sector.get().checked_mul(sector)?).ok()?;
        Some(entries)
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

    pub(crate) fn partitions(&self, disk: &dyn ReadAt) -> Vec<Partition> {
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

    pub(crate) fn disk_guid(&self) -> Uuid {
        Uuid::from_bytes_le(self.header.disk_guid)
    }

    /// Both copies, with new GUIDs for two partitions.
    pub(crate) fn with_guids(
        &self,
        numbers: [u32; 2],
        guids: [Uuid; 2],
    ) -> Result<Writes, DiskProblem> {
        if self.header.own_sector != 1 || self.backup_sector() <= self.entry_sectors() {
            return Err(DiskProblem::Damaged("the first copy of its GPT"));
        }
        let mut entries = self.entries.clone();
        for (number, guid) in numbers.into_iter().zip(guids) {
            let slot = &mut entries[fit::<usize, _>(number - 1) * self.entry_size()..];
            put(slot, 0, &Entry { guid: guid.to_bytes_le(), ..zero_extended(slot) });
        }
        Ok(self.copies(self.header.clone(), &entries))
    }

    fn entry_sectors(&self) -> u64 {
        (self.entries.len() as u64).div_ceil(self.sector)
    }

    /// The first copy, which has this header, and its backup.
    fn copies(&self, mut header: Header, entries: &[u8]) -> Writes {
        header.entries_checksum = gpt::checksum(entries).into();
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
            gpt::set_checksum(&mut stored[..fit(copy.own_size.get())]);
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

    /// Both copies for a disk of `new_len` bytes in place of `old_len`, in which partition `number`
    /// ends at `new_end` in place of `old_end`. What followed the partition has moved with its end.
    pub(crate) fn resized(
        &self,
        number: u32,
        [old_end, new_end]: [u64; 2],
        [old_len, new_len]: [u64; 2],
    ) -> Result<Writes, DiskProblem> {
        let [_, old_backup] = self.records();
        let entry_sectors = self.entry_sectors();
        let backup_len = (entry_sectors + 1) * self.sector;
        if self.header.own_sector != 1 {
            return Err(DiskProblem::FixedSize("the first copy of the GPT is damaged"));
        } else if old_len - old_end < backup_len {
            return Err(DiskProblem::FixedSize("the disk ends before the backup of its GPT"));
        }
        let (mut header, mut entries) = (self.header.clone(), self.entries.clone());
        let slot = &mut entries[fit::<usize, _>(number - 1) * self.entry_size()..];
        let entry =
            Entry { last_sector: (new_end / self.sector - 1).into(), ..zero_extended(slot) };
        put(slot, 0, &entry);

        // The backup goes to the very end, even if the disk had been lengthened behind it.
        let last = new_len / self.sector - 1;
        header.other_sector = last.into();
        header.last_usable_sector = (last - entry_sectors - 1).into();
        let mut writes = Writes::new();
        if (old_end + backup_len..=old_len).contains(&old_backup.end) {
            writes
                .push((old_backup.end - backup_len - old_end + new_end, vec![0; fit(backup_len)]));
        }
        writes.extend(self.copies(header, &entries));
        Ok(writes)
    }
}
