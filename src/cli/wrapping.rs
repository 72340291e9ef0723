//! The flags for what is put around a filesystem, and the reports on it.

use super::filesystem::{Hex, parse_hex};
use super::warnings::CommandWords;
use crate::diag::error::Explain;
use crate::util::{Escaped, HumanSize, Json, hex, object};
use crate::{Artifact, DmVerity, Format, GptPartition, HashTree, PartitionType, TreePlace, Uuid};
use clap::{Args, ValueEnum};
use std::path::PathBuf;

pub(crate) const HEADING: &str = "Around the filesystem";

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum FormatName {
    Raw,
    AndroidSparse,
    Qcow2,
    Vhd,
}

impl From<FormatName> for Format {
    fn from(name: FormatName) -> Self {
        match name {
            FormatName::Raw => Self::Raw,
            FormatName::AndroidSparse => Self::AndroidSparse,
            FormatName::Qcow2 => Self::Qcow2,
            FormatName::Vhd => Self::Vhd,
        }
    }
}

#[derive(Args)]
#[command(group = clap::ArgGroup::new("sealed").multiple(true))]
pub(crate) struct VerityArgs {
    /// Seal it with a dm-verity hash tree, and print the root hash
    ///
    /// It appends the superblock and tree of `veritysetup format`, with SHA-256 over blocks of 4
    /// KiB. Open it with `veritysetup open IMAGE NAME IMAGE ROOT_HASH --hash-offset OFFSET`. The
    /// kernel does not mount a filesystem with smaller blocks through it. An external journal is
    /// refused, since the tree would not cover it.
    ///
    /// The tree comes on top of --size, which is rounded up to 4 KiB. An image that fills a device
    /// or a partition leaves room for it. It covers unused blocks too, so --bmap, an Android sparse
    /// image and a write in place all put zeros there. For an image over 512 MiB, a 128th of its
    /// size waits in a temporary file beside the output or in TMPDIR.
    #[arg(long, group = "sealed", help_heading = HEADING)]
    dm_verity: bool,
    /// The same, with the tree in this file; - is standard output
    #[arg(long, value_name = "FILE", group = "sealed", help_heading = HEADING)]
    #[arg(value_parser = crate::cli::filesystem::output_path())]
    pub dm_verity_file: Option<PathBuf>,
    /// The tree's salt, or - for none [default: derived from the filesystem's UUID]
    #[arg(long, value_name = "HEX", value_parser = parse_hex, requires = "sealed")]
    #[arg(help_heading = HEADING, hide_short_help = true)]
    dm_verity_salt: Option<Hex>,
    /// The tree's UUID [default: derived from the filesystem's]
    #[arg(long, value_name = "UUID", requires = "sealed")]
    #[arg(help_heading = HEADING, hide_short_help = true)]
    dm_verity_uuid: Option<Uuid>,
}

impl VerityArgs {
    pub(crate) fn asked(&self) -> Option<DmVerity> {
        (self.dm_verity || self.dm_verity_file.is_some()).then(|| DmVerity {
            file: self.dm_verity_file.clone(),
            salt: self.dm_verity_salt.clone().map(|Hex(bytes)| bytes),
            uuid: self.dm_verity_uuid,
        })
    }
}

pub(crate) fn parse_partition_type(text: &str) -> Result<PartitionType, String> {
    text.parse().map_err(|error: crate::OptionError| error.message_in(&CommandWords))
}

/// The table line. Where no `PARTUUID` names the devices, words in capitals stand for them.
fn table(tree: &HashTree, partitions: &[GptPartition]) -> String {
    let device = |index: usize, otherwise: &str| {
        let uuid = partitions.get(index).and_then(|partition| partition.uuid);
        uuid.map_or(otherwise.into(), |uuid| format!("PARTUUID={uuid}"))
    };
    let data = device(0, "DEVICE");
    match tree.place {
        TreePlace::Appended => tree.table(&data, &data),
        TreePlace::Partition(_) | TreePlace::File => tree.table(&data, &device(1, "HASH_DEVICE")),
    }
}

