//! Where the partitions of a new disk go, and the records of its table.
//!
//! Partitions follow each other in the order in which they are given, each at the next multiple of
//! the alignment. One with no offset of its own steps over blobs and earlier partitions.

use super::gpt::ENTRY_BYTES;
use super::{TableKind, mbr};
use crate::util::overlaps;
use std::ops::Range;

/// The size of sectors, and the alignment of partitions, unless a manifest gives others.
pub(crate) const SECTOR: u64 = 512;
pub(crate) const ALIGNMENT: u64 = 1 << 20;
/// How many entries an MBR has.
const PRIMARY: usize = 4;

/// All that decides the places of partitions, apart from their own requests.
#[derive(Clone, Copy)]
pub(crate) struct Frame<'a> {
    pub kind: TableKind,
    pub sector: u64,
    pub align: u64,
    /// The bytes that lie outside partitions.
    pub blobs: &'a [Range<u64>],
}

/// What a partition asks for, in whole sectors.
#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub offset: Option<u64>,
    pub len: u64,
}

/// A partition or a blob, by its index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Item {
    Partition(usize),
    Blob(usize),
}

/// Why an item cannot be where it is.
#[derive(Debug)]
pub(crate) enum Misfit {
    /// It overlaps the other item or else the table, and would not from this offset on.
    Overlap(Option<Item>, u64),
    /// It is a logical partition, and must start at this offset or later to follow the one before it.
    OutOfOrder(u64),
    /// It is a primary partition that lies among the logical ones.
    AmongLogical,
    /// It ends after this byte, the last that an MBR can count to.
    TooFar(u64),
}

