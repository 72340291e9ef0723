//! The figures of filesystems, hash trees and partition tables, for people and as JSON.

use crate::partition::gpt::BOOTABLE;
use crate::util::{Escaped, HumanSize, Json, hex, object};
use crate::{
    Artifact, FatSummary, Feature, Filesystem, GptPartition, HashTree, PartitionTable,
    PartitionType, Summary, TableKind, TreePlace,
};

fn feature_names(summary: &Summary) -> Vec<&'static str> {
    summary.features.iter().map(Feature::name).collect()
}

/// The summary as JSON, which is the same for `plan`, `build` and `inspect`.
pub(crate) fn ext_json(summary: &Summary, label: &str) -> Json {
    object! {
        "size_bytes": summary.size_bytes,
        "used_bytes": summary.used_bytes,
        "available_bytes": summary.available_bytes,
        "block_size": summary.block_size,
        "blocks": summary.blocks,
        "free_blocks": summary.free_blocks,
        "reserved_blocks": summary.reserved_blocks,
        "inode_size": summary.inode_size,
        "inodes": summary.inodes,
        "free_inodes": summary.free_inodes,
        "groups": summary.groups,
        "blocks_per_group": summary.blocks_per_group,
        "inodes_per_group": summary.inodes_per_group,
        "reserved_descriptor_blocks": summary.reserved_descriptor_blocks,
        "journal_bytes": summary.journal_bytes,
        "features": feature_names(summary),
        "label": label,
        "uuid": summary.uuid.to_string(),
        "hash_seed": summary.hash_seed.to_string(),
        "type": summary.features.filesystem_type(),
    }
}

/// As [`ext_json`], for a FAT volume.
pub(crate) fn fat_json(summary: &FatSummary) -> Json {
    object! {
        "type": format!("fat{}", summary.bits),
        "size_bytes": summary.size_bytes,
        "used_bytes": summary.used_bytes,
        "available_bytes": summary.available_bytes,
        "sector_size": summary.sector_size,
        "cluster_size": summary.cluster_size,
        "clusters": summary.clusters,
        "free_clusters": summary.free_clusters,
        "label": summary.label.as_str(),
        "uuid": summary.uuid(),
    }
}

/// What `plan` and `inspect` start with.
pub(crate) fn planned(summary: &Summary) -> String {
    let journal = match summary.journal_bytes {
        0 if summary.features.has(Feature::HasJournal) => "external".into(),
        0 => "none".into(),
        bytes => HumanSize(bytes).to_string(),
    };
    let block = HumanSize(summary.block_size.into());
    let rows = [
        ("Size", format!("{} ({} bytes)", HumanSize(summary.size_bytes), summary.size_bytes)),
        ("Used", format!("{}, metadata included", HumanSize(summary.used_bytes))),
        ("Available", format!("{} to an ordinary user", HumanSize(summary.available_bytes))),
        (
            "Blocks",
            format!(
                "{} of {block}, {} free, {} reserved",
                summary.blocks, summary.free_blocks, summary.reserved_blocks
            ),
        ),
        (
            "Inodes",
            format!(
                "{} of {} bytes, {} free",
                summary.inodes, summary.inode_size, summary.free_inodes
            ),
        ),
        (
            "Groups",
            format!(
                "{} of {} blocks and {} inodes",
                summary.groups, summary.blocks_per_group, summary.inodes_per_group
            ),
        ),
        ("Journal", journal),
        ("Features", feature_names(summary).join(" ")),
        ("UUID", summary.uuid.to_string()),
    ];
    rows.map(|(name, value)| format!("{name:10} {value}")).join("\n")
}

