//! The figures of an image and what each of its blocks is for, planned or read.

use super::format::geometry::Tables;
use super::format::{Block, Geometry, Group};
use crate::util::fit;
use crate::{Feature, Features};
use std::ops::Range;
use uuid::Uuid;

/// The figures of a [`Layout`](crate::Layout) or of an [`Image`](crate::read::Image).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// The length of the image.
    pub size_bytes: u64,
    /// The bytes in blocks that are not free, metadata included.
    pub used_bytes: u64,
    /// The free bytes that `df` shows an ordinary user.
    pub available_bytes: u64,
    /// Bytes in a block.
    pub block_size: u32,
    /// The blocks of the filesystem.
    pub blocks: u64,
    /// The blocks that are free, reserved ones included.
    pub free_blocks: u64,
    /// The blocks that are kept for the reserved user.
    pub reserved_blocks: u64,
    /// Bytes in an inode.
    pub inode_size: u32,
    /// The inodes of the filesystem.
    pub inodes: u32,
    /// The inodes that are free.
    pub free_inodes: u32,
    /// The number of block groups.
    pub groups: u32,
    /// Blocks in each group but the last.
    pub blocks_per_group: u64,
    /// Inodes in each group.
    pub inodes_per_group: u32,
    /// The reserved GDT blocks after each copy of the group descriptor table, kept for growth.
    pub reserved_descriptor_blocks: u64,
    /// The length of the journal in this image; 0 if it has none.
    pub journal_bytes: u64,
    /// The features of the image. Its size can make them differ from those that were asked for:
    /// `meta_bg` can replace `resize_inode`, which is also dropped past 2^32 blocks.
    pub features: Features,
    /// The UUID.
    pub uuid: Uuid,
    /// The seed of directory hashes.
    pub hash_seed: Uuid,
}

impl Summary {
    /// The figures that follow from a filesystem's geometry, features and counts. The caller fills
    /// in `size_bytes`, `journal_bytes`, `uuid` and `hash_seed`.
    pub(crate) fn of_filesystem(
        geometry: &Geometry,
        features: Features,
        free_blocks: u64,
        reserved_blocks: u64,
        free_inodes: u32,
    ) -> Self {
        let block_size = geometry.block_size.bytes();
        let withheld = if features.has(Feature::Extent) { geometry.withheld_blocks() } else { 0 };
        let available = free_blocks.saturating_sub(reserved_blocks).saturating_sub(withheld);
        Self {
            used_bytes: (geometry.blocks - free_blocks) * block_size,
            available_bytes: available * block_size,
            block_size: fit(block_size),
            blocks: geometry.blocks,
            free_blocks,
            reserved_blocks,
            inode_size: geometry.inode_size,
            inodes: geometry.inodes(),
            free_inodes,
            groups: geometry.group_count(),
            blocks_per_group: geometry.blocks_per_group,
            inodes_per_group: geometry.inodes_per_group,
            reserved_descriptor_blocks: geometry.reserved_descriptor_blocks(),
            features,
            ..Self::default()
        }
    }
}

/// What blocks are used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Purpose {
    /// The content of files and long symlinks, with verity trees.
    Data,
    /// Directories and their indexes.
    Directories,
    /// Inode tables.
    InodeTables,
    /// The journal.
    Journal,
    /// Superblocks and group descriptors, with their backups.
    Superblocks,
    /// The reserved GDT blocks, which let the group descriptor table grow.
    GrowthReserve,
    /// Block and inode bitmaps.
    Bitmaps,
    /// Extent trees, block maps, extended attributes, quota and the like.
    OtherMetadata,
    /// Blocks that are not in use.
    Free,
}

impl Purpose {
    /// Every purpose.
    pub(crate) const ALL: &[Self] = &[
        Self::Data,
        Self::Directories,
        Self::InodeTables,
        Self::Journal,
        Self::Superblocks,
        Self::GrowthReserve,
        Self::Bitmaps,
        Self::OtherMetadata,
        Self::Free,
    ];

