//! Makes the hash tree of an edited filesystem anew, in the place of the old one.

use crate::disk::{Disk, Table};
use crate::ext::format::dm_verity;
use crate::ext::read::StoredTree;
use crate::wrap::{self, Assembly, Late, Seal};
use crate::{BaseConcern, DiskProblem, HashTree, OptionError, OptionName, Partition, Result};
use crate::{Summary, TreePlace, WriteOptions};
use std::sync::Arc;

/// The tree that an edited filesystem gets: the one that is asked for, or else one like the old.
pub(crate) fn new_tree(
    old: Option<&StoredTree>,
    summary: &Summary,
    options: &WriteOptions,
) -> Result<Option<HashTree>> {
    if old.is_none() && options.dm_verity.is_none() {
        return Ok(None);
    }
    let mut asked = options.dm_verity.clone().unwrap_or_default();
    asked.salt = asked.salt.or_else(|| old.map(|old| old.tree.salt.clone()));
    asked.uuid = asked.uuid.or(old.map(|old| old.tree.uuid));
    let place = match (old.map(|old| old.tree.place), &asked.file) {
        (Some(TreePlace::Partition(number)), Some(file)) => {
            let expected = format!("none, since partition {number} holds the tree");
            Err(OptionError::invalid(OptionName::DmVerityFile, file.display(), &expected))?
        }
        (_, Some(_)) => TreePlace::File,
        (place, None) => place.unwrap_or(TreePlace::Appended),
    };
    let tree = wrap::hash_tree(&asked, summary.size_bytes, summary.uuid, place);
    let room = old.and_then(|old| old.partition.as_ref()).map(|it| it.range.end - it.range.start);
    if room.is_some_and(|room| tree.hash_bytes() > room) {
        Err(DiskProblem::FixedSize("the partition of its hash tree is too small for the new one"))?;
    }
    Ok(Some(tree))
}

/// Puts the new tree in the partition of the old one. If the GUIDs of that partition and of `data`
/// were the halves of the old root hash, they become those of the new one.
pub(crate) fn with_tree_partition<'a>(
    mut whole: Assembly<'a>,
    disk: &Disk,
    (data, old): (&Partition, &StoredTree),
    seal: &Arc<Seal<'a>>,
) -> Result<Assembly<'a>> {
    let Some(own) = &old.partition else { return Ok(whole) };
    let (table, numbers) = (Arc::new(Table::of(disk)), [data.number, own.number]);
    if !table.is_clear(&own.range, Some(own.number)) {
        return Err(DiskProblem::Damaged("the place of its hash tree's partition").into());
    }
    let tree = Assembly::new(own.range.end - own.range.start).with(0, seal.tree());
    whole = whole.with(own.range.start, Arc::new(tree));
    let halves = old.tree.root_hash.as_deref().map(wrap::halves_of);
    let Some(halves) = halves.filter(|both| both.map(Some) == numbers.map(|n| table.guid_of(n)))
    else {
        return Ok(whole);
    };
    for (index, (at, bytes)) in table.with_guids(numbers, halves)?.into_iter().enumerate() {
        let (table, seal) = (table.clone(), seal.clone());
        let make = move || {
            let halves = wrap::halves_of(&seal.root_hash()?);
            Ok(table.with_guids(numbers, halves)?.swap_remove(index).1)
        };
        whole = whole.with(at, Arc::new(Late { len: bytes.len() as u64, make }));
    }
    Ok(whole)
}

/// What the new tree makes out of date, besides the root hash.
pub(crate) fn concerns(disk: &Disk, old: &StoredTree) -> impl Iterator<Item = BaseConcern> {
    let HashTree { root_hash, algorithm, data_block_size, hash_block_size, .. } = &old.tree;
    // A tree of another `hash_type` has no root hash here.
    let is_alike = root_hash.is_some()
        && algorithm == dm_verity::ALGORITHM
        && [*data_block_size, *hash_block_size].map(u64::from) == [dm_verity::BLOCK; 2];
    let signature = signature_partition(disk, old).map(BaseConcern::StaleSignature);
    signature.into_iter().chain((!is_alike).then_some(BaseConcern::ChangedHashTree))
}

/// The number of a partition that holds a signature of the old root hash, as systemd stores it.
fn signature_partition(disk: &Disk, old: &StoredTree) -> Option<u32> {
    let root_hash = crate::util::text::hex(old.tree.root_hash.as_deref()?);
    let is_signature = |partition: &&Partition| {
        let mut head = [0; 4096];
        disk.read(partition.range.start, &mut head).is_ok()
            && head[0] == b'{'
            && memchr::memmem::find(&head, root_hash.as_bytes()).is_some()
    };
    Table::of(disk).partitions.iter().find(is_signature).map(|partition| partition.number)
}
