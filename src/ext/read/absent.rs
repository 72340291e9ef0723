//! Says why a disk has no filesystem, or only a part of one: what is there in its place, and how to
//! get at the filesystem.

use super::error::Site;
use super::{Error, Image, NotExt, Result, Structure, geometry};
use crate::block::{BlockDevice, BlockDeviceExt, SpanKind};
use crate::ext::format::superblock::{self, Superblock};
use crate::ext::format::{Block, Group};
use crate::partition::{Table, signatures};
use crate::vdisk::{Container, Disk, Form};
use crate::{DiskProblem, Feature, Location, Purpose};
use std::ops::Range;

/// Where a backup of the superblock may be.
#[derive(Clone, Copy)]
pub(super) struct BackupPlace {
    group: u32,
    block: u64,
    block_size: u32,
}

impl BackupPlace {
    pub(super) fn offset(self) -> u64 {
        self.block * u64::from(self.block_size)
    }

    /// Whether the filesystem that starts at `start` has a sound backup here. A superblock that
    /// places itself elsewhere belongs to another filesystem.
    fn has_backup(self, disk: &Disk, start: u64) -> bool {
        let sb = disk.structure_at::<Superblock>(start.saturating_add(self.offset()));
        let Some(sb) = sb.filter(|sb| sb.magic == superblock::MAGIC) else { return false };
        let site = Site::new(Structure::BackupSuperblock, Block((sb.log_block_size == 0).into()));
        (!sb.features().has(Feature::MetadataCsum) || sb.checksum_matches())
            && u32::from(sb.group_number.get()) == self.group
            && geometry::decode(&sb, site).is_ok_and(|geometry| {
                geometry.block_size.bytes() == u64::from(self.block_size)
                    && geometry.blocks_of(Group(self.group)).start == Block(self.block)
            })
    }
}

/// The starts of the first groups that have backups, for every size of block and the usual sizes of
/// group. With `bigalloc`, group 0 starts at block 0 even if blocks have 1 KiB.
pub(super) fn backup_places() -> impl Iterator<Item = BackupPlace> {
    /// The most blocks in a group without `bigalloc`.
    const LARGEST_GROUP: u64 = 65_528;
    let sizes = (10..=16).map(|log| (1 << log, 0)).chain([(1024, 1)]);
    let shapes = sizes.flat_map(|(block_size, first)| {
        let lens = (8..=24).map(|log| 1 << log).chain([LARGEST_GROUP]);
        lens.map(move |len| (block_size, first, len))
    });
    [1, 3, 5].into_iter().flat_map(move |group| {
        let place = move |(block_size, first, len)| BackupPlace {
            group,
            block: first + u64::from(group) * len,
            block_size,
        };
        shapes.clone().map(place)
    })
}

/// Replaces an error that only says that no filesystem was found by one that says why.
pub(super) fn explained(error: Error, disk: &Disk, location: &Location) -> Error {
    let reason = match &error {
        Error::NotExt(NotExt::NoMagic) => {
            reason_at(disk, if let Location::Offset(offset) = *location { offset } else { 0 })
        }
        Error::Disk(cause) if matches!(**cause, crate::Error::Disk(DiskProblem::Choice { .. })) => {
            let table = Table::of(disk);
            let mut meant: Vec<_> = table.choose(location).into_iter().collect();
            if *location == Location::Auto && !table.partitions.iter().any(|it| it.holds_ext()) {
                meant.extend(&table.partitions);
            }
            let mut unknown = meant.iter().filter(|partition| partition.holds.is_none());
            unknown.find_map(|partition| reason_at(disk, partition.range.start))
        }
        _ => None,
    };
    reason.unwrap_or(error)
}

/// Programs know a disk that holds something else by [`NotExt::NoMagic`], so that is what the
/// public ways to open an image give.
pub(super) fn for_programs(error: Error) -> Error {
    match &error {
        Error::Disk(cause) if matches!(**cause, crate::Error::Disk(DiskProblem::Holds(_))) => {
            Error::NotExt(NotExt::NoMagic)
        }
        _ => error,
    }
}

