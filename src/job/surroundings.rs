//! The disk that a filesystem is put in: the warnings about it, and its partition for the hash tree.

use super::artifact::Filesystem;
use crate::block::concat::Writes;
use crate::ext::read::Image;
use crate::partition::{Changes, Table, gpt};
use crate::target::{Place, is_same_file, resolve_output};
use crate::util::fit;
use crate::vdisk::{Disk, vhd};
use crate::{
    Artifact, DiskConcern, Error, Format, Location, OptionError, OptionName, Partition,
    PartitionType, Result, Warning, WriteOptions,
};

/// What is wrong with writing a new filesystem to `place` with these options.
pub(super) fn surroundings(
    filesystem: &Filesystem,
    artifact: &Artifact,
    options: &WriteOptions,
    place: Option<&Place>,
) -> Result<Vec<Warning>> {
    let mut found =
        Vec::from_iter(small_vhd(options.format, artifact.size_bytes, true).map(Warning::new));
    if let Some((place, disk)) = place.and_then(|place| Some((place, place.surrounding_disk()?))) {
        let (table, new_tree) = (Table::of(&disk), TreePartition::find(options, Some(place))?);
        let is_replaced = |concern: &DiskConcern| match concern {
            DiskConcern::StaleHashTree { partition, .. }
            | DiskConcern::TreeWithoutSuperblock(partition) => {
                new_tree.as_ref().is_some_and(|new| Some(new.partition.number) == *partition)
            }
            _ => false,
        };
        let pair = new_tree.as_ref().and_then(|it| it.pair.as_ref());
        let concerns = [
            small_blocks(filesystem.block_size(), &table),
            old_tree(disk, &table, place.offset).filter(|it| !is_replaced(it)),
            pair.map(|&(_, [data, tree])| DiskConcern::ChangedPartitionUuids(data, tree)),
        ];
        found
            .extend(concerns.into_iter().flatten().map(|it| Warning::new(it).in_file(&place.path)));
    }
    Ok(found)
}

/// The partition of an existing disk that gets the hash tree.
pub(super) struct TreePartition {
    pub partition: Partition,
    /// The table and the numbers of both partitions, if they get their GUIDs from the root hash.
    pair: Option<(Table, [u32; 2])>,
}

impl TreePartition {
    /// `image` is the place of the filesystem.
    pub(super) fn find(options: &WriteOptions, image: Option<&Place>) -> Result<Option<Self>> {
        let refuse = |reason| Err(OptionError::unsuitable(OptionName::DmVerityFile, reason).into());
        let Some(location) = &options.dm_verity_partition else { return Ok(None) };
        let Some(path) = options.dm_verity.as_ref().and_then(|it| it.file.as_ref()) else {
            return refuse("a partition for the hash tree needs the file of its disk");
        };
        let (partition, file) = (Partition::find(path, location)?, resolve_output(path).ok());
        let is_same =
            |it: &&Place| is_same_file(&it.path, path) || resolve_output(&it.path).ok() == file;
        let Some(place) = image.filter(is_same) else {
            return Ok(Some(Self { partition, pair: None }));
        };
        let disk = place.surrounding_disk().filter(|_| !partition.range.contains(&place.offset));
        let Some(disk) = disk else {
            return refuse("the filesystem and its tree need two different partitions of the disk");
        };
        let table = Table::of(&disk);
        let numbers = table.partition_at(place.offset).map(|data| [data.number, partition.number]);
        // GUIDs that are not the halves of the old root hash were chosen, and stay.
        let are_chosen = matches!(
            old_tree(disk, &table, place.offset),
            Some(DiskConcern::StaleHashTree { is_found: false, partition: old })
                if old == Some(partition.number)
        );
        let pair = numbers.filter(|numbers| {
            let [data, tree] = numbers.map(|number| table.entry_of(number).type_guid);
            PartitionType::pairs_with(data, tree) && !are_chosen
        });
        let found = Self { partition, pair: pair.map(|numbers| (table, numbers)) };
        found.records(&[0; 32]).map(|_| Some(found))
    }

    pub(super) fn check_room(&self, needed: u64) -> Result<()> {
        let Partition { number, range, .. } = &self.partition;
        let room = range.end - range.start;
        let reason = format!(
            "partition {number} has {room} bytes, and the hash tree needs {needed}; make it larger, \
             or the filesystem smaller"
        );
        if needed > room { Err(Error::syntax(reason)) } else { Ok(()) }
    }

    /// What changes in the table.
    pub(super) fn records(&self, root_hash: &[u8]) -> Result<Writes> {
        let Some((table, numbers)) = &self.pair else { return Ok(Writes::new()) };
        let guids = numbers.iter().copied().zip(gpt::halves_of(root_hash)).collect();
        Ok(table.rewritten(&Changes { guids, ..Changes::default() })?)
    }
}

pub(super) fn small_vhd(format: Format, disk_len: u64, can_grow: bool) -> Option<DiskConcern> {
    let is_small = format == Format::Vhd && disk_len < vhd::AZURE_MIN_SIZE;
    is_small.then_some(DiskConcern::SmallVhd { can_grow })
}

pub(super) fn small_blocks(block: u32, table: &Table) -> Option<DiskConcern> {
    let sector = fit(table.sector()?);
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
