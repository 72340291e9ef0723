//! The arithmetic of block groups: where each starts, and what stands at its head.

use super::superblock;
use super::units::{Block, BlockSize, Cluster, Group, InodeNumber};
use crate::num::fit;
use std::ops::Range;

/// A descriptor counts a group's clusters in 16 bits, and its bitmap is whole bytes.
pub const MAX_CLUSTERS_PER_GROUP: u32 = 65_528;

/// Which groups hold a backup of the superblock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backups {
    Every,
    /// `sparse_super`: group 1 and the powers of 3, 5 and 7.
    Sparse,
    /// `sparse_super2`: the groups listed, where 0 stands for none.
    Listed([Group; 2]),
}

/// Where the group descriptors are kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Descriptors {
    /// One table after each superblock, followed by blocks in reserve for growth.
    Table { reserved_blocks: u64 },
    /// `meta_bg`: each block of descriptors in the first, second and last group that it describes.
    MetaGroups,
    /// `meta_bg` turned on by growth: the first blocks of descriptors are still a table.
    Converted { table_blocks: u64 },
}

/// Where a group's bitmaps and inode table start, which the format leaves open.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tables {
    pub block_bitmap: Block,
    pub inode_bitmap: Block,
    pub inode_table: Block,
}

/// What the format fixes at the head of a group, in this order.
pub struct Head {
    pub superblock: Option<Block>,
    pub descriptors: Range<Block>,
    /// The place of the first of `descriptors` among all descriptor blocks.
    pub first_descriptor_block: u64,
    pub reserved: Range<Block>,
}

impl Head {
    pub fn end(&self) -> Block {
        self.reserved.end
    }
}

/// Where a structure that is smaller than a block starts.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    pub block: Block,
    /// In bytes, from the start of `block`.
    pub offset: u32,
}

#[derive(Clone, Debug)]
pub struct Geometry {
    pub block_size: BlockSize,
    /// Blocks in a cluster, a power of two.
    pub cluster_blocks: u64,
    /// A whole number of clusters.
    pub blocks: u64,
    /// Where group 0 starts: block 1 when that is the superblock's and no cluster is split by it.
    pub first_block: Block,
    pub blocks_per_group: u64,
    pub inodes_per_group: u32,
    pub inode_size: u32,
    pub descriptor_size: u32,
    pub backups: Backups,
    pub descriptors: Descriptors,
}

impl Geometry {
    /// The blocks that the kernel keeps from everyone where there are extents, to finish splitting
    /// them: one cluster in 50, and 4096 at most.
    pub fn withheld_blocks(&self) -> u64 {
        (self.blocks / self.cluster_blocks / 50).min(4096) * self.cluster_blocks
    }

    pub fn group_count(&self) -> u32 {
        fit((self.blocks - self.first_block.0).div_ceil(self.blocks_per_group))
    }

    pub fn groups(&self) -> impl Iterator<Item = Group> + use<> {
        (0..self.group_count()).map(Group)
    }

    pub fn last_group(&self) -> Group {
        Group(self.group_count() - 1)
    }

    pub fn inodes(&self) -> u32 {
        self.inodes_per_group * self.group_count()
    }

    pub fn blocks_of(&self, group: Group) -> Range<Block> {
        let start = self.first_block + u64::from(group.0) * self.blocks_per_group;
        start..(start + self.blocks_per_group).min(Block(self.blocks))
    }

    pub fn group_of(&self, block: Block) -> Group {
        Group(fit(block.0.saturating_sub(self.first_block.0) / self.blocks_per_group))
    }

    /// The group whose table holds an inode, and the inode's slot in that table.
    pub fn slot_of(&self, inode: InodeNumber) -> (Group, u32) {
        let index = inode.0 - 1;
        (Group(index / self.inodes_per_group), index % self.inodes_per_group)
    }

    /// Where a slot lies in the inode table that starts at `table`.
    pub fn inode_place(&self, table: Block, slot: u32) -> Place {
        let per_block = self.inodes_per_block();
        Place {
            block: table + (slot / per_block).into(),
            offset: slot % per_block * self.inode_size,
        }
    }