/// Why there is no superblock for a filesystem that starts at `start`.
fn reason_at(disk: &Disk, start: u64) -> Option<Error> {
    let found = match signatures::find(disk, start) {
        Some(signatures::SUPER) => return Some(Error::NotExt(NotExt::AndroidSuper)),
        Some(other) if other != signatures::TABLE => DiskProblem::Holds(other),
        _ if is_later_piece(disk, start) => DiskProblem::Piece,
        _ => {
            let place = backup_places().find(|place| place.has_backup(disk, start))?;
            DiskProblem::OnlyBackup {
                block: place.block,
                block_size: place.block_size,
                offset: start,
                is_raw: disk.form == Form::Raw && !is_sparse(disk),
            }
        }
    };
    Some(Error::of_disk(found))
}

/// The words for a partition whose first superblock is gone, if a backup is left in it.
pub(crate) fn lost_superblock(disk: &Disk, partition: &Range<u64>) -> Option<String> {
    match reason_at(disk, partition.start)? {
        Error::Disk(error) => match *error {
            crate::Error::Disk(DiskProblem::OnlyBackup { block, block_size, .. }) => {
                let is_inside = block * u64::from(block_size) < partition.end - partition.start;
                is_inside.then(|| error.to_string())
            }
            _ => None,
        },
        _ => None,
    }
}

fn is_sparse(disk: &Disk) -> bool {
    matches!(disk.container, Container::AndroidSparse { .. })
}

/// Whether an Android sparse image skips the place of a superblock, and has data elsewhere.
fn is_later_piece(disk: &Disk, start: u64) -> bool {
    let skips = |at| disk.spans_from(at).next().is_some_and(|span| span.kind == SpanKind::Unused);
    is_sparse(disk)
        && skips(start.saturating_add(superblock::OFFSET))
        && disk.next_data(0) < disk.size()
}

impl Image {
    /// Fails if this is the first piece of a split Android sparse image.
    ///
    /// Nothing marks a piece: its last chunk skips all that the later pieces hold. A whole image may
    /// end in such a chunk too, over free blocks and over metadata that is zeros. So the sign of a
    /// piece is that this chunk covers a superblock, a structure that cannot be zeros, or data.
    pub(super) fn require_all_pieces(&self) -> Result<()> {
        let (disk, block) = (self.disk(), self.geometry.block_size.bytes());
        let skipped = is_sparse(disk).then(|| disk.ranges(SpanKind::Unused).pop()).flatten();
        let Some(skipped) = skipped.filter(|range| range.end == disk.size()) else { return Ok(()) };
        let first = skipped.start.saturating_sub(self.start()) / block;
        if first >= self.geometry.blocks {
            return Ok(());
        }
        let (map, damage) = self.survey()?;
        let runs = map.iter().flat_map(|map| map.runs());
        let covered = Vec::from_iter(runs.filter(|(run, _)| run.end > first).map(|run| run.1));
        // Blocks that are only preallocated read as zeros anyway.
        let has_data = || {
            let owners = self.owners_of(std::slice::from_ref(&(first..self.geometry.blocks)));
            let files = owners.into_iter().flatten().filter(|owner| owner.0 == Purpose::Data);
            let maps = files.filter_map(|(_, number)| self.map(&self.inode(number?).ok()?).ok());
            maps.flat_map(|map| map.extents).any(|it| !it.unwritten && it.span().end.0 > first)
        };
        let is_piece = damage.iter().any(|damage| damage.block >= first)
            || covered.iter().any(|it| matches!(it, Purpose::Superblocks | Purpose::Directories))
            || covered.contains(&Purpose::Data) && has_data();
        if is_piece { Err(Error::of_disk(DiskProblem::Piece)) } else { Ok(()) }
    }
}
