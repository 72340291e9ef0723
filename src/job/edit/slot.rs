//! The room that a filesystem has in its disk, and how the disk follows a new size.
//!
//! The file, the table and the filesystem may each end somewhere else:
//!
//! ```text
//! | table | other partitions | filesystem | tail | trailer, with the backup of a GPT |
//!                            |<---- slot ------->|
//! ```

use crate::block::BlockDevice;
use crate::block::concat::Writes;
use crate::ext::read::{Covered, Image};
use crate::partition::{Changes, Table};
use crate::util::{clipped, fit, outside};
use crate::vdisk::Disk;
use crate::{DiskProblem, Format, Result};
use std::ops::Range;

/// A trailer up to this length is there for alignment or for a table, and moves with the end of the
/// last partition. A longer one is space that no partition has been given.
const LONGEST_PADDING: u64 = 2 << 20;
/// A disk that is lengthened for the backup of its GPT gets a multiple of this.
const PAGE: u64 = 4096;

/// What an edit may write to: a partition, a whole file, or just the image if it was found by an
/// offset at which no partition starts.
pub(super) struct Slot {
    pub range: Range<u64>,
    /// Why it cannot change its length, unless it can.
    pub fixed: Option<&'static str>,
    pub table: Table,
    partition: Option<u32>,
    disk: Disk,
}

/// How a new disk follows from the old one.
pub(super) struct Room {
    /// The bytes of the old disk that give way to the new image.
    pub place: Range<u64>,
    /// The new length of that place. What follows it moves with its end.
    pub len: u64,
    /// The length of the new disk, with any padding.
    pub disk_len: u64,
    pub changes: Changes,
    /// Where the old backup of the GPT is in the new disk, if it must be erased.
    old_backup: Option<Range<u64>>,
}

impl Room {
    /// Where the place ends in the new disk.
    pub(super) fn end(&self) -> u64 {
        self.place.start + self.len
    }

    /// Where a range of the old disk that follows the place is in the new one.
    pub(super) fn moved(&self, range: Range<u64>) -> Range<u64> {
        let moved = |at: u64| at - self.place.end + self.end();
        moved(range.start)..moved(range.end)
    }

    /// What is written over the disk to bring its table up to date.
    pub(super) fn patches(&self, table: &Table, changes: &Changes) -> Result<Writes> {
        let erased = self.old_backup.iter().map(|it| (it.start, vec![0; fit(it.end - it.start)]));
        Ok(erased.chain(table.rewritten(changes)?).collect())
    }
}

impl Slot {
    /// `size` is the length of the image, with any hash tree that is appended to it.
    pub(super) fn of(image: &Image, size: u64) -> Self {
        Self::new(&image.covered(), size - image.missing_bytes())
    }

    /// `len` is how much of the image the disk has.
    pub(super) fn new(volume: &Covered<'_>, len: u64) -> Self {
        let (start, disk, partition) = (volume.start, volume.disk.clone(), volume.partition);
        // What looks like a table inside a filesystem is that filesystem's boot sector.
        let table = if start > 0 { Table::of(&disk) } else { Table::default() };
        let end = start + len;
        let end = partition.map_or(end, |it| it.range.end.max(end)).min(disk.size());
        let fixed = match partition {
            None if end < disk.size() => Some("other bytes follow it"),
            Some(it) if !table.is_last(it.number) => Some("it is not the last on the disk"),
            Some(_) if !table.can_be_rewritten() => Some("the partition table is damaged"),
            _ => None,
        };
        Self { range: start..end, fixed, table, partition: partition.map(|it| it.number), disk }
    }

