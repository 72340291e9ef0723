//! What the options of a write put around one filesystem: where its hash tree and its partitions
//! go, and which options can be combined.

use super::artifact::{Artifact, Filesystem, GptPartition};
use super::volume::Volume;
use crate::partition::arrange::{ALIGNMENT, Frame, Request, SECTOR};
use crate::partition::{gpt, signatures};
use crate::util::{derived, fit, hex};
use crate::vdisk::vhd;
use crate::verity::{self, BLOCK};
use crate::{
    Feature, Features, Format, HashTree, Layout, OptionError, OptionName, PartitionTable,
    PartitionType, Result, TableKind, TreePlace, Warning, WriteOptions,
};
use uuid::Uuid;

/// What `options` put around a filesystem of `len` bytes with this UUID and label, at the least.
fn smallest(options: &WriteOptions, len: u64, filesystem: Uuid, label: &str) -> Artifact {
    let hash_type = options.gpt.and_then(PartitionType::for_hash_tree);
    let dm_verity = options.dm_verity.as_ref().map(|asked| {
        let place = match (&asked.file, hash_type) {
            (Some(_), _) => TreePlace::File,
            (None, Some(_)) => TreePlace::Partition(2),
            (None, None) => TreePlace::Appended,
        };
        HashTree::planned(asked, len, filesystem, place)
    });
    let len = dm_verity.as_ref().map_or(len, HashTree::sealed_bytes);
    let Some(kind) = options.gpt else {
        return Artifact { size_bytes: len, dm_verity, ..Artifact::default() };
    };
    let id = [b"ext4img partition".as_slice(), filesystem.as_bytes(), &kind.guid().into_bytes()];
    let mut first = GptPartition {
        name: if label.is_empty() { kind.name().unwrap_or_default() } else { label.into() },
        type_guid: kind.guid(),
        uuid: Some(derived::uuid(&id)),
        dm_verity: dm_verity.clone(),
        ..GptPartition::default()
    };
    let apart = dm_verity.as_ref().filter(|tree| matches!(tree.place, TreePlace::Partition(_)));
    let second = apart.zip(hash_type).map(|(tree, kind)| {
        (first.uuid, first.attributes) = (None, gpt::READ_ONLY);
        let partition = GptPartition {
            name: format!("{}-verity", first.name),
            type_guid: kind.guid(),
            attributes: gpt::READ_ONLY,
            holds: Some(signatures::HASH_TREE),
            ..GptPartition::default()
        };
        (partition, tree.hash_bytes())
    });
    let (mut partitions, lens): (Vec<_>, Vec<_>) = [(first, len)].into_iter().chain(second).unzip();
    let request = |len: u64| Request { offset: None, len: len.next_multiple_of(ALIGNMENT) };
    let ranges = Frame::PLAIN.place(&Vec::from_iter(lens.into_iter().map(request)));
    let size_bytes = Frame::PLAIN.fitted_size(&ranges);
    for ((partition, range), number) in partitions.iter_mut().zip(ranges).zip(1..) {
        (partition.number, partition.range) = (number, range);
    }
    let table =
        PartitionTable { kind: TableKind::Gpt, sector_size: fit(SECTOR), guid: None, signature: 0 };
    let mut artifact =
        Artifact { size_bytes, dm_verity, partitions, table: Some(table), ..Artifact::default() };
    artifact.derive_disk_guid();
    artifact
}

pub(super) fn refuse(option: OptionName, value: impl ToString, expected: &str) -> Result<()> {
    Err(OptionError::invalid(option, value, expected).into())
}

impl WriteOptions {
    /// The least room that a filesystem of this size takes with its hash tree and its GPT.
    pub fn whole_size(&self, filesystem: u64) -> u64 {
        // No filesystem is larger, and below this nothing overflows.
        smallest(self, filesystem.min(1 << 62), Uuid::nil(), "").size_bytes
    }

    /// The largest filesystem that fits in `whole` bytes with its hash tree and its GPT. Give it as
    /// [`Options::size`](crate::Options::size) to fill a disk or a partition.
    pub fn filesystem_size(&self, whole: u64) -> u64 {
        if self.whole_size(whole) == whole {
            return whole;
        }
        let (mut fits, mut too_many) = (0, whole / BLOCK + 1);
        while too_many - fits > 1 {
            let blocks = fits.midpoint(too_many);
            *if self.whole_size(blocks * BLOCK) <= whole { &mut fits } else { &mut too_many } =
                blocks;
        }
        fits * BLOCK
    }

