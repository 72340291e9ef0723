//! What lies around a filesystem: its dm-verity hash tree and its partitions.

use crate::ext::format::dm_verity::{self, BLOCK, Superblock};
use crate::util::bytes::{Le16, padded};
use crate::util::num::fit;
use crate::util::text::hex;
use std::ops::Range;
use uuid::Uuid;
use zerocopy::FromZeros;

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

/// A partition of a GPT that is written.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct GptPartition {
    /// Its number, from 1.
    pub number: u32,
    /// Its name.
    pub name: String,
    /// The GUID of its type.
    pub type_guid: Uuid,
    /// Its own GUID, which Linux calls `PARTUUID`. If that is half of the root hash, it is not
    /// known until the image is written.
    pub uuid: Option<Uuid>,
    /// Its bytes in the disk.
    pub range: Range<u64>,
}

/// Where a hash tree is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TreePlace {
    /// After the filesystem, in the same file or partition.
    Appended,
    /// In the partition with this number.
    Partition(u32),
    /// In a file of its own.
    File,
}

/// A dm-verity hash tree, by the figures that `veritysetup` and the kernel take.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct HashTree {
    /// The root hash. It is not known until the image is written.
    pub root_hash: Option<Vec<u8>>,
    /// What is hashed before each block.
    pub salt: Vec<u8>,
    /// The UUID in its superblock.
    pub uuid: Uuid,
    /// The kernel's name for the hash function, such as `sha256`.
    pub algorithm: String,
    /// Bytes in a block of data.
    pub data_block_size: u32,
    /// Bytes in a block of the tree.
    pub hash_block_size: u32,
    /// How many blocks of data it covers.
    pub data_blocks: u64,
    /// The byte at which its superblock starts, in the file or partition that holds it.
    pub hash_offset: u64,
    /// Which file or partition that is.
    pub place: TreePlace,
}

impl HashTree {
    /// A tree of the kind that this crate writes, over data of this length.
    pub(crate) fn planned(data_len: u64, salt: Vec<u8>, uuid: Uuid, place: TreePlace) -> Self {
        let data_blocks = data_len.div_ceil(BLOCK);
        Self {
            root_hash: None,
            salt,
            uuid,
            algorithm: dm_verity::ALGORITHM.into(),
            data_block_size: fit(BLOCK),
            hash_block_size: fit(BLOCK),
            data_blocks,
            hash_offset: if place == TreePlace::Appended { data_blocks * BLOCK } else { 0 },
            place,
        }
    }

    pub(crate) fn superblock(&self) -> Superblock {
        Superblock {
            magic: *dm_verity::MAGIC,
            version: dm_verity::VERSION.into(),
            hash_type: dm_verity::VERSION.into(),
            uuid: self.uuid.into_bytes(),
            algorithm: padded(self.algorithm.as_bytes()),
            data_block_size: self.data_block_size.into(),
            hash_block_size: self.hash_block_size.into(),
            data_blocks: self.data_blocks.into(),
            salt_size: Le16::new(fit(self.salt.len())),
            salt: padded(&self.salt),
            ..Superblock::new_zeroed()
        }
    }

    /// How many bytes it covers.
    pub fn data_bytes(&self) -> u64 {
        self.data_blocks * u64::from(self.data_block_size)
    }

    /// The length of the tree with its superblock.
    pub fn hash_bytes(&self) -> u64 {
        let blocks = self.levels().first().map_or(0, |lowest| lowest.end);
        self.top_offset() - self.hash_offset + blocks * u64::from(self.hash_block_size)
    }

    /// The room that a hash takes, which is a power of two.
    pub(crate) fn hash_size(&self) -> u64 {
        if matches!(&*self.algorithm, "sha512" | "sha384") { 64 } else { 32 }
    }

    pub(crate) fn hashes_per_block(&self) -> u64 {
        u64::from(self.hash_block_size) / self.hash_size()
    }

    /// The hash blocks of each level, from the lowest up, counted from the top block.
    pub(crate) fn levels(&self) -> Vec<Range<u64>> {
        dm_verity::levels(self.data_blocks, self.hashes_per_block())
    }

    /// The byte at which the top block starts, in the file or partition that holds it.
    pub(crate) fn top_offset(&self) -> u64 {
        let end = self.hash_offset + size_of::<Superblock>() as u64;
        end.next_multiple_of(self.hash_block_size.into())
    }

    /// The line for `dmsetup create --table` or for the kernel's `dm-mod.create=`. If the root hash
    /// is not known yet, `ROOT_HASH` stands in its place.
    pub fn table(&self, data_device: &str, hash_device: &str) -> String {
        let Self { data_block_size, hash_block_size, data_blocks, algorithm, .. } = self;
        let (sectors, top) =
            (self.data_bytes() / 512, self.top_offset() / u64::from(*hash_block_size));
        let root = self.root_hash.as_deref().map_or("ROOT_HASH".into(), hex);
        let salt = if self.salt.is_empty() { "-".into() } else { hex(&self.salt) };
        format!(
            "0 {sectors} verity 1 {data_device} {hash_device} {data_block_size} {hash_block_size} \
             {data_blocks} {top} {algorithm} {root} {salt}"
        )
    }
}
