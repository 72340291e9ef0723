//! The identifiers of a disk, and the description that holds them. `docs/reproducibility.md` gives
//! the rule.
//!
//! Each filesystem is first planned with the UUID that it would have alone. Those, the table and the
//! manifest's own content give the identity of the disk, and every identifier follows from that. The
//! identifiers are no part of it, so a filesystem can hold its own UUID.

use super::sizes::Placed;
use super::{Content, DiskJob};
use crate::block::BlockDevice;
use crate::job::volume::Family;
use crate::partition::{gpt, signatures};
use crate::rules::manifest::disk::{Holding, Seal};
use crate::rules::manifest::template::{Blank, Fact, Placeholders};
use crate::util::{derived, fit};
use crate::vdisk::Disk;
use crate::{
    Artifact, DmVerity, Filesystem, GptPartition, HashTree, Manifest, PartitionTable,
    PartitionType, Result, Rules, TableKind, TreePlace,
};
use sha2::{Digest, Sha256};
use uuid::Uuid;

/// How much of a blob or a ready-made image counts for the identity, besides its length.
const HEAD_BYTES: u64 = 4 << 20;

/// The bytes to hash. A number takes 8 bytes, little-endian, and a string is its length followed by
/// its bytes.
struct Record(Sha256);

impl Record {
    fn numbers(&mut self, numbers: &[u64]) {
        numbers.iter().for_each(|number| self.0.update(number.to_le_bytes()));
    }

    fn string(&mut self, bytes: impl AsRef<[u8]>) {
        self.numbers(&[bytes.as_ref().len() as u64]);
        self.0.update(bytes);
    }

    fn file(&mut self, file: &Disk) -> Result<()> {
        let mut head = vec![0; fit(file.size().min(HEAD_BYTES))];
        file.read_at(0, &mut head).map_err(|cause| file.read_error(cause))?;
        self.numbers(&[file.size()]);
        self.string(head);
        Ok(())
    }
}

impl DiskJob {
    /// The identity that the manifest fixes.
    pub(super) fn seed(&self) -> Option<Uuid> {
        Some(derived::uuid(&[b"ext4img disk seed", self.spec.seed.as_ref()?.as_bytes()]))
    }

    /// An identifier of a partition, on the disk with this identity. It stays while its name does.
    pub(super) fn derived(&self, disk: Uuid, purpose: &str, index: usize) -> Uuid {
        let (earlier, name) = (&self.spec.partitions[..index], &self.spec.partitions[index].name);
        let namesakes = (earlier.iter().filter(|it| it.name == *name).count() as u64).to_le_bytes();
        derived::uuid(&[
            b"ext4img ",
            purpose.as_bytes(),
            disk.as_bytes(),
            &namesakes,
            name.as_bytes(),
        ])
    }

    /// Finds the identity of the disk, and gives each filesystem its UUID.
    pub(super) fn identify(&self, placed: &mut Placed<'_>, rules: &Rules) -> Result<Uuid> {
        let id = self.seed().map_or_else(|| self.digest(placed, rules), Ok)?;
        for (index, (filled, content)) in
            placed.partitions.iter_mut().zip(&self.contents).enumerate()
        {
            let (Some(volume), Content::Files(family)) = (&mut filled.volume, content) else {
                continue;
            };
            let own = self.derived(id, "filesystem", index);
            match family.uuid_rule() {
                (true, _) => {}
                (false, true) => {
                    volume.set_id(derived::uuid(&[own.as_bytes(), volume.id().as_bytes()]))
                }
                (false, false) => volume.set_id(own),
            }
        }
        Ok(id)
    }

    fn digest(&self, placed: &Placed<'_>, rules: &Rules) -> Result<Uuid> {
        let mut record = Record(Sha256::new());
        let blank = self.describe(placed, Uuid::nil());
        record.string(self.spec.kind.to_string());
        record.numbers(&[self.spec.sector, placed.size, blank.partitions.len() as u64]);
        for (index, partition) in blank.partitions.iter().enumerate() {
            let GptPartition { name, type_guid, uuid, range, attributes, .. } = partition;
            let (mbr_type, is_sealed) = (partition.mbr_type, partition.dm_verity.is_some());
            record.string(name);
            record.string(
                [*type_guid, uuid.unwrap_or_default()].map(Uuid::into_bytes).as_flattened(),
            );
            record.numbers(&[range.start, range.end, *attributes, mbr_type.map_or(0, u64::from)]);
            record.numbers(&[partition.bootable.into(), is_sealed.into()]);
            record.string(
                placed.partitions[index].volume.as_ref().map(|it| it.id()).unwrap_or_default(),
            );
            match (&partition.filesystem, &self.contents[index]) {
                // It follows from the tree even if the UUID is given.
                (Some(Filesystem::Ext { summary, .. }), _) => record.string(summary.hash_seed),
                (_, Content::Image(image)) => record.file(image)?,
                _ => {}
            }
        }
        for (blob, range) in self.blobs.iter().zip(&blank.blobs) {
            record.numbers(&[range.start]);
            record.file(blob)?;
        }
        rules.all_manifests().flat_map(Manifest::contents).for_each(|bytes| record.string(bytes));
        Ok(derived::uuid(&[b"ext4img disk identity", &record.0.finalize()]))
    }