    /// What these options put around a filesystem.
    pub(super) fn around(&self, volume: &dyn Volume) -> Result<Artifact> {
        let filesystem = volume.filesystem();
        let features = match &filesystem {
            Filesystem::Ext { summary, .. } => summary.features,
            Filesystem::Fat(_) => Features::default(),
        };
        self.check_wrappers(features, volume.journal().is_some())?;
        let mut artifact = smallest(self, filesystem.size_bytes(), volume.id(), filesystem.label());
        let needed = artifact.size_bytes;
        if let Some(size) = self.disk_size.filter(|&size| size < needed) {
            refuse(OptionName::DiskSize, size, &format!("{needed} or more"))?;
        }
        artifact.size_bytes = self.disk_size.unwrap_or(needed);
        if self.format == Format::Vhd {
            artifact.size_bytes = artifact.size_bytes.next_multiple_of(vhd::UNIT);
        }
        if let Some(first) = artifact.partitions.first_mut() {
            (first.holds, first.filesystem) = (Some(filesystem.noun()), Some(filesystem));
        }
        self.format.check_size(artifact.size_bytes)?;
        Ok(artifact)
    }

    /// Refuses a hash tree, a GPT and a format that do not suit each other or such a filesystem.
    pub(crate) fn check_wrappers(
        &self,
        features: Features,
        has_external_journal: bool,
    ) -> Result<()> {
        if let Some(asked) = &self.dm_verity {
            if let Some(salt) = asked.salt.as_ref().filter(|salt| salt.len() > verity::MAX_SALT) {
                let start = format!("{}...", hex(&salt[..8]));
                return refuse(OptionName::DmVeritySalt, start, "256 bytes at most");
            } else if has_external_journal {
                let expected = "none, since the hash tree would not cover that journal";
                return refuse(OptionName::ExternalJournal, "set", expected);
            } else if features.has(Feature::JournalDev) {
                return Err(OptionError::SettingExcludes("a hash tree", Feature::JournalDev).into());
            }
        }
        match self.disk_size {
            _ if self.gpt.is_some() && self.dm_verity_partition.is_some() => {
                let expected = "a file, since a new disk has its own partition for the tree";
                refuse(OptionName::DmVerityFile, "a partition", expected)
            }
            Some(size) if self.gpt.is_none() => {
                refuse(OptionName::DiskSize, size, "none, except with a GPT")
            }
            Some(size) if !size.is_multiple_of(SECTOR) => {
                refuse(OptionName::DiskSize, size, "whole sectors of 512 bytes, for a GPT disk")
            }
            Some(size) if self.format == Format::Vhd && !size.is_multiple_of(vhd::UNIT) => {
                let expected = "whole MiB, since a VHD has those and the GPT must end it";
                refuse(OptionName::DiskSize, size, expected)
            }
            _ => Ok(()),
        }
    }
}

impl Layout<'_> {
    /// What writing with these options would give, but for the root hash and the partition UUIDs
    /// that are made of it. Nothing is read or written.
    ///
    /// # Errors
    /// The hash tree, the GPT and the format must suit each other and the layout.
    pub fn artifact(&self, options: &WriteOptions) -> Result<Artifact> {
        options.around(self)
    }

    /// [`Layout::warnings`], and those about what lies around the filesystem.
    pub fn warnings_for(&self, artifact: &Artifact) -> Vec<Warning> {
        [self.warnings(), artifact.warnings(&self.filesystem())].concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::DmVerity;

    #[test]
    fn a_filesystem_takes_all_the_room_that_its_wrappers_leave() {
        for kind in [None, Some("linux"), Some("usr-arm64")] {
            let options = WriteOptions {
                dm_verity: Some(DmVerity::default()),
                gpt: kind.map(|name| name.parse().unwrap()),
                ..WriteOptions::default()
            };
            for whole in [5 << 20, 100_000_256, 67 << 20, 1 << 40] {
                let size = options.filesystem_size(whole);
                assert!(options.whole_size(size) <= whole, "{kind:?} {whole}");
                assert!(options.whole_size(size + BLOCK) > whole, "{kind:?} {whole}");
            }
        }
    }
}
