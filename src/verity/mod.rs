//! The hash tree of dm-verity, behind the superblock that `veritysetup` gives it.
//!
//! ```text
//! | Superblock | top block | ... | level 1 | level 0: a hash for each block of data |
//! ```
//!
//! Each hash is of the salt and then one block. The hash of the top block is the root hash. The
//! kernel does not read the superblock; it takes the same figures from its table.

pub(crate) mod fec;
pub(crate) mod foreign;
mod function;
mod hasher;
pub(crate) mod stored;

pub(crate) use hasher::Hasher;

use crate::util::{Le16, Le32, Le64, assert_layout, derived, fit, hex, level_sizes, padded};
use function::{HashFunction, digest_len};
use sha2::{Digest, Sha256};
use std::ops::Range;
use std::path::PathBuf;
use uuid::Uuid;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

pub(crate) const MAGIC: &[u8; 8] = b"verity\0\0";
/// The version of the superblock, and the `hash_type` of everything but Chrome OS.
pub(crate) const VERSION: u32 = 1;
pub(crate) const MAX_SALT: usize = 256;

/// The size of data blocks and hash blocks in a tree that takes after no old one.
pub(crate) const BLOCK: u64 = 4096;
/// Its hash function.
pub(crate) const ALGORITHM: &str = "sha256";

/// `verity_sb`, as cryptsetup calls it.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct Superblock {
    /// `signature`: [`MAGIC`].
    pub magic: [u8; 8],
    /// `version`.
    pub version: Le32,
    /// `hash_type`.
    pub hash_type: Le32,
    /// `uuid`.
    pub uuid: [u8; 16],
    /// `algorithm`: the kernel's name for the hash function.
    pub algorithm: [u8; 32],
    /// `data_block_size`.
    pub data_block_size: Le32,
    /// `hash_block_size`.
    pub hash_block_size: Le32,
    /// `data_blocks`.
    pub data_blocks: Le64,
    /// `salt_size`.
    pub salt_size: Le16,
    /// `_pad1`.
    pub padding: [u8; 6],
    /// `salt`.
    pub salt: [u8; MAX_SALT],
    /// `_pad2`.
    pub unused: [u8; 168],
}

assert_layout!(Superblock, 512, data_blocks = 72, salt = 88);