    /// If systemd finds this partition by a root hash, the partition that this hash covers, and which
    /// half of it stands for this one.
    pub(super) fn half_of(&self, index: usize) -> Option<(usize, usize)> {
        let partitions = &self.spec.partitions;
        let (data, tree, half) = match (partitions[index].seal, &partitions[index].holding) {
            (Some(Seal::Apart(tree)), _) => (index, tree, 0),
            (_, &Holding::TreeOf(data)) => (data, index, 1),
            _ => return None,
        };
        let is_pair =
            PartitionType::pairs_with(partitions[data].kind?.guid(), partitions[tree].kind?.guid());
        (is_pair && self.spec.kind != TableKind::Mbr).then_some((data, half))
    }

    /// The disk with this identity, but for what follows from its root hashes.
    pub(super) fn describe(&self, placed: &Placed<'_>, id: Uuid) -> Artifact {
        let (spec, blobs) = (&self.spec, self.blob_ranges());
        let numbers = Vec::from_iter(self.frame(&blobs).numbers(spec.partitions.len()));
        let partitions = spec.partitions.iter().enumerate().map(|(index, partition)| {
            let filled = &placed.partitions[index];
            let filesystem = filled.volume.as_ref().map(|volume| volume.filesystem());
            let bits =
                if let Some(Filesystem::Fat(fat)) = &filesystem { Some(fat.bits) } else { None };
            let is_found_by_hash = self.half_of(index).is_some();
            let entry =
                partition.entry(spec.kind, bits, if is_found_by_hash { gpt::READ_ONLY } else { 0 });
            let is_derived = !is_found_by_hash && spec.kind != TableKind::Mbr;
            let dm_verity = partition.seal.map(|seal| {
                let place = match seal {
                    Seal::Appended => TreePlace::Appended,
                    Seal::Apart(other) => TreePlace::Partition(numbers[other]),
                };
                let own =
                    filled.volume.as_ref().map_or(self.derived(id, "image", index), |it| it.id());
                HashTree::planned(&DmVerity::default(), filled.len, own, place)
            });
            let holds = match (&self.contents[index], &partition.holding) {
                (Content::Files(family), _) => Some(family.noun()),
                (Content::Image(image), _) => signatures::find(image, 0),
                (_, Holding::TreeOf(_)) => Some(signatures::HASH_TREE),
                _ => None,
            };
            GptPartition {
                number: numbers[index],
                name: partition.name.clone(),
                type_guid: entry.type_guid,
                uuid: entry.uuid.or(is_derived.then(|| self.derived(id, "partition", index))),
                range: placed.ranges[index].clone(),
                attributes: entry.attributes,
                mbr_type: entry.mbr_type,
                bootable: entry.bootable,
                holds,
                filesystem,
                dm_verity,
            }
        });
        Artifact {
            size_bytes: placed.size,
            dm_verity: None,
            partitions: partitions.collect(),
            table: Some(PartitionTable::derived(spec.kind, fit(spec.sector), id, numbers.len())),
            blobs,
            is_from_manifest: true,
        }
    }

    /// A blank of the right length for each identifier that the disk will have.
    pub(super) fn placeholders(&self) -> Placeholders {
        let (guid, serial, root_hash) = (Uuid::nil().to_string().len(), "1234-5678".len(), 64);
        let partuuid = if self.spec.kind == TableKind::Mbr { "12345678-01".len() } else { guid };
        let partitions =
            self.spec.partitions.iter().zip(&self.contents).map(|(partition, content)| {
                let uuid = match content {
                    Content::Files(Family::Ext(_)) => Ok(guid),
                    Content::Files(Family::Fat(_)) => Ok(serial),
                    _ => Err("no filesystem is made in that partition; use its partuuid"),
                };
                let sealed = partition.seal.map(|_| root_hash);
                let sealed =
                    sealed.ok_or("no hash tree covers that partition; give it `dm_verity`");
                (
                    partition.name.clone(),
                    [Ok(partuuid), uuid, sealed].map(|len| len.map(Blank::new)),
                )
            });
        Placeholders::new(partitions.collect())
    }

    /// Fills in every blank that needs no root hash.
    pub(super) fn fill_blanks(&self, artifact: &Artifact, placeholders: &Placeholders) {
        for (index, partition) in artifact.partitions.iter().enumerate() {
            let uuid = partition.filesystem.as_ref().map(Filesystem::uuid);
            for (fact, text) in [(Fact::PartUuid, artifact.partuuid(partition)), (Fact::Uuid, uuid)]
            {
                if let (Some(blank), Some(text)) = (placeholders.blank(index, fact), text) {
                    blank.fill(text);
                }
            }
        }
    }
}
