//! The part of a file that belongs to the filesystem, and what becomes of it at another size.

use super::holes::has_only_zeros;
use crate::disk::Table;
use crate::ext::read::{self, Image};
use crate::{DiskProblem, Result};
use std::ops::Range;

/// What an edit replaces: a partition, a whole file, or just the filesystem if it was found by an
/// offset at which no partition starts.
pub(crate) struct Place {
    pub range: Range<u64>,
    /// Whether nothing but a partition table follows it.
    pub is_last: bool,
    /// The length of the image in it.
    size: u64,
}

/// The new length of a place, and what must be written to the partition table for that.
pub(crate) struct Room {
    pub len: u64,
    pub patches: Vec<(u64, Vec<u8>)>,
}

impl Place {
    pub(crate) fn of(image: &Image, size: u64) -> Self {
        let (start, disk_len) = (image.start(), image.disk().len());
        match image.partition() {
            Some(partition) => Self {
                // A table may be wrong about where a filesystem or its disk ends.
                range: start..partition.range.end.clamp(start + size, disk_len),
                is_last: Table::of(image.disk()).is_last(partition.number),
                size,
            },
            None => Self { range: start..start + size, is_last: start + size == disk_len, size },
        }
    }

    pub(crate) fn len(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// A place that is last follows the size of its image. Any other stays as it is.
    pub(crate) fn room_for(&self, image: &Image, size: u64) -> Result<Room> {
        let (len, patches) = match image.partition() {
            _ if size == self.size || (!self.is_last && size <= self.len()) => (self.len(), vec![]),
            Some(partition) if partition.range.end >= self.range.end => {
                let resized = Table::of(image.disk()).resized(partition.number, size)?;
                (resized.partition.end - resized.partition.start, resized.writes)
            }
            Some(_) => Err(DiskProblem::FixedSize("its filesystem is longer than it"))?,
            None if self.is_last => (size, Vec::new()),
            None => Err(DiskProblem::FixedSize("other bytes follow it"))?,
        };
        Ok(Room { len, patches })
    }

    /// Whether anything but zeros lies between the end of the filesystem and that of the place.
    pub(crate) fn has_tail(&self, image: &Image, filesystem_bytes: u64) -> Result<bool> {
        const STEP: u64 = 1 << 20;
        let (disk, mut at) = (image.disk(), self.range.start + filesystem_bytes);
        let read = |at, buf: &mut [u8]| Ok(disk.read(at, buf).map_err(read::Error::Io)?);
        while at < self.range.end {
            let start = disk.next_data(at).min(self.range.end);
            at = (start + STEP).min(self.range.end);
            if !has_only_zeros(start..at, read)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