impl Frame<'_> {
    /// The frame of a disk that has no manifest.
    pub(crate) const PLAIN: Self =
        Self { kind: TableKind::Gpt, sector: SECTOR, align: ALIGNMENT, blobs: &[] };

    /// The index of the first logical partition. It is `count` if there is none.
    pub(super) fn first_logical(&self, count: usize) -> usize {
        if self.kind == TableKind::Mbr && count > PRIMARY { PRIMARY - 1 } else { count }
    }

    /// The numbers that Linux gives to this many partitions.
    pub(crate) fn numbers(&self, count: usize) -> impl Iterator<Item = u32> + use<> {
        (1..).take(self.first_logical(count)).chain(mbr::FIRST_LOGICAL..).take(count)
    }

    /// The first multiple of `unit`, from `start` on, at which `len` bytes meet none of `taken`.
    fn first_gap<'r>(
        taken: impl Iterator<Item = &'r Range<u64>> + Clone,
        mut start: u64,
        [before, len, unit]: [u64; 3],
    ) -> u64 {
        loop {
            let at = (start + before).next_multiple_of(unit);
            match taken.clone().find(|it| overlaps(it, &(at - before..at + len))) {
                Some(other) => start = other.end,
                None => return at,
            }
        }
    }

    /// The earliest place for the entries of a GPT.
    fn earliest_entries(&self) -> u64 {
        Self::first_gap(self.blobs.iter(), 2 * self.sector, [0, ENTRY_BYTES, self.sector])
    }

    /// Where the entries of a GPT are. If a blob has their usual place, they go just before the
    /// first partition, so that the blob can grow and no tool takes its bytes for free space.
    pub(super) fn entries_at(&self, partitions: &[Range<u64>]) -> u64 {
        let earliest = self.earliest_entries();
        let first = partitions.iter().map(|it| it.start).min();
        let latest = first.filter(|_| earliest > 2 * self.sector).map(|end| end - ENTRY_BYTES..end);
        latest.filter(|it| self.is_clear(it)).map_or(earliest, |it| it.start)
    }

    /// Where the record of a logical partition is, given the partition before it.
    pub(super) fn record_at(&self, before: &Range<u64>, own: &Range<u64>) -> u64 {
        let aligned = before.end.max(own.start.saturating_sub(ALIGNMENT));
        if self.is_clear(&(aligned..own.start)) { aligned } else { own.start - self.sector }
    }

    fn is_clear(&self, range: &Range<u64>) -> bool {
        !self.blobs.iter().any(|blob| overlaps(blob, range))
    }

    /// The first byte that a partition may have.
    fn head_len(&self) -> u64 {
        if self.kind == TableKind::Mbr {
            self.sector
        } else {
            self.earliest_entries() + ENTRY_BYTES
        }
    }

    /// The bytes that the table takes at the end of the disk.
    fn tail_len(&self) -> u64 {
        if self.kind == TableKind::Mbr { 0 } else { ENTRY_BYTES + self.sector }
    }

    /// The range of each partition. With fixed offsets or blobs, [`Frame::check`] must pass them.
    pub(crate) fn place(&self, requests: &[Request]) -> Vec<Range<u64>> {
        let (mut placed, mut next) = (Vec::new(), self.head_len());
        for (index, &Request { offset, len }) in requests.iter().enumerate() {
            let record = if index < self.first_logical(requests.len()) { 0 } else { self.sector };
            let taken = self.blobs.iter().chain(&placed);
            let start =
                offset.unwrap_or_else(|| Self::first_gap(taken, next, [record, len, self.align]));
            next = start + len;
            placed.push(start..next);
        }
        placed
    }

    /// The least length of a disk with these partitions.
    pub(crate) fn least_size(&self, partitions: &[Range<u64>]) -> u64 {
        let ends = partitions.iter().chain(self.blobs).map(|it| it.end);
        ends.fold(self.head_len(), u64::max).next_multiple_of(self.sector) + self.tail_len()
    }

    /// The length of a disk that fits them.
    pub(crate) fn fitted_size(&self, partitions: &[Range<u64>]) -> u64 {
        self.least_size(partitions).next_multiple_of(self.align)
    }

    /// Finds the first item that is in the way of another, or of the table. `in_mbr` says whether an
    /// MBR lists the partition with an index.
    pub(crate) fn check(
        &self,
        requests: &[Request],
        placed: &[Range<u64>],
        in_mbr: impl Fn(usize) -> bool,
    ) -> Result<(), (Item, Misfit)> {
        for (index, blob) in self.blobs.iter().enumerate() {
            let refuse = |other, end| Err((Item::Blob(index), Misfit::Overlap(other, end)));
            if self.kind != TableKind::Mbr && overlaps(blob, &(self.sector..2 * self.sector)) {
                return refuse(None, 2 * self.sector);
            } else if let Some(at) = self.blobs[..index].iter().position(|it| overlaps(it, blob)) {
                return refuse(Some(Item::Blob(at)), self.blobs[at].end);
            }
        }
        let (logical, most) = (self.first_logical(placed.len()), self.sector << 32);
        for (index, own) in placed.iter().enumerate() {
            let refuse = |misfit| Err((Item::Partition(index), misfit));
            let record = if index < logical { 0 } else { self.sector };
            let taken = own.start.saturating_sub(record)..own.end;
            let after = |end: u64| (end + record).next_multiple_of(self.sector);
            let blob = self.blobs.iter().position(|it| overlaps(it, &taken));
            if own.start < self.head_len() {
                return refuse(Misfit::Overlap(None, self.head_len()));
            } else if let Some(at) = placed[..index].iter().position(|it| overlaps(it, &taken)) {
                return refuse(Misfit::Overlap(Some(Item::Partition(at)), after(placed[at].end)));
            } else if let Some(at) = blob.filter(|_| requests[index].offset.is_some()) {
                return refuse(Misfit::Overlap(Some(Item::Blob(at)), after(self.blobs[at].end)));
            } else if index >= logical && taken.start < placed[index - 1].end {
                return refuse(Misfit::OutOfOrder(after(placed[index - 1].end)));
            } else if in_mbr(index) && own.end > most {
                return refuse(Misfit::TooFar(most));
            }
        }
        let extended = self.extended(placed).unwrap_or_default();
        match placed[..logical].iter().position(|it| overlaps(it, &extended)) {
            Some(index) => Err((Item::Partition(index), Misfit::AmongLogical)),
            None => Ok(()),
        }
    }

    /// The range of the extended partition, which holds the logical ones and their records.
    pub(super) fn extended(&self, partitions: &[Range<u64>]) -> Option<Range<u64>> {
        let logical = self.first_logical(partitions.len());
        let first = partitions.get(logical)?;
        Some(self.record_at(&partitions[logical - 1], first)..partitions.last()?.end)
    }
}
