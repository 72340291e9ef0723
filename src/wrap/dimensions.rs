//! Where the hash tree and the partitions go. It takes only the length of the filesystem.

use crate::ext::format::dm_verity::BLOCK;
use crate::ext::format::vhd;
use crate::util::derived;
use crate::{
    Artifact, DmVerity, Format, GptPartition, HashTree, PartitionType, TreePlace, WriteOptions,
};
use sha2::{Digest, Sha256};
use uuid::Uuid;

/// Partitions start and end on multiples of this, and as much lies before and after them.
pub(super) const ALIGNMENT: u64 = 1 << 20;

/// The tree over `len` bytes of the filesystem with this UUID.
pub(crate) fn hash_tree(
    asked: &DmVerity,
    len: u64,
    filesystem: Uuid,
    place: TreePlace,
) -> HashTree {
    let id = filesystem.as_bytes().as_slice();
    let salt = || Sha256::digest([b"ext4img dm-verity salt", id].concat()).to_vec();
    let uuid = asked.uuid.unwrap_or_else(|| derived::uuid(&[b"ext4img dm-verity uuid", id]));
    HashTree::planned(len, asked.salt.clone().unwrap_or_else(salt), uuid, place)
}

/// What `options` put around a filesystem of `len` bytes with this UUID and label.
pub(crate) fn artifact(
    options: &WriteOptions,
    len: u64,
    filesystem: Uuid,
    label: &str,
) -> Artifact {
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
        hash_tree(asked, len, filesystem, place)
    });
    let len = match &dm_verity {
        Some(tree) if tree.place == TreePlace::Appended => tree.hash_offset + tree.hash_bytes(),
        Some(tree) => tree.data_bytes(),
        None => len,
    };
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
}

#[cfg(test)]
mod tests {
    use super::*;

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
