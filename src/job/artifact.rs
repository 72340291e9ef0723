//! What a job writes, as data: a filesystem with its hash tree, or a disk of partitions. It also
//! makes the device that this describes.

use crate::block::Shared;
use crate::block::concat::Concat;
use crate::partition::arrange::ALIGNMENT;
use crate::partition::new::NewTable;
use crate::partition::{Table, TableEntry, gpt, signatures};
use crate::util::{derived, shifted};
use crate::verity::Hasher;
use crate::{
    DiskConcern, FatSummary, HashTree, OptionConcern, Partition, PartitionTable, PartitionType,
    Result, Summary, TableKind, TreePlace, Warning,
};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use uuid::Uuid;

/// A device with a filesystem in it, and what hashes that filesystem as the device is read.
pub(super) type Stack<'a> = (Shared<'a>, Option<Arc<Hasher<'a>>>);

/// A filesystem with all that is put around it, or a disk of several.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Artifact {
    /// The length of the whole. For a virtual disk or a compressed file, it is that of the disk inside.
    pub size_bytes: u64,
    /// The hash tree, if there is one. In a disk from a manifest, only the partitions have theirs.
    pub dm_verity: Option<HashTree>,
    /// The partitions of a new table. Without one there are none.
    pub partitions: Vec<GptPartition>,
    /// That table.
    pub table: Option<PartitionTable>,
    /// The bytes of each blob, which lies outside the partitions.
    pub blobs: Vec<Range<u64>>,
    /// Whether a manifest describes it. Otherwise a table is that of [`WriteOptions::gpt`], around
    /// one filesystem.
    ///
    /// [`WriteOptions::gpt`]: crate::WriteOptions::gpt
    pub(crate) is_from_manifest: bool,
}

/// A partition of a table that is written, which may be an MBR too.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct GptPartition {
    /// Its number, from 1.
    pub number: u32,
    /// Its name. An MBR does not store it.
    pub name: String,
    /// The GUID of its type. It is nil in an MBR.
    pub type_guid: Uuid,
    /// Its own GUID, which Linux calls `PARTUUID`. If that is half of the root hash, it is not
    /// known until the image is written. In an MBR there is none; see [`Artifact::partuuid`].
    pub uuid: Option<Uuid>,
    /// Its bytes in the disk.
    pub range: Range<u64>,
    /// Its attribute bits in a GPT.
    pub attributes: u64,
    /// Its type in an MBR, if one lists it.
    pub mbr_type: Option<u8>,
    /// Whether a BIOS may boot from it.
    pub bootable: bool,
    /// What it holds, such as "a FAT filesystem", if that is recognised.
    pub holds: Option<&'static str>,
    /// The figures of its filesystem.
    pub filesystem: Option<Filesystem>,
    /// The hash tree that covers it.
    pub dm_verity: Option<HashTree>,
}

impl GptPartition {
    /// A partition of a table that has been read, without its filesystem and its hash tree.
    pub(crate) fn of(table: &Table, partition: &Partition) -> Self {
        let Partition { number, name, range, holds, .. } = partition.clone();
        let TableEntry { type_guid, uuid, attributes, mbr_type, bootable } = table.entry_of(number);
        let known = Self { number, name, range, holds, ..Self::default() };
        Self { type_guid, uuid, attributes, mbr_type, bootable, ..known }
    }
}

/// The figures of a filesystem of either family.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Filesystem {
    /// ext2, ext3 or ext4.
    #[non_exhaustive]
    Ext {
        /// Its figures.
        summary: Summary,
        /// Its label.
        label: String,
    },
    /// FAT12, FAT16 or FAT32.
    Fat(FatSummary),
}

impl Filesystem {
    /// Its length.
    pub fn size_bytes(&self) -> u64 {
        match self {
            Self::Ext { summary, .. } => summary.size_bytes,
            Self::Fat(summary) => summary.size_bytes,
        }
    }

    /// Its label, which may be empty.
    pub fn label(&self) -> &str {
        match self {
            Self::Ext { label, .. } | Self::Fat(FatSummary { label, .. }) => label,
        }
    }

    /// Its UUID as `blkid` shows it, and `UUID=` takes it.
    pub fn uuid(&self) -> String {
        match self {
            Self::Ext { summary, .. } => summary.uuid.to_string(),
            Self::Fat(summary) => summary.uuid(),
        }
    }

    /// What [`GptPartition::holds`] says of it.
    pub(crate) fn noun(&self) -> &'static str {
        match self {
            Self::Ext { .. } => signatures::EXT,
            Self::Fat(_) => signatures::FAT,
        }
    }

    /// The least that a kernel reads of it at once.
    pub(super) fn block_size(&self) -> u32 {
        match self {
            Self::Ext { summary, .. } => summary.block_size,
            Self::Fat(summary) => summary.sector_size,
        }
    }
}

/// What will not work as expected with a filesystem under this tree, in a partition of this type.
pub(super) fn concerns(
    filesystem: &Filesystem,
    tree: Option<&HashTree>,
    kind: Option<Uuid>,
) -> Vec<Warning> {
    let block = filesystem.block_size();
    let is_unmountable = tree.is_some_and(|it| block < it.data_block_size);
    let own = [
        is_unmountable.then(|| match filesystem {
            Filesystem::Ext { .. } => Warning::new(OptionConcern::SmallerThanVerity(block)),
            Filesystem::Fat(_) => Warning::new(DiskConcern::FatUnderVerity(block)),
        }),
        kind.is_some_and(PartitionType::is_var).then(|| Warning::new(DiskConcern::UnkeyedVar)),
    ];
    own.into_iter().flatten().collect()
}