/// A tree of the partition `data`. Where no `PARTUUID` names the devices in its table line, words in
/// capitals stand for them.
fn tree_json(tree: &HashTree, artifact: &Artifact, data: Option<&GptPartition>) -> Json {
    let device = |partition: Option<&GptPartition>, otherwise: &str| {
        let uuid = partition.and_then(|partition| artifact.partuuid(partition));
        uuid.map_or(otherwise.into(), |uuid| format!("PARTUUID={uuid}"))
    };
    let number = if let TreePlace::Partition(n) = tree.place { Some(n) } else { None };
    let data = device(data, "DEVICE");
    let hashes = match tree.place {
        TreePlace::Appended => data.clone(),
        TreePlace::Partition(_) | TreePlace::File => {
            device(artifact.partitions.iter().find(|it| Some(it.number) == number), "HASH_DEVICE")
        }
    };
    object! {
        "root_hash": tree.root_hash.as_deref().map(hex),
        "salt": hex(&tree.salt),
        "hash_offset": tree.hash_offset,
        "data_blocks": tree.data_blocks,
        "uuid": tree.uuid.to_string(),
        "algorithm": tree.algorithm.as_str(),
        "data_block_size": tree.data_block_size,
        "hash_block_size": tree.hash_block_size,
        "hash_bytes": tree.hash_bytes(),
        "partition": number,
        "table": tree.table(&data, &hashes),
    }
}

/// Adds the keys that describe an artifact to those of its filesystem.
pub(crate) fn add_to_json(object: &mut Json, artifact: &Artifact) {
    object.set("size_bytes", artifact.size_bytes);
    if let Some(tree) = &artifact.dm_verity {
        object.set("dm_verity", tree_json(tree, artifact, artifact.partitions.first()));
    }
    add_table_to_json(object, artifact);
}

/// Adds the keys of a partition table, if there is one.
pub(crate) fn add_table_to_json(object: &mut Json, disk: &Artifact) {
    let Some(table) = &disk.table else { return };
    object.set("table", table.kind.to_string());
    object.set("sector_size", table.sector_size);
    object.set("disk_id", disk_id(table));
    object.set("disk_size_bytes", disk.size_bytes);
    let partitions = disk.partitions.iter().map(|partition| partition_json(disk, partition));
    object.set("partitions", Json::from_iter(partitions));
    let blobs = disk.blobs.iter();
    let blobs = blobs.map(|it| object! { "offset": it.start, "size_bytes": it.end - it.start });
    object.set("blobs", Json::from_iter(blobs));
}

fn partition_json(disk: &Artifact, partition: &GptPartition) -> Json {
    let filesystem = partition.filesystem.as_ref().map(|filesystem| match filesystem {
        Filesystem::Ext { summary, label } => ext_json(summary, label),
        Filesystem::Fat(summary) => fat_json(summary),
    });
    let mbr_type = partition.mbr_type.map(|byte| format!("{byte:#04x}"));
    let guid = (!partition.type_guid.is_nil()).then(|| partition.type_guid.to_string());
    let tree = partition.dm_verity.as_ref().map(|tree| tree_json(tree, disk, Some(partition)));
    object! {
        "number": partition.number,
        "name": partition.name.as_str(),
        "type": guid.or_else(|| mbr_type.clone()),
        "uuid": disk.partuuid(partition),
        "offset": partition.range.start,
        "size_bytes": partition.range.end - partition.range.start,
        "type_name": PartitionType::of_guid(partition.type_guid).name(),
        "mbr_type": mbr_type,
        "bootable": partition.bootable,
        "attributes": Json::from_iter(attribute_bits(partition)),
        "holds": partition.holds,
        "filesystem": filesystem,
        "dm_verity": tree,
    }
}

fn attribute_bits(partition: &GptPartition) -> impl Iterator<Item = u32> {
    (0..u64::BITS).filter(|bit| partition.attributes >> bit & 1 != 0)
}

/// What blkid calls `PTUUID`. A GUID that follows from a root hash is not known in a plan.
fn disk_id(table: &PartitionTable) -> Option<String> {
    match table.kind {
        TableKind::Mbr => Some(format!("{:08x}", table.signature)),
        TableKind::Gpt | TableKind::Hybrid => table.guid.map(|guid| guid.to_string()),
    }
}

pub(crate) fn table_words(kind: TableKind) -> &'static str {
    match kind {
        TableKind::Gpt => "a GPT",
        TableKind::Mbr => "an MBR",
        TableKind::Hybrid => "a hybrid GPT",
    }
}

/// Its number, and its name if it has one.
pub(crate) fn name(partition: &GptPartition) -> String {
    match &*partition.name {
        "" => partition.number.to_string(),
        name => format!("{} `{}`", partition.number, Escaped(name.as_bytes())),
    }
}

pub(crate) fn partuuid_words(disk: &Artifact, partition: &GptPartition) -> String {
    disk.partuuid(partition).unwrap_or("half of the root hash".into())
}

