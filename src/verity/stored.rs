//! A hash tree as it lies in a disk or a file.

use super::{MAGIC, Superblock, VERSION};
use crate::block::{BlockDevice, BlockDeviceExt};
use crate::util::fit;
use crate::vdisk::{Disk, HEAD_BYTES};
use crate::{HashTree, TreePlace};
use sha2::{Digest, Sha256, Sha512};
use smallvec::SmallVec;
use std::io;
use std::ops::Range;
use uuid::Uuid;

pub(crate) type Hash = SmallVec<[u8; 64]>;

pub(crate) struct StoredTree {
    /// Its root hash is absent if its hash function or its kind is not known here.
    pub tree: HashTree,
    pub disk: Disk,
    /// The partition or file that holds it. `hash_offset` counts from its start.
    pub range: Range<u64>,
}

impl StoredTree {
    /// The tree whose superblock is `offset` bytes into a range of a disk, if that is sound and the
    /// whole tree lies in the range.
    pub(crate) fn read(
        disk: &Disk,
        range: Range<u64>,
        offset: u64,
        place: TreePlace,
    ) -> Option<Self> {
        let sb: Superblock = disk.structure_at(range.start + offset)?;
        let is_block_size = |size: u32| size.is_power_of_two() && (512..=1 << 19).contains(&size);
        let algorithm = sb.algorithm.split(|&byte| byte == 0).next()?;
        let is_sound = (sb.magic, sb.version.get()) == (*MAGIC, VERSION)
            && is_block_size(sb.data_block_size.get())
            && is_block_size(sb.hash_block_size.get())
            && (2..1 << 44).contains(&sb.data_blocks.get())
            && algorithm.iter().all(u8::is_ascii_graphic);
        is_sound.then_some(())?;
        let tree = HashTree {
            root_hash: None,
            salt: sb.salt.get(..sb.salt_size.get().into())?.into(),
            uuid: Uuid::from_bytes(sb.uuid),
            algorithm: String::from_utf8_lossy(algorithm).into(),
            data_block_size: sb.data_block_size.get(),
            hash_block_size: sb.hash_block_size.get(),
            data_blocks: sb.data_blocks.get(),
            hash_offset: offset,
            place,
        };
        (range.start + offset + tree.hash_bytes() <= range.end.min(disk.size())).then_some(())?;
        let mut stored = Self { tree, disk: disk.clone(), range };
        if sb.hash_type == VERSION && matches!(algorithm, b"sha256" | b"sha512") {
            stored.tree.root_hash = Some(stored.hash(&stored.block(0).ok()?).into_vec());
        }
        Some(stored)
    }

    /// The number of the partition that it has to itself.
    pub(crate) fn partition(&self) -> Option<u32> {
        if let TreePlace::Partition(number) = self.tree.place { Some(number) } else { None }
    }

    pub(crate) fn hash(&self, block: &[u8]) -> Hash {
        let salt = &self.tree.salt;
        match &*self.tree.algorithm {
            "sha512" => Sha512::new_with_prefix(salt).chain_update(block).finalize()[..].into(),
            _ => Sha256::new_with_prefix(salt).chain_update(block).finalize()[..].into(),
        }
    }

    /// The byte of the disk at which a block of the tree starts. The top block is number 0.
    pub(crate) fn offset_of(&self, block: u64) -> u64 {
        self.range.start + self.tree.top_offset() + block * u64::from(self.tree.hash_block_size)
    }

    pub(crate) fn block(&self, number: u64) -> io::Result<Vec<u8>> {
        let mut block = vec![0; fit(self.tree.hash_block_size)];
        self.disk.read_at(self.offset_of(number), &mut block).map(|()| block)
    }

    /// Whether its first hashes are those of the blocks at `offset` of its disk. They must cover a
    /// superblock, since what comes before that is the same in most filesystems.
    pub(crate) fn starts_like(&self, offset: u64) -> bool {
        let block_size = fit(self.tree.data_block_size);
        let mut start = vec![0; HEAD_BYTES.max(block_size)];
        let stored = self.block(self.tree.levels()[0].start);
        self.disk.read_at(offset, &mut start).is_ok() && {
            let hashes = start.chunks(block_size).flat_map(|block| self.hash(block));
            stored.is_ok_and(|stored| stored.starts_with(&Vec::from_iter(hashes)))
        }
    }
}
