//! A hash tree as it lies in a disk or a file.

use super::function::HashFunction;
use super::{MAGIC, Superblock, VERSION};
use crate::block::{BlockDevice, BlockDeviceExt};
use crate::util::fit;
use crate::vdisk::{Disk, HEAD_BYTES};
use crate::{HashTree, TreePlace};
use std::io;
use std::ops::Range;
use std::path::Path;
use uuid::Uuid;

pub(crate) struct StoredTree {
    /// Its root hash is absent if its hash function or its kind is not known here.
    pub tree: HashTree,
    pub disk: Disk,
    /// The partition or file that holds it. `hash_offset` counts from its start.
    pub range: Range<u64>,
    pub function: Option<HashFunction>,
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
            hash_type: sb.hash_type.get(),
            data_block_size: sb.data_block_size.get(),
            hash_block_size: sb.hash_block_size.get(),
            data_blocks: sb.data_blocks.get(),
            hash_offset: offset,
            place,
        };
        (range.start + offset + tree.hash_bytes() <= range.end.min(disk.size())).then_some(())?;
        let mut stored = Self { function: tree.function(), tree, disk: disk.clone(), range };
        if let Some(function) = &stored.function {
            stored.tree.root_hash = Some(function.hash(&stored.block(0).ok()?).into_vec());
        }
        Some(stored)
    }

    /// The tree at the start of a file.
    pub(crate) fn in_file(path: &Path) -> io::Result<Option<Self>> {
        let disk = Disk::open(path)?;
        Ok(Self::read(&disk, 0..disk.size(), 0, TreePlace::File))
    }

    /// The number of the partition that it has to itself.
    pub(crate) fn partition(&self) -> Option<u32> {
        if let TreePlace::Partition(number) = self.tree.place { Some(number) } else { None }
    }

    /// The bytes of the disk that it takes, with its superblock.
    pub(crate) fn extent(&self) -> Range<u64> {
        let start = self.range.start + self.tree.hash_offset;
        start..start + self.tree.hash_bytes()
    }

    /// The byte of the disk at which a block of the tree starts. The top block is number 0.
    pub(crate) fn offset_of(&self, block: u64) -> u64 {
        self.range.start + self.tree.top_offset() + block * u64::from(self.tree.hash_block_size)
    }

    pub(crate) fn block(&self, number: u64) -> io::Result<Vec<u8>> {
        let mut block = vec![0; fit(self.tree.hash_block_size)];
        self.disk.read_at(self.offset_of(number), &mut block).map(|()| block)
    }

    /// Whether its first hashes are those of the blocks at `offset` of `data`. They must cover a
    /// superblock, since what comes before that is the same in most filesystems.
    pub(crate) fn starts_like(&self, data: &Disk, offset: u64) -> bool {
        let block_size = fit(self.tree.data_block_size);
        let mut start = vec![0; HEAD_BYTES.max(block_size)];
        let (Some(function), Ok(stored), Ok(())) = (
            &self.function,
            self.block(self.tree.levels()[0].start),
            data.read_at(offset, &mut start),
        ) else {
            return false;
        };
        let mut pairs = start.chunks(block_size).zip(stored.chunks(fit(self.tree.hash_stride())));
        pairs.all(|(block, hash)| hash.starts_with(&function.hash(block)))
    }
}