    pub(super) fn len(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// Whether it is a whole disk, with no table.
    pub(super) fn is_bare(&self) -> bool {
        self.range == (0..self.disk.size())
    }

    /// Where the bytes end that may belong to the filesystem, though they need not be in the slot.
    pub(super) fn reach(&self) -> u64 {
        match self.partition {
            Some(_) => self.range.end,
            None => self.table.next_after(self.range.start).unwrap_or(self.disk.size()),
        }
    }

    /// The room for an image that replaces the first `len` bytes of the slot.
    pub(super) fn unchanged(&self, len: u64, format: Format) -> Result<Room> {
        let len = len.min(self.len());
        self.padded(self.range.start + len, len, None, format)
    }

    /// The room for an image of `len` bytes that the slot ends with. Space after the last partition
    /// is used before the disk grows, and is given up if the disk is to be the `smallest`.
    pub(super) fn resized(&self, len: u64, smallest: bool, format: Format) -> Result<Room> {
        let (Range { start, end: old_end }, old_len) = (self.range.clone(), self.disk.size());
        let Some((number, sector)) = self.partition.zip(self.table.sector()) else {
            return self.padded(old_end, len, None, format);
        };
        let end = len.checked_next_multiple_of(sector).and_then(|len| len.checked_add(start));
        let end = end.filter(|&end| end < 1 << 63);
        let mut end = end.ok_or(DiskProblem::FixedSize("no disk can be so large"))?;
        let trailer = old_len - old_end;
        let is_short = trailer <= LONGEST_PADDING;
        let place_end = if smallest
            && (!is_short || (!self.table.is_own() && self.is_blank(old_end..old_len)?))
        {
            old_len
        } else if is_short || !self.is_blank(old_end..end)? {
            // The partition takes up the padding, so that the trailer still ends the disk.
            let padding = format.padded(end + trailer, &self.disk.container) - (end + trailer);
            if format == Format::Vhd && padding.is_multiple_of(sector) {
                end += padding;
            }
            old_end
        } else {
            let taken = end.max(old_end);
            return self.padded(taken.min(old_len), taken - start, Some((number, end)), format);
        };
        self.padded(place_end, end - start, Some((number, end)), format)
    }

    /// Whether a range of the old disk has only zeros, but for the backup of its GPT.
    fn is_blank(&self, range: Range<u64>) -> Result<bool> {
        let backup = self.table.backup();
        for part in outside(range.start..range.end.max(range.start), backup.as_slice()) {
            if self.disk.first_nonzero(part)?.is_some() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Gives the disk a length that its format can hold. If that or the partition's `end` is a
    /// change, the backup of a GPT goes last, after everything that is kept.
    fn padded(
        &self,
        place_end: u64,
        len: u64,
        end: Option<(u32, u64)>,
        format: Format,
    ) -> Result<Room> {
        let (table, place) = (&self.table, self.range.start..place_end);
        let natural = self.disk.size() - (place.end - place.start) + len;
        let disk_len = format.padded(natural, &self.disk.container);
        let changes = Changes { end, disk_len: end.map(|_| disk_len), guids: Vec::new() };
        let mut room = Room { place, len, disk_len, changes, old_backup: None };
        let ends = table.partitions.iter().map(|it| it.range.end);
        let used = end.map(|(_, end)| end).or(ends.max()).unwrap_or(0).max(self.range.start);
        let used = if end.is_some() { used } else { used.max(room.end()) };
        let is_changed = end.is_some() || (disk_len != natural && table.can_be_rewritten());
        let (backup_len, sector) = (table.backup_len(), table.sector().unwrap_or(1));
        if is_changed && backup_len > 0 && used <= natural {
            room.disk_len = match format {
                Format::Raw => disk_len,
                _ => format.padded(disk_len.next_multiple_of(sector), &self.disk.container),
            };
            let start = (room.disk_len / sector * sector).saturating_sub(backup_len);
            let old_start = start.max(room.end()) - room.end() + place_end;
            let covered = (start + backup_len).saturating_sub(start.max(room.end()));
            if start < used || !self.is_blank(old_start..old_start + covered)? {
                let longer = (natural + backup_len).next_multiple_of(PAGE);
                room.disk_len = format.padded(longer, &self.disk.container);
            }
            room.changes.disk_len = Some(room.disk_len);
            let old = table.backup().map(|it| clipped(it, &(place_end..u64::MAX)));
            room.old_backup = old.filter(|it| !it.is_empty()).map(|it| room.moved(it));
        }
        format.check_size(room.disk_len)?;
        Ok(room)
    }

    /// Whether a room drops anything but zeros, the backup of a GPT and the ranges in `own`.
    pub(super) fn drops_anything(&self, room: &Room, own: &[Range<u64>]) -> Result<bool> {
        for part in outside(room.place.clone(), own) {
            if !self.is_blank(part)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
