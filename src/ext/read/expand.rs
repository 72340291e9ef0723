//! Decides how much of a compressed or piped disk is copied to a temporary file. A few kilobytes can
//! expand to fill any disk, so the copy ends near where the filesystem or the partitions do.

use super::{absent, geometry};
use crate::block::{BlockDevice, BlockDeviceExt};
use crate::codec::expansion::Expansion;
use crate::codec::input::Input;
use crate::diag::error::input::MAX_PADDING;
use crate::ext::format::features::NEEDS_RECOVERY;
use crate::ext::format::superblock::{self, Superblock};
use crate::partition::{Table, signatures};
use crate::vdisk::{self, Disk, Unwrapping};
use crate::{DiskProblem, Location, Result};
use std::path::Path;

/// Enough for every signature, and for the first copy of a GPT.
const HEAD: u64 = 1 << 20;
/// After the end, this much and a quarter of the length more is stored, which has room for any hash
/// tree and for the backup of a GPT.
const SLACK: u64 = 4 << 20;
/// The last backup of a superblock that is looked for in a stream. It is group 1's, with blocks of 4 KiB.
const LAST_BACKUP: u64 = 128 << 20;

/// What becomes of much data after the filesystem or the last partition of a stream.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Tail {
    /// It is copied.
    Kept,
    /// It is copied if there is a partition table, and is otherwise [`Tail::Checked`].
    KeptInDisk,
    /// It is read, so that the length and the checksum are known, and the copy has zeros for it.
    Checked,
    /// The disk ends before it. The stream is read on only if its checksum is near.
    Dropped,
}

/// The disk in a file, or `None` if the file is an archive of other things.
pub(super) fn file(
    file: Disk,
    location: &Location,
    tail: Tail,
    spool_folder: Option<&Path>,
) -> Result<Option<Disk>> {
    let copy = &|expansion: &mut Expansion<'_>| copy(expansion, location, tail);
    let wanted =
        &|disk: &Disk| (tail != Tail::Dropped).then(|| stated_end(disk, start_of(location)))?;
    Unwrapping { spool_folder, is_disk: signatures::starts_disk, copy, wanted }.file(file)
}

/// The disk that is all that is left of a source.
pub(crate) fn source(input: &mut Input, spool_folder: Option<&Path>) -> Result<Disk> {
    let copy = &|expansion: &mut Expansion<'_>| copy(expansion, &Location::Auto, Tail::Checked);
    Unwrapping { spool_folder, is_disk: signatures::starts_disk, copy, wanted: &|_| None }
        .rest(input)
}

fn start_of(location: &Location) -> u64 {
    if let Location::Offset(offset) = *location { offset } else { 0 }
}

fn copy(expansion: &mut Expansion<'_>, location: &Location, tail: Tail) -> Result<()> {
    let start = start_of(location);
    expansion.copy_to(start.saturating_add(HEAD))?;
    while !expansion.has_ended() {
        let disk = Disk::new(expansion.so_far()?);
        let is_whole_disk = || *location == Location::Auto && Table::of(&disk).exists();
        match stated_end(&disk, start) {
            None => return copy_backups(expansion, start),
            Some(_) if tail == Tail::Kept || tail == Tail::KeptInDisk && is_whole_disk() => {
                expansion.copy_to(u64::MAX)?;
            }
            Some(end) if end > expansion.position() => expansion.copy_to(end)?,
            Some(end) => return copy_tail(expansion, end, tail),
        }
    }
    Ok(())
}

/// Where a disk ends, by what its start says. It is `u64::MAX` if the start does not settle that, and
/// `None` if there is no filesystem to be found in the disk.
fn stated_end(disk: &Disk, start: u64) -> Option<u64> {
    let head = disk.head(vdisk::HEAD_BYTES);
    if vdisk::is_read_whole(&head) {
        return Some(u64::MAX);
    }
    let table = Table::of(disk);
    let partitions = table.exists().then(|| {
        let end = table.partitions.iter().map(|partition| partition.range.end).max().unwrap_or(0);
        // Logical partitions and sectors of 4096 bytes show only when more has been copied.
        let is_intact = !matches!(table.choose(&Location::Auto), Err(DiskProblem::Damaged(_)));
        let is_known = is_intact && table.partitions.iter().any(|it| it.holds.is_some());
        if is_known || end > disk.size() { end } else { u64::MAX }
    });
    let sb: Option<Superblock> = disk.structure_at(start.saturating_add(superblock::OFFSET));
    let filesystem = sb.filter(|sb| sb.magic == superblock::MAGIC).map(|sb| {
        match geometry::stated_bytes(&sb) {
            // The journal may hold a transaction that makes the filesystem larger.
            Some(_) if sb.feature_incompat.get() & NEEDS_RECOVERY != 0 => u64::MAX,
            bytes => start.saturating_add(bytes.unwrap_or(0)),
        }
    });
    let fat = crate::fat::read::stated_len(disk, start).map(|len| start.saturating_add(len));
    partitions.max(filesystem).max(fat)
}

/// Copies only what the error needs, which says whether a backup of the superblock is left.
fn copy_backups(expansion: &mut Expansion<'_>, start: u64) -> Result<()> {
    let mut places = Vec::from_iter(absent::backup_places().map(|place| place.offset()));
    places.sort_unstable();
    for offset in places.into_iter().take_while(|&offset| offset <= LAST_BACKUP) {
        expansion.skip_to(start.saturating_add(offset))?;
        expansion.copy_to(start.saturating_add(offset + size_of::<Superblock>() as u64))?;
    }
    Ok(())
}

fn copy_tail(expansion: &mut Expansion<'_>, end: u64, tail: Tail) -> Result<()> {
    let (slack, is_dropped) = (SLACK + end / 4, tail == Tail::Dropped);
    let furthest = if is_dropped { end.saturating_add(slack + MAX_PADDING) } else { u64::MAX };
    if !expansion.copy_within(furthest, slack)? && is_dropped {
        expansion.cut();
    }
    expansion.skip_to(furthest)
}