/// Puts a hash tree over what a partition or a file holds. `scratch` is the directory for a
/// temporary file.
pub(super) fn seal<'a>(
    content: Shared<'a>,
    tree: Option<&HashTree>,
    scratch: Option<&Path>,
) -> Result<Stack<'a>> {
    let hasher = tree.map(|tree| Hasher::new(content.clone(), tree, scratch)).transpose()?;
    Ok((hasher.as_ref().map_or(content, Hasher::sealed), hasher))
}

impl Artifact {
    /// What `root=PARTUUID=` takes for one of its partitions, if that is known yet.
    pub fn partuuid(&self, partition: &GptPartition) -> Option<String> {
        match self.table.filter(|table| table.kind == TableKind::Mbr) {
            Some(table) => Some(format!("{:08x}-{:02x}", table.signature, partition.number)),
            None => partition.uuid.map(|uuid| uuid.to_string()),
        }
    }

    /// The index of the partition that has the hash tree of the one at `index` to itself.
    pub(super) fn tree_partition(&self, index: usize) -> Option<usize> {
        let place = self.partitions.get(index)?.dm_verity.as_ref()?.place;
        self.partitions.iter().position(|it| place == TreePlace::Partition(it.number))
    }

    /// What will not work as expected around its only filesystem.
    pub(super) fn warnings(&self, filesystem: &Filesystem) -> Vec<Warning> {
        let kind = self.partitions.first().map(|it| it.type_guid);
        concerns(filesystem, self.dm_verity.as_ref(), kind)
    }

    /// Gives a GPT that has no GUID yet the one that follows from those of its partitions.
    pub(super) fn derive_disk_guid(&mut self) {
        let guids: Option<Vec<_>> = self.partitions.iter().map(|it| it.uuid).collect();
        if let Some(table) = self.table.as_mut().filter(|it| it.kind != TableKind::Mbr) {
            table.guid = table.guid.or(guids.map(derived::disk_guid));
        }
    }

    /// Fills in what is known only once the partition at `index`, or the only filesystem, has been
    /// hashed.
    pub(super) fn set_root_hash(&mut self, index: usize, root_hash: &[u8]) {
        let has_guids = self.table.is_some_and(|table| table.kind != TableKind::Mbr);
        if let Some(other) = self.tree_partition(index).filter(|_| has_guids) {
            for (index, half) in [index, other].into_iter().zip(gpt::halves_of(root_hash)) {
                self.partitions[index].uuid.get_or_insert(half);
            }
            self.derive_disk_guid();
        }
        let own = self.partitions.get_mut(index).and_then(|it| it.dm_verity.as_mut());
        for tree in own.into_iter().chain(&mut self.dm_verity) {
            tree.root_hash = Some(root_hash.into());
        }
    }

    fn new_table(&self, table: PartitionTable) -> NewTable<'_> {
        let partitions = self.partitions.iter().map(|partition| {
            let GptPartition { type_guid, uuid, attributes, mbr_type, bootable, .. } = *partition;
            let entry = TableEntry { type_guid, uuid, attributes, mbr_type, bootable };
            (partition.name.as_str(), &partition.range, entry)
        });
        let (table, partitions) = (self.table.unwrap_or(table), partitions.collect());
        NewTable { table, size: self.size_bytes, blobs: &self.blobs, partitions }
    }

    /// The disk that has this table. `contents` fill its partitions, each given with its index, and
    /// their hash trees fill the partitions for those.
    pub(super) fn disk<'a>(
        &self,
        table: PartitionTable,
        contents: &[(usize, Stack<'a>)],
        blobs: &[Shared<'a>],
    ) -> Shared<'a> {
        let mut disk =
            self.to_wipe().into_iter().fold(Concat::new(self.size_bytes), Concat::with_zeros);
        for (range, blob) in self.blobs.iter().zip(blobs) {
            disk = disk.with(range.start, blob.clone());
        }
        // The trees whose root hashes stand in the table.
        let mut awaited = Vec::new();
        for (index, (content, hasher)) in contents {
            let own = &self.partitions[*index];
            disk = disk.with(own.range.start, content.clone());
            if let (Some(hasher), Some(other)) = (hasher, self.tree_partition(*index)) {
                let other = &self.partitions[other];
                disk = disk.with(other.range.start, hasher.tree());
                if table.kind != TableKind::Mbr && own.uuid.and(other.uuid).is_none() {
                    awaited.push((*index, hasher.clone()));
                }
            }
        }
        let (new, planned) = (self.new_table(table), self.clone());
        let disk = match awaited.is_empty() {
            true => disk.with_writes(new.writes()),
            false => disk.with_late_writes(&new.writes(), move || {
                let mut known = planned.clone();
                for (index, hasher) in &awaited {
                    known.set_root_hash(*index, &hasher.root_hash()?);
                }
                Ok(known.new_table(table).writes())
            }),
        };
        Arc::new(disk.with_signature(new.signature_len()))
    }

    /// Where an earlier use of a device may have left a signature. What is unused there must read as
    /// zeros, so that a block map has it wiped.
    fn to_wipe(&self) -> Vec<Range<u64>> {
        let first = self.partitions.iter().map(|it| it.range.start).fold(ALIGNMENT, u64::min);
        let mut ranges = Vec::from_iter(std::iter::once(0..first.min(self.size_bytes)));
        if self.is_from_manifest {
            ranges.push(self.size_bytes.saturating_sub(ALIGNMENT)..self.size_bytes);
            for GptPartition { range, .. } in &self.partitions {
                let places = signatures::places(range.end - range.start);
                ranges.extend(places.map(|place| shifted(place, range.start)));
            }
        }
        ranges
    }
}