/// What a partition holds, in a few words.
pub(crate) fn content(partition: &GptPartition) -> String {
    let (kind, label, used) = match &partition.filesystem {
        None => return partition.holds.unwrap_or("nothing known").into(),
        Some(Filesystem::Fat(fat)) => (format!("FAT{}", fat.bits), &fat.label, fat.used_bytes),
        Some(Filesystem::Ext { summary, label }) => {
            (summary.features.filesystem_type().into(), label, summary.used_bytes)
        }
    };
    match &**label {
        "" => format!("{kind}, {} used", HumanSize(used)),
        label => {
            format!("{kind} labelled `{}`, {} used", Escaped(label.as_bytes()), HumanSize(used))
        }
    }
}

fn type_words(partition: &GptPartition) -> String {
    let guid = partition.type_guid;
    let named = (!guid.is_nil()).then(|| PartitionType::of_guid(guid).to_string());
    let mut words = Vec::from_iter(named);
    words.extend(partition.mbr_type.map(|byte| match guid.is_nil() {
        true => format!("{byte:#04x}"),
        false => format!("{byte:#04x} in the MBR"),
    }));
    words.extend(partition.bootable.then(|| "bootable".into()));
    words.extend(attribute_bits(partition).filter(|bit| 1 << bit != BOOTABLE).map(
        |bit| match bit {
            0 => "required".into(),
            1 => "no block I/O".into(),
            59 => "grows".into(),
            60 => "read-only".into(),
            63 => "no automount".into(),
            bit => format!("attribute {bit}"),
        },
    ));
    words.join(", ")
}

/// The names and values that `plan` and `inspect` show of all that is around a filesystem.
pub(crate) fn rows(artifact: &Artifact) -> Vec<(String, String)> {
    let mut rows = Vec::new();
    if let Some(table) = &artifact.table {
        let (size, kind) = (artifact.size_bytes, table_words(table.kind));
        let words = format!("{} ({size} bytes), with {kind}", HumanSize(size));
        rows.push(("Disk".into(), format!("{words} and sectors of {} bytes", table.sector_size)));
        rows.extend(disk_id(table).map(|id| ("Disk ID".into(), id)));
    }
    for blob in &artifact.blobs {
        let size = HumanSize(blob.end - blob.start);
        rows.push(("Blob".into(), format!("{size} at byte {}", blob.start)));
    }
    for partition in &artifact.partitions {
        let (range, uuid) = (&partition.range, partuuid_words(artifact, partition));
        let (name, size) = (name(partition), HumanSize(range.end - range.start));
        let place = format!("{name}, {size} at byte {}, PARTUUID {uuid}", range.start);
        rows.push(("Partition".into(), place));
        let mut details = vec![("Type", type_words(partition)), ("Holds", content(partition))];
        details.extend(partition.filesystem.as_ref().map(|it| ("UUID", it.uuid())));
        rows.extend(details.into_iter().map(|(name, value)| (format!("  {name}"), value)));
        rows.extend(partition.dm_verity.iter().flat_map(tree_rows));
    }
    if artifact.partitions.iter().all(|partition| partition.dm_verity.is_none()) {
        rows.extend(artifact.dm_verity.iter().flat_map(tree_rows));
    }
    rows
}

fn tree_rows(tree: &HashTree) -> Vec<(String, String)> {
    let place = match tree.place {
        TreePlace::Appended => format!("at byte {}", tree.hash_offset),
        TreePlace::Partition(number) => format!("in partition {number}"),
        TreePlace::File => "in its own file".into(),
    };
    let (size, block) = (HumanSize(tree.hash_bytes()), HumanSize(tree.data_block_size.into()));
    let (algorithm, blocks) = (&tree.algorithm, tree.data_blocks);
    let words = format!("a hash tree of {size} {place}: {algorithm}, {blocks} blocks of {block}");
    let salt = if tree.salt.is_empty() { "none".into() } else { hex(&tree.salt) };
    let mut rows = vec![("dm-verity".into(), words), ("Salt".into(), salt)];
    rows.extend(tree.root_hash.as_deref().map(|hash| ("Root hash".into(), hex(hash))));
    rows
}

pub(crate) fn container_json(image: &crate::ContainerImage) -> Json {
    let mut json = image.runtime_json();
    json.set("digest", &*image.digest);
    json.set("id", &*image.id);
    json
}