    /// Where the first copy of a group's descriptor lies.
    pub fn descriptor_place(&self, group: Group) -> Place {
        let per_block = self.descriptors_per_block();
        let (index, slot) = (u64::from(group.0 / per_block), group.0 % per_block);
        let holder = match self.descriptors {
            Descriptors::Table { .. } => Group(0),
            Descriptors::Converted { table_blocks } if index < table_blocks => Group(0),
            Descriptors::MetaGroups | Descriptors::Converted { .. } => Group(group.0 - slot),
        };
        let head = self.head(holder);
        Place {
            block: head.descriptors.start + (index - head.first_descriptor_block),
            offset: slot * self.descriptor_size,
        }
    }

    pub fn clusters_of(&self, group: Group) -> Range<Cluster> {
        self.covering(&self.blocks_of(group))
    }

    pub fn clusters_per_group(&self) -> u64 {
        self.blocks_per_group / self.cluster_blocks
    }

    /// The clusters that hold any of `blocks`.
    pub fn covering(&self, blocks: &Range<Block>) -> Range<Cluster> {
        Cluster(blocks.start.0 / self.cluster_blocks)
            ..Cluster(blocks.end.0.div_ceil(self.cluster_blocks))
    }

    pub fn offset_of(&self, block: Block) -> u64 {
        block.0 * self.block_size.bytes()
    }

    pub fn inodes_per_block(&self) -> u32 {
        fit::<u32, _>(self.block_size.bytes()) / self.inode_size
    }

    pub fn inode_table_blocks(&self) -> u64 {
        self.inodes_per_group.div_ceil(self.inodes_per_block()).into()
    }

    pub fn descriptors_per_block(&self) -> u32 {
        fit::<u32, _>(self.block_size.bytes()) / self.descriptor_size
    }

    pub fn descriptor_blocks(&self) -> u64 {
        self.group_count().div_ceil(self.descriptors_per_block()).into()
    }

    pub fn reserved_descriptor_blocks(&self) -> u64 {
        match self.descriptors {
            Descriptors::Table { reserved_blocks } => reserved_blocks,
            Descriptors::MetaGroups | Descriptors::Converted { .. } => 0,
        }
    }

    pub fn has_superblock(&self, group: Group) -> bool {
        let power_of = |base: u32| base.pow(group.0.ilog(base)) == group.0;
        group.0 == 0
            || match self.backups {
                Backups::Every => true,
                Backups::Sparse => group.0 % 2 == 1 && [3, 5, 7].into_iter().any(power_of),
                Backups::Listed(groups) => groups.contains(&group),
            }
    }

    /// The groups after the first that hold a superblock.
    pub fn backup_groups(&self) -> impl Iterator<Item = Group> {
        self.groups().skip(1).filter(|&group| self.has_superblock(group))
    }

    pub fn head(&self, group: Group) -> Head {
        let start = match group.0 {
            0 => Block(superblock::OFFSET / self.block_size.bytes()),
            _ => self.blocks_of(group).start,
        };
        let superblock = self.has_superblock(group).then_some(start);
        let per_block = self.descriptors_per_block();
        let (first_descriptor_block, count, reserved) = match self.descriptors {
            Descriptors::Table { reserved_blocks } if superblock.is_some() => {
                (0, self.descriptor_blocks(), reserved_blocks)
            }
            Descriptors::Converted { table_blocks }
                if u64::from(group.0 / per_block) < table_blocks =>
            {
                (0, if superblock.is_some() { table_blocks } else { 0 }, 0)
            }
            Descriptors::MetaGroups | Descriptors::Converted { .. }
                if [0, 1, per_block - 1].contains(&(group.0 % per_block)) =>
            {
                ((group.0 / per_block).into(), 1, 0)
            }
            _ => (0, 0, 0),
        };
        let table = start + u64::from(superblock.is_some());
        Head {
            superblock,
            descriptors: table..table + count,
            first_descriptor_block,
            reserved: table + count..table + count + reserved,
        }
    }
}
