//! The records of a new partition table of any kind.

use super::arrange::{ALIGNMENT, Frame};
use super::mbr::{Entry, PROTECTIVE, Record};
use super::{PartitionTable, TableEntry, TableKind, gpt};
use crate::block::concat::Writes;
use std::ops::Range;

/// The type of the extended partition, which says to go by sectors and not by cylinders.
const EXTENDED: u8 = 0x0F;
/// The type of an entry that leads to the next record.
const LINK: u8 = 0x05;

/// A table whose partitions [`Frame::check`] has passed.
pub(crate) struct NewTable<'a> {
    pub table: PartitionTable,
    /// The length of the disk.
    pub size: u64,
    pub blobs: &'a [Range<u64>],
    pub partitions: Vec<(&'a str, &'a Range<u64>, TableEntry)>,
}

impl NewTable<'_> {
    fn frame(&self) -> Frame<'_> {
        let (kind, sector) = (self.table.kind, self.table.sector_size.into());
        Frame { kind, sector, align: ALIGNMENT, blobs: self.blobs }
    }

    fn ranges(&self) -> Vec<Range<u64>> {
        self.partitions.iter().map(|&(_, range, _)| range.clone()).collect()
    }

    /// How many bytes at the start of the disk make it known for one.
    pub(crate) fn signature_len(&self) -> u64 {
        let frame = self.frame();
        match frame.kind {
            TableKind::Mbr => frame.sector,
            _ if frame.entries_at(&self.ranges()) > 2 * frame.sector => 2 * frame.sector,
            _ => 2 * frame.sector + gpt::ENTRY_BYTES,
        }
    }

    /// Every record. The places and lengths do not depend on the identifiers.
    pub(crate) fn writes(&self) -> Writes {
        let (frame, ranges) = (self.frame(), self.ranges());
        let sectors = |range: &Range<u64>| range.start / frame.sector..range.end / frame.sector;
        let entry = |index: usize, origin: u64| {
            let (_, range, said) = &self.partitions[index];
            Some(Entry::new(said.mbr_type?, said.bootable, sectors(range), origin / frame.sector))
        };
        let logical = frame.first_logical(ranges.len());
        let mut first = Vec::from_iter((0..logical).filter_map(|index| entry(index, 0)));
        let mut writes = Writes::new();
        if let Some(extended) = frame.extended(&ranges) {
            first.push(Entry::new(EXTENDED, false, sectors(&extended), 0));
            let record_of = |index: usize| frame.record_at(&ranges[index - 1], &ranges[index]);
            for index in logical..ranges.len() {
                let link = ranges.get(index + 1).map(|next| {
                    let held = sectors(&(record_of(index + 1)..next.end));
                    Entry::new(LINK, false, held, extended.start / frame.sector)
                });
                let at = record_of(index);
                writes.push(Record::write(at, 0, entry(index, at).into_iter().chain(link)));
            }
        }
        if frame.kind != TableKind::Mbr {
            // Boards that need a hybrid look for their partition in the first entry.
            first.push(match ranges.iter().map(|it| it.start).min() {
                Some(start) if !first.is_empty() => {
                    Entry::new(PROTECTIVE, false, sectors(&(frame.sector..start)), 0)
                }
                _ => Entry::protective(self.size / frame.sector),
            });
            let figures = [self.size, frame.sector, frame.entries_at(&ranges)];
            let partitions = self.partitions.iter().map(|(name, range, it)| (*name, *range, it));
            writes.extend(gpt::new_copies(
                figures,
                self.table.guid.unwrap_or_default(),
                partitions,
            ));
        }
        writes.push(Record::write(0, self.table.signature, first));
        writes
    }
}
