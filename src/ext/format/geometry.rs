//! The arithmetic of block groups: where each group starts, and what the format puts at its head.
//!
//! ```text
//! filesystem:  | group 0 | group 1 | group 2 | ... | last group, which may be shorter |
//!
//! group:       | superblock | GDT | reserved GDT | block  | inode  | inode | data ... |
//!              |            |     | blocks       | bitmap | bitmap | table |          |
//!              |<------------ Head ------------->|<------- Tables -------->|
//! ```
//!
//! Group 0 starts with the superblock and the group descriptor table (GDT). The groups that
//! [`Backups`] names start with copies of them, and the other groups have an empty head. With
//! `meta_bg` the table is cut into single blocks that are spread over the filesystem; see
//! [`Descriptors`].
//!
//! A group's descriptor says where its bitmaps and inode table are. With `flex_bg` they may be in
//! another group, so that those of several groups can be contiguous.

use super::superblock;
use super::units::{Block, BlockSize, Cluster, Group, InodeNumber};
use crate::util::fit;
use std::ops::Range;

/// `EXT2_MAX_CLUSTERS_PER_GROUP` in e2fsprogs. A 32-byte descriptor counts free clusters in 16
/// bits, and this is the largest multiple of 8 that fits, so that the bitmap is whole bytes.
pub(crate) const MAX_CLUSTERS_PER_GROUP: u32 = 65_528;

/// Which groups hold a backup of the superblock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Backups {
    /// Every group does, as in the original ext2.
    Every,
    /// `sparse_super`: group 1 and the powers of 3, 5 and 7.
    Sparse,
    /// `sparse_super2`: the groups in `s_backup_bgs`, where 0 stands for none.
    Listed([Group; 2]),
}

/// Where the group descriptors are kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Descriptors {
    /// One table follows each superblock, and `s_reserved_gdt_blocks` blocks follow each table.
    Table { reserved_blocks: u64 },
    /// `meta_bg`: the groups that one block of descriptors describes form a meta group. That block
    /// is kept in the first group of the meta group, with backups in the second and the last.
    MetaGroups,
    /// `meta_bg` was turned on when the filesystem grew. The first `s_first_meta_bg` blocks of
    /// descriptors are still kept as a table, and the later ones in their meta groups.
    Converted { table_blocks: u64 },
}

/// Where a group's bitmaps and inode table start. The format lets them be anywhere in the group, or
/// with `flex_bg` anywhere at all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tables {
    pub block_bitmap: Block,
    pub inode_bitmap: Block,
    pub inode_table: Block,
}

/// The blocks that the format requires at the start of a group, in this order.
pub(crate) struct Head {
    pub superblock: Option<Block>,
    /// The blocks of group descriptors that this group holds.
    pub descriptors: Range<Block>,
    /// The index of the first of `descriptors` among all the descriptor blocks of the filesystem.
    pub first_descriptor_block: u64,
    /// The reserved GDT blocks.
    pub reserved: Range<Block>,
}

impl Head {
    pub(crate) fn end(&self) -> Block {
        self.reserved.end
    }
}

/// Where an inode or a group descriptor starts. Both are smaller than a block.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Place {
    pub block: Block,
    /// In bytes, from the start of `block`.
    pub offset: u32,
}

/// The figures of the superblock from which the position of every group follows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Geometry {
    pub block_size: BlockSize,
    /// The blocks in a cluster. It is a power of two, and 1 without `bigalloc`.
    pub cluster_blocks: u64,
    /// `s_blocks_count_lo` and `s_blocks_count_hi`.
    pub blocks: u64,
    /// `s_first_data_block`: where group 0 starts. It is 1 with 1 KiB clusters, and otherwise 0.
    pub first_block: Block,
    /// `s_blocks_per_group`.
    pub blocks_per_group: u64,
    /// `s_inodes_per_group`.
    pub inodes_per_group: u32,
    /// `s_inode_size`, in bytes.
    pub inode_size: u32,
    /// The bytes in a group descriptor: 32, or `s_desc_size` with `64bit`.
    pub descriptor_size: u32,
    pub backups: Backups,
    pub descriptors: Descriptors,
}

impl Geometry {
    /// `s_resv_clusters`, in blocks. On a filesystem with extents, the kernel keeps 2% of the
    /// clusters, and at most 4096, even from root, so that splitting an extent cannot run out of
    /// space.
    pub(crate) fn withheld_blocks(&self) -> u64 {
        (self.blocks / self.cluster_blocks / 50).min(4096) * self.cluster_blocks
    }

