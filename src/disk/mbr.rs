//! Reads an MBR with its logical partitions, and rewrites it for a last partition of another size.

use super::{Partition, Writes, structure_at};
use crate::ext::format::mbr::{self, Entry, Record};
use crate::{DiskProblem, ReadAt};
use std::ops::Range;
use zerocopy::IntoBytes;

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
    pub(crate) fn read(disk: &dyn ReadAt, sector: u64) -> Option<Self> {
        let first = structure_at(disk, 0).filter(Record::is_sound)?;
        let mut table = Self { sector, records: vec![(0, first)], intact: true };
        while let Some(at) = table.next_record() {
            let is_new = table.records.iter().all(|&(seen, _)| seen != at);
            match structure_at::<Record>(disk, at) {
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

    /// Whether it only guards a GPT, or is a hybrid that repeats some partitions of one.
    pub(crate) fn is_protective(&self) -> bool {
        self.records[0].1.entries.iter().any(|entry| entry.kind == mbr::PROTECTIVE)
    }

    /// Whether it has no entries, as the first sector of a FAT filesystem has none.
    pub(crate) fn is_blank(&self) -> bool {
        self.records[0].1.used().all(|(_, entry)| entry.first_sector == 0)
    }

    /// An extended partition is left out, since it only holds others.
    pub(crate) fn partitions(&self, disk: &dyn ReadAt) -> Vec<Partition> {
        let (mut partitions, mut logical) = (Vec::new(), mbr::FIRST_LOGICAL..);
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

    /// The records that change when the partition at `old` ends at `new_end`, in a disk of `new_len`
    /// bytes. Every entry that holds the partition grows or shrinks with it.
    pub(crate) fn resized(
        &self,
        old: &Range<u64>,
        new_end: u64,
        new_len: u64,
    ) -> Result<Writes, DiskProblem> {
        let mut writes = Writes::new();
        for (index, (at, record)) in self.records.iter().enumerate() {
            let mut changed = record.clone();
            for (slot, entry) in record.used() {
                let (range, new) = (self.range_of(index, entry), &mut changed.entries[slot]);
                if range.start > old.start || range.end < old.end {
                    // The protective entry of a hybrid MBR ends before the partitions.
                    continue;
                } else if entry.kind == mbr::PROTECTIVE {
                    let sectors = (new_len - range.start) / self.sector;
                    new.sectors = u32::try_from(sectors).unwrap_or(u32::MAX).into();
                    continue;
                }
                let end = (range.end - old.end).saturating_add(new_end) / self.sector;
                let sectors = u32::try_from(end - range.start / self.sector);
                let too_long = DiskProblem::FixedSize("an MBR counts sectors in 32 bits");
                new.sectors = sectors.map_err(|_| too_long)?.into();
                new.last_chs = mbr::chs(end - 1);
            }
            if changed.as_bytes() != record.as_bytes() {
                writes.push((*at, changed.as_bytes().into()));
            }
        }
        Ok(writes)
    }
}
