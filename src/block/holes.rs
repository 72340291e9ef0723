//! Where a file of the host has holes, as far as the host can be believed.
//!
//! Some file shares and some versions of ZFS have answered `SEEK_DATA` with a hole where there is
//! data. So holes are passed over unread only if the file's block count, `st_blocks`, leaves no
//! room for data in them. Holes that are not believed are read, which costs time and nothing else.

use crate::host::{Status, holes};
use std::fs::File;
use std::ops::Range;

/// Block counts are compared in units of this many bytes.
const BLOCK: u64 = 4096;
/// A file of ordinary size has at most this many bytes, so reading its holes takes under a second.
pub(crate) const ORDINARY_SIZE: u64 = 1 << 30;

/// The ranges of a file, in order, outside which it has only zeros.
#[derive(Debug)]
pub(crate) struct DataMap(Vec<Range<u64>>);

impl DataMap {
    /// Asks the host, and takes the whole file for data if the answers do not add up.
    pub(crate) fn of(file: &File) -> Self {
        Self(believed_data(file).unwrap_or_else(|| std::iter::once(0..u64::MAX).collect()))
    }

    /// The first offset, from the one given on, at which the file may have a byte that is not zero.
    pub(crate) fn next_data(&self, offset: u64) -> u64 {
        let next = self.0.get(self.0.partition_point(|range| range.end <= offset));
        next.map_or(u64::MAX, |range| range.start.max(offset))
    }

    /// The parts of a range in which the file may have bytes that are not zero.
    pub(crate) fn within(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        self.0[self.0.partition_point(|data| data.end <= range.start)..]
            .iter()
            .map(move |data| data.start.max(range.start)..data.end.min(range.end))
            .take_while(|part| !part.is_empty())
    }
}

fn believed_data(file: &File) -> Option<Vec<Range<u64>>> {
    // A block device has neither a length nor a block count here.
    let len = Status::of_file(file).ok().map(|status| status.len).filter(|&len| len > 0)?;
    let allocated = || holes::allocated_bytes(file);
    let mut data = holes::reported_data(file, len)?;
    let reported = whole_blocks(&data);
    if reported >= len {
        return None;
    } else if reported > 0 && allocated()? == reported {
        return Some(data);
    }
    // The count also takes in preallocated space and the file's metadata. Where the host has a
    // list of extents, that accounts for the first and is a second witness of where the data is.
    let explained = match holes::extents(file) {
        Some(extents) => {
            let all: Vec<_> = extents.iter().map(|extent| extent.range.clone()).collect();
            data.extend(extents.into_iter().filter(|e| e.written).map(|extent| extent.range));
            // One more block may hold extended attributes.
            most_allocated(&all) + BLOCK
        }
        None if len > ORDINARY_SIZE => most_allocated(&data),
        None => return None,
    };
    (allocated()? / BLOCK * BLOCK <= explained).then(|| merged(data))
}

fn whole_blocks(ranges: &[Range<u64>]) -> u64 {
    ranges.iter().map(|range| (range.end - range.start).next_multiple_of(BLOCK)).sum()
}

/// The most that a filesystem would allocate for these ranges, with the blocks that map them: three
/// levels of indirect blocks for each range, and a 128th of the data.
fn most_allocated(ranges: &[Range<u64>]) -> u64 {
    let data = whole_blocks(ranges);
    data + data / 128 + 3 * BLOCK * ranges.len() as u64
}

fn merged(mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|next, kept| {
        let touches = next.start <= kept.end;
        if touches {
            kept.end = kept.end.max(next.end);
        }
        touches
    });
    ranges
}