/// Asks for a dm-verity hash tree of SHA-256 over blocks of 4 KiB, as `veritysetup format` makes it.
///
/// ```
/// use ext4img::{Destination, DmVerity, Options, Tree, WriteOptions};
///
/// let mut write = WriteOptions::default();
/// write.dm_verity = Some(DmVerity::default());
/// write.gpt = Some("root-x86-64".parse()?);
///
/// let (tree, mut disk) = (Tree::new(), Vec::new());
/// let layout = ext4img::plan(&tree, &Options::default())?;
/// let artifact = layout.write(Destination::Stream(&mut disk), &write)?.artifact;
/// let root_hash = artifact.dm_verity.and_then(|tree| tree.root_hash).unwrap();
/// assert_eq!(artifact.partitions[0].uuid.unwrap().as_bytes(), &root_hash[..16]);
/// # Ok::<(), ext4img::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DmVerity {
    /// The file that gets the tree. Without one, the tree follows the filesystem, or has its own
    /// partition if the [`PartitionType`](crate::PartitionType) provides for that.
    pub file: Option<PathBuf>,
    /// Up to 256 bytes. The default is derived from the filesystem's UUID.
    pub salt: Option<Vec<u8>>,
    /// The UUID in the tree's superblock. The default is derived from the filesystem's.
    pub uuid: Option<Uuid>,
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
    /// What is hashed with each block.
    pub salt: Vec<u8>,
    /// The UUID in its superblock.
    pub uuid: Uuid,
    /// The kernel's name for the hash function, such as `sha256`.
    pub algorithm: String,
    /// What `veritysetup` calls `--format`. It is 1, or 0 for the first format of Chrome OS, which
    /// hashes the salt after each block and does not pad hashes.
    pub hash_type: u32,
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
    /// The tree that this crate writes over `len` bytes of the filesystem with this UUID.
    pub(crate) fn planned(asked: &DmVerity, len: u64, filesystem: Uuid, place: TreePlace) -> Self {
        let (id, data_blocks) = (filesystem.as_bytes().as_slice(), len.div_ceil(BLOCK));
        let salt = || Sha256::digest([b"ext4img dm-verity salt", id].concat()).to_vec();
        Self {
            root_hash: None,
            salt: asked.salt.clone().unwrap_or_else(salt),
            uuid: asked.uuid.unwrap_or_else(|| derived::uuid(&[b"ext4img dm-verity uuid", id])),
            algorithm: ALGORITHM.into(),
            hash_type: VERSION,
            data_block_size: fit(BLOCK),
            hash_block_size: fit(BLOCK),
            data_blocks,
            hash_offset: if place == TreePlace::Appended { data_blocks * BLOCK } else { 0 },
            place,
        }
    }

    pub(crate) fn superblock(&self) -> Superblock {
        Superblock {
            magic: *MAGIC,
            version: VERSION.into(),
            hash_type: self.hash_type.into(),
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

    /// The length of the data, and of the tree if that is appended.
    pub(crate) fn sealed_bytes(&self) -> u64 {
        match self.place {
            TreePlace::Appended => self.hash_offset + self.hash_bytes(),
            TreePlace::Partition(_) | TreePlace::File => self.data_bytes(),
        }
    }

    /// Its hash function, if that is known here.
    pub(crate) fn function(&self) -> Option<HashFunction> {
        HashFunction::new(&self.algorithm, self.hash_type, &self.salt)
    }

    /// The bytes from one hash to the next in a block.
    pub(crate) fn hash_stride(&self) -> u64 {
        let len = digest_len(&self.algorithm);
        if self.hash_type == 0 { len } else { len.next_power_of_two() }
    }

    pub(crate) fn hashes_per_block(&self) -> u64 {
        u64::from(self.hash_block_size) / self.hash_stride().next_power_of_two()
    }

    /// The hash blocks of each level, from the lowest up, counted from the top block.
    pub(crate) fn levels(&self) -> Vec<Range<u64>> {
        let sizes = Vec::from_iter(level_sizes(self.data_blocks, self.hashes_per_block()).skip(1));
        let mut end: u64 = sizes.iter().sum();
        let place = |size: &u64| {
            end -= size;
            end..end + size
        };
        sizes.iter().map(place).collect()
    }

    /// The byte at which the top block starts, in the file or partition that holds it.
    pub(crate) fn top_offset(&self) -> u64 {
        let end = self.hash_offset + size_of::<Superblock>() as u64;
        end.next_multiple_of(self.hash_block_size.into())
    }

    /// The line for `dmsetup create --table` or for the kernel's `dm-mod.create=`. If the root hash
    /// is not known yet, `ROOT_HASH` stands in its place.
    pub fn table(&self, data_device: &str, hash_device: &str) -> String {
        let Self { data_block_size, hash_block_size, data_blocks, algorithm, hash_type, .. } = self;
        let (sectors, top) =
            (self.data_bytes() / 512, self.top_offset() / u64::from(*hash_block_size));
        let root = self.root_hash.as_deref().map_or("ROOT_HASH".into(), hex);
        format!(
            "0 {sectors} verity {hash_type} {data_device} {hash_device} {data_block_size} \
             {hash_block_size} {data_blocks} {top} {algorithm} {root} {}",
            self.salt_text()
        )
    }

    /// The options with which `veritysetup format` makes this tree.
    pub(crate) fn veritysetup_options(&self) -> String {
        let Self { data_block_size, hash_block_size, data_blocks, hash_offset, .. } = self;
        let Self { algorithm, hash_type, uuid, .. } = self;
        format!(
            "--format {hash_type} --hash {algorithm} --data-block-size {data_block_size} \
             --hash-block-size {hash_block_size} --data-blocks {data_blocks} --hash-offset \
             {hash_offset} --uuid {uuid} --salt={}",
            self.salt_text()
        )
    }

    fn salt_text(&self) -> String {
        if self.salt.is_empty() { "-".into() } else { hex(&self.salt) }
    }
}
