//! The warnings about the disk that a filesystem is put in.

use crate::ext::read::Image;
use crate::partition::{Table, gpt};
use crate::target::Place;
use crate::util::fit;
use crate::vdisk::{Disk, vhd};
use crate::{Artifact, DiskConcern, Format, Layout, Location, Warning, WriteOptions};

/// What is wrong with writing a new filesystem to `place` with these options.
pub(super) fn surroundings(
    layout: &Layout<'_>,
    artifact: &Artifact,
    options: &WriteOptions,
    place: Option<&Place>,
) -> Vec<Warning> {
    let mut found =
        Vec::from_iter(small_vhd(options.format, artifact.size_bytes, true).map(Warning::new));
    if let Some((place, disk)) = place.and_then(|place| Some((place, place.surrounding_disk()?))) {
        let table = Table::of(&disk);
        let concerns = [small_blocks(layout, &table), old_tree(disk, &table, place.offset)];
        found
            .extend(concerns.into_iter().flatten().map(|it| Warning::new(it).in_file(&place.path)));
    }
    found
}

pub(super) fn small_vhd(format: Format, disk_len: u64, can_grow: bool) -> Option<DiskConcern> {
    let is_small = format == Format::Vhd && disk_len < vhd::AZURE_MIN_SIZE;
    is_small.then_some(DiskConcern::SmallVhd { can_grow })
}

pub(super) fn small_blocks(layout: &Layout<'_>, table: &Table) -> Option<DiskConcern> {
    let (block, sector) = (layout.summary().block_size, fit(table.sector()?));
    (block < sector).then_some(DiskConcern::SmallerThanSector(block, sector))
}

/// Finds a partition with the hash tree of the filesystem that is at `offset` now.
fn old_tree(disk: Disk, table: &Table, offset: u64) -> Option<DiskConcern> {
    let image = Image::in_disk(disk, &Location::Offset(offset)).ok()?;
    let Some(stored) = image.stored_tree().ok()? else {
        return Some(DiskConcern::TreeWithoutSuperblock(Some(image.partition_of_bare_tree()?)));
    };
    let (partition, guid) = (stored.partition()?, table.guid_of(image.partition()?.number));
    // Once the filesystem is gone, only the GUID of its partition leads to the tree.
    let is_found = stored.tree.root_hash.is_some_and(|hash| Some(gpt::halves_of(&hash)[0]) == guid);
    Some(DiskConcern::StaleHashTree { partition: Some(partition), is_found })
}