    pub(crate) fn group_count(&self) -> u32 {
        fit((self.blocks - self.first_block.0).div_ceil(self.blocks_per_group))
    }

    pub(crate) fn groups(&self) -> impl Iterator<Item = Group> + use<> {
        (0..self.group_count()).map(Group)
    }

    pub(crate) fn last_group(&self) -> Group {
        Group(self.group_count() - 1)
    }

    pub(crate) fn inodes(&self) -> u32 {
        self.inodes_per_group * self.group_count()
    }

    pub(crate) fn blocks_of(&self, group: Group) -> Range<Block> {
        let start = self.first_block + u64::from(group.0) * self.blocks_per_group;
        start..(start + self.blocks_per_group).min(Block(self.blocks))
    }

    pub(crate) fn group_of(&self, block: Block) -> Group {
        Group(fit(block.0.saturating_sub(self.first_block.0) / self.blocks_per_group))
    }

    /// The group whose table holds an inode, and the inode's slot in that table.
    pub(crate) fn slot_of(&self, inode: InodeNumber) -> (Group, u32) {
        let index = inode.0 - 1;
        (Group(index / self.inodes_per_group), index % self.inodes_per_group)
    }

    /// Where a slot lies in the inode table that starts at `table`.
    pub(crate) fn inode_place(&self, table: Block, slot: u32) -> Place {
        let per_block = self.inodes_per_block();
        Place {
            block: table + (slot / per_block).into(),
            offset: slot % per_block * self.inode_size,
        }
    }

    /// Where the primary copy of a group's descriptor lies.
    pub(crate) fn descriptor_place(&self, group: Group) -> Place {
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

    pub(crate) fn clusters_of(&self, group: Group) -> Range<Cluster> {
        self.covering(&self.blocks_of(group))
    }

    pub(crate) fn clusters_per_group(&self) -> u64 {
        self.blocks_per_group / self.cluster_blocks
    }

    /// The clusters that hold any of `blocks`.
    pub(crate) fn covering(&self, blocks: &Range<Block>) -> Range<Cluster> {
        Cluster(blocks.start.0 / self.cluster_blocks)
            ..Cluster(blocks.end.0.div_ceil(self.cluster_blocks))
    }

    /// The byte of the filesystem at which a block starts.
    pub(crate) fn offset_of(&self, block: Block) -> u64 {
        block.0 * self.block_size.bytes()
    }

    pub(crate) fn inodes_per_block(&self) -> u32 {
        fit::<u32, _>(self.block_size.bytes()) / self.inode_size
    }

    pub(crate) fn inode_table_blocks(&self) -> u64 {
        self.inodes_per_group.div_ceil(self.inodes_per_block()).into()
    }

    pub(crate) fn descriptors_per_block(&self) -> u32 {
        fit::<u32, _>(self.block_size.bytes()) / self.descriptor_size
    }

    /// How many blocks one copy of all the group descriptors takes.
    pub(crate) fn descriptor_blocks(&self) -> u64 {
        self.group_count().div_ceil(self.descriptors_per_block()).into()
    }

    /// `s_reserved_gdt_blocks`.
    pub(crate) fn reserved_descriptor_blocks(&self) -> u64 {
        match self.descriptors {
            Descriptors::Table { reserved_blocks } => reserved_blocks,
            Descriptors::MetaGroups | Descriptors::Converted { .. } => 0,
        }
    }

    /// Whether a group starts with the superblock or a backup of it, as `ext4_bg_has_super` tells.
    pub(crate) fn has_superblock(&self, group: Group) -> bool {
        let power_of = |base: u32| base.pow(group.0.ilog(base)) == group.0;
        group.0 == 0
            || match self.backups {
                Backups::Every => true,
                Backups::Sparse => group.0 % 2 == 1 && [3, 5, 7].into_iter().any(power_of),
                Backups::Listed(groups) => groups.contains(&group),
            }
    }

    /// The groups after the first that hold a superblock.
    pub(crate) fn backup_groups(&self) -> impl Iterator<Item = Group> {
        self.groups().skip(1).filter(|&group| self.has_superblock(group))
    }

    pub(crate) fn head(&self, group: Group) -> Head {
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
            Descriptors::Table { .. } | Descriptors::MetaGroups | Descriptors::Converted { .. } => {
                (0, 0, 0)
            }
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