    /// Its name in `snake_case`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Data => "data",
            Self::Directories => "directories",
            Self::InodeTables => "inode_tables",
            Self::Journal => "journal",
            Self::Superblocks => "superblocks",
            Self::GrowthReserve => "growth_reserve",
            Self::Bitmaps => "bitmaps",
            Self::OtherMetadata => "other_metadata",
            Self::Free => "free",
        }
    }

    /// What a message calls it.
    pub(crate) fn words(self) -> String {
        self.name().replace('_', " ")
    }
}

/// The purpose of every block of a filesystem.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SpaceMap {
    /// Runs of blocks in disk order, with no gaps. Neighbours differ in purpose.
    pub(crate) runs: Vec<(Range<u64>, Purpose)>,
    /// Where group 0 starts.
    pub(crate) first_block: u64,
    /// The groups that hold a backup of the superblock, in order.
    pub(crate) backup_groups: Vec<u32>,
    /// How many groups keep their bitmaps and inode tables together; 1 without `flex_bg`.
    pub(crate) groups_per_flex: u32,
}

impl SpaceMap {
    /// Builds the map from the blocks in use, which may come in any order. With `bigalloc`, the
    /// unused end of a cluster counts towards the run before it.
    pub(crate) fn new(
        geometry: &Geometry,
        log_groups_per_flex: u8,
        mut used: Vec<(Range<Block>, Purpose)>,
    ) -> Self {
        let mut map = Self {
            runs: Vec::new(),
            first_block: geometry.first_block.0,
            backup_groups: geometry.backup_groups().map(|group| group.0).collect(),
            groups_per_flex: 1 << log_groups_per_flex.min(31),
        };
        used.retain(|(blocks, _)| !blocks.is_empty());
        used.sort_unstable_by_key(|(blocks, purpose)| (blocks.start, *purpose));
        map.extend_to(geometry.first_block.0, Purpose::Superblocks);
        let (cluster, end) = (geometry.cluster_blocks, Block(geometry.blocks));
        for (at, (blocks, purpose)) in used.iter().enumerate() {
            let next = used.get(at + 1).map_or(end, |(next, _)| next.start);
            map.extend_to(blocks.start.0 / cluster * cluster, Purpose::Free);
            let padded = blocks.end.0.next_multiple_of(cluster).min(next.0);
            // In a damaged image, the next run may start inside this one, or this one overrun the
            // end.
            map.extend_to(padded.max(blocks.end.0).min(end.0), *purpose);
        }
        map.extend_to(end.0, Purpose::Free);
        map
    }

    fn extend_to(&mut self, end: u64, purpose: Purpose) {
        let start = self.runs.last().map_or(0, |(blocks, _)| blocks.end);
        match self.runs.last_mut() {
            _ if end <= start => {}
            Some((blocks, last)) if *last == purpose => blocks.end = end,
            _ => self.runs.push((start..end, purpose)),
        }
    }

    /// Runs of block numbers in disk order, with no gaps. Neighbours differ in purpose.
    pub fn runs(&self) -> impl Iterator<Item = (Range<u64>, Purpose)> {
        self.runs.iter().cloned()
    }

    /// How many blocks serve `purpose`.
    pub fn blocks(&self, purpose: Purpose) -> u64 {
        self.runs().filter(|(_, own)| *own == purpose).map(|(run, _)| run.end - run.start).sum()
    }
}

/// The blocks that a group takes even when it is empty: its superblock, descriptors and reserved
/// GDT blocks, its two bitmaps, and its inode table.
pub(crate) fn group_overhead(
    geometry: &Geometry,
    group: Group,
    tables: Tables,
) -> [(Range<Block>, Purpose); 5] {
    let Tables { block_bitmap: blocks, inode_bitmap: inodes, inode_table: table } = tables;
    let head = geometry.head(group);
    [
        (geometry.blocks_of(group).start..head.descriptors.end, Purpose::Superblocks),
        (head.reserved, Purpose::GrowthReserve),
        (blocks..blocks + 1, Purpose::Bitmaps),
        (inodes..inodes + 1, Purpose::Bitmaps),
        (table..table + geometry.inode_table_blocks(), Purpose::InodeTables),
    ]
}