/// Adds the keys that describe an artifact to those of its filesystem.
pub(crate) fn add_to_json(object: &mut Json, artifact: &Artifact) {
    object.set("size_bytes", artifact.size_bytes);
    if let Some(tree) = &artifact.dm_verity {
        let partition = if let TreePlace::Partition(n) = tree.place { Some(n) } else { None };
        let tree = object! {
            "root_hash": tree.root_hash.as_deref().map(hex),
            "salt": hex(&tree.salt),
            "hash_offset": tree.hash_offset,
            "data_blocks": tree.data_blocks,
            "uuid": tree.uuid.to_string(),
            "algorithm": tree.algorithm.as_str(),
            "data_block_size": tree.data_block_size,
            "hash_block_size": tree.hash_block_size,
            "hash_bytes": tree.hash_bytes(),
            "partition": partition,
            "table": table(tree, &artifact.partitions),
        };
        object.set("dm_verity", tree);
    }
    let partition = |it: &GptPartition| {
        object! {
            "number": it.number,
            "name": it.name.as_str(),
            "type": it.type_guid.to_string(),
            "uuid": it.uuid.map(|uuid| uuid.to_string()),
            "offset": it.range.start,
            "size_bytes": it.range.end - it.range.start,
        }
    };
    if !artifact.partitions.is_empty() {
        object.set("partitions", Json::from_iter(artifact.partitions.iter().map(partition)));
    }
}

/// The names and values that `plan` and `inspect` show.
pub(crate) fn rows(artifact: &Artifact) -> Vec<(&'static str, String)> {
    let mut rows = Vec::new();
    if !artifact.partitions.is_empty() {
        let size = artifact.size_bytes;
        rows.push(("Disk", format!("{} ({size} bytes), with a GPT", HumanSize(size))));
    }
    for GptPartition { number, name, uuid, range, .. } in &artifact.partitions {
        let (name, size) = (Escaped(name.as_bytes()), HumanSize(range.end - range.start));
        let uuid = uuid.map_or("half of the root hash".into(), |uuid| uuid.to_string());
        let place = format!("{number} `{name}`, {size} at byte {}", range.start);
        rows.push(("Partition", format!("{place}, PARTUUID {uuid}")));
    }
    if let Some(tree) = &artifact.dm_verity {
        let place = match tree.place {
            TreePlace::Appended => format!("at byte {}", tree.hash_offset),
            TreePlace::Partition(number) => format!("in partition {number}"),
            TreePlace::File => "in its own file".into(),
        };
        let (size, block) = (HumanSize(tree.hash_bytes()), HumanSize(tree.data_block_size.into()));
        let (algorithm, blocks) = (&tree.algorithm, tree.data_blocks);
        let words =
            format!("a hash tree of {size} {place}: {algorithm}, {blocks} blocks of {block}");
        rows.push(("dm-verity", words));
        rows.push(("Salt", if tree.salt.is_empty() { "none".into() } else { hex(&tree.salt) }));
        rows.extend(tree.root_hash.as_deref().map(|hash| ("Root hash", hex(hash))));
    }
    rows
}

/// The lines that `build` and `edit` add when they are done: what it takes to boot the image.
pub(crate) fn lines(artifact: &Artifact) -> impl Iterator<Item = String> {
    let root = artifact.partitions.first().and_then(|partition| partition.uuid);
    let hash = artifact.dm_verity.iter().filter_map(|tree| {
        let offset = match tree.place {
            TreePlace::Appended => format!("\nHash offset {}", tree.hash_offset),
            TreePlace::Partition(_) | TreePlace::File => String::new(),
        };
        Some(format!("Root hash {}{offset}", hex(tree.root_hash.as_deref()?)))
    });
    root.map(|uuid| format!("root=PARTUUID={uuid}")).into_iter().chain(hash)
}
