//! What is put around a filesystem: where its hash tree and its partitions go, which options can be
//! combined, and the device that results.

use crate::block::Shared;
use crate::partition::gpt::{self, ALIGNMENT};
use crate::util::{derived, hex};
use crate::vdisk::vhd;
use crate::verity::{self, BLOCK, Hasher};
use crate::{
    DiskConcern, Feature, Features, Format, GptPartition, HashTree, Layout, OptionConcern,
    OptionError, OptionName, PartitionType, Result, TreePlace, Warning, WriteOptions,
};
use std::path::Path;
use std::sync::Arc;
use uuid::Uuid;

/// A device with a filesystem in it, and what hashes that filesystem as the device is read.
pub(super) type Stack<'a> = (Shared<'a>, Option<Arc<Hasher<'a>>>);

/// What `options` put around a filesystem of `len` bytes with this UUID and label.
fn around(options: &WriteOptions, len: u64, filesystem: Uuid, label: &str) -> Artifact {
    let mut artifact = smallest(options, len, filesystem, label);
    artifact.size_bytes = artifact.size_bytes.max(options.disk_size.unwrap_or(0));
    if options.format == Format::Vhd {
        artifact.size_bytes = artifact.size_bytes.next_multiple_of(vhd::UNIT);
    }
    artifact
}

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
        return Artifact { size_bytes: len, dm_verity, partitions: Vec::new() };
    };
    let type_name = kind.name().unwrap_or_default();
    let id = [b"ext4img partition".as_slice(), filesystem.as_bytes(), &kind.guid().into_bytes()];
    let mut end = ALIGNMENT + len.next_multiple_of(ALIGNMENT);
    let mut partitions = vec![GptPartition {
        number: 1,
        name: if label.is_empty() { type_name } else { label }.into(),
        type_guid: kind.guid(),
        uuid: Some(derived::uuid(&id)),
        range: ALIGNMENT..end,
    }];
    if let (Some(tree), Some(kind)) = (&dm_verity, hash_type)
        && let TreePlace::Partition(number) = tree.place
    {
        let range = end..end + tree.hash_bytes().next_multiple_of(ALIGNMENT);
        let name = format!("{}-verity", partitions[0].name);
        (partitions[0].uuid, end) = (None, range.end);
        partitions.push(GptPartition { number, name, type_guid: kind.guid(), uuid: None, range });
    }
    Artifact { size_bytes: end + ALIGNMENT, dm_verity, partitions }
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
            Some(size) if self.gpt.is_none() => {
                refuse(OptionName::DiskSize, size, "none, except with a GPT")
            }
            Some(size) if !size.is_multiple_of(gpt::SECTOR) => {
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

/// A filesystem with all that is put around it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Artifact {
    /// The length of the whole. For qcow2, VHD and Android sparse, it is that of the disk inside.
    pub size_bytes: u64,
    /// The hash tree, if there is one.
    pub dm_verity: Option<HashTree>,
    /// The partitions of a new GPT. Without one there are none.
    pub partitions: Vec<GptPartition>,
}

impl Layout<'_> {
    /// What writing with these options would give, but for the root hash and the partition UUIDs
    /// that are made of it. Nothing is read or written.
    ///
    /// # Errors
    /// The hash tree, the GPT and the format must suit each other and the layout.
    pub fn artifact(&self, options: &WriteOptions) -> Result<Artifact> {
        let (summary, label) = (self.summary(), &self.superblock.label);
        options.check_wrappers(summary.features, self.external_journal().is_some())?;
        let needed = options.whole_size(summary.size_bytes);
        if let Some(size) = options.disk_size.filter(|&size| size < needed) {
            refuse(OptionName::DiskSize, size, &format!("{needed} or more"))?;
        }
        let label = String::from_utf8_lossy(label.split(|&byte| byte == 0).next().unwrap_or(&[]));
        let artifact = around(options, summary.size_bytes, summary.uuid, &label);
        options.format.check_size(artifact.size_bytes)?;
        Ok(artifact)
    }

    /// [`Layout::warnings`], and those about what lies around the filesystem.
    pub fn warnings_for(&self, artifact: &Artifact) -> Vec<Warning> {
        let block_size = self.summary().block_size;
        let is_unmountable =
            artifact.dm_verity.as_ref().is_some_and(|tree| block_size < tree.data_block_size);
        let has_var = artifact.partitions.iter().any(|it| PartitionType::is_var(it.type_guid));
        let own = [
            is_unmountable.then(|| Warning::new(OptionConcern::SmallerThanVerity(block_size))),
            has_var.then(|| Warning::new(DiskConcern::UnkeyedVar)),
        ];
        self.warnings().into_iter().chain(own.into_iter().flatten()).collect()
    }
}

impl Artifact {
    /// The disk that this describes, and what hashes its filesystem. `scratch` is the directory for
    /// a temporary file.
    pub(super) fn device<'a>(
        &self,
        filesystem: Shared<'a>,
        scratch: Option<&Path>,
    ) -> Result<Stack<'a>> {
        let hasher = |tree| Hasher::new(filesystem.clone(), tree, scratch);
        let hasher = self.dm_verity.as_ref().map(hasher).transpose()?;
        let mut disk = hasher.as_ref().map_or(filesystem, Hasher::sealed);
        if !self.partitions.is_empty() {
            disk =
                Arc::new(gpt::new_disk(self.size_bytes, &self.partitions, disk, hasher.as_ref()));
        }
        Ok((disk, hasher))
    }

    /// Fills in what is known only once the filesystem has been hashed.
    pub(super) fn set_root_hash(&mut self, root_hash: &[u8]) {
        let Some(tree) = &mut self.dm_verity else { return };
        if let TreePlace::Partition(_) = tree.place {
            let partitions = self.partitions.iter_mut().zip(gpt::halves_of(root_hash));
            partitions.for_each(|(partition, guid)| partition.uuid = Some(guid));
        }
        tree.root_hash = Some(root_hash.into());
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
