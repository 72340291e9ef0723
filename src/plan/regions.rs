//! The owner of every block that is not free, in disk order.

use super::demand::Fill;
use super::inventory::Role;
use super::layout::Filesystem;
use crate::format::units::{Block, Group, InodeNumber, LogicalBlock};
use rayon::slice::ParallelSliceMut;
use std::ops::Range;

/// What the blocks of a region hold. A number is that of the region's first block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum What {
    /// Nothing but zeros, which must be there.
    Zeros,
    Superblock(Group),
    JournalSuperblock,
    Part(Part),
}

/// Something that only a filesystem has, and a journal device does not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    Descriptors(u64),
    /// Reserved descriptor blocks in group 0, which list their backups for the resize inode.
    ReservedDescriptors,
    ResizeBlock,
    BlockBitmap(Group),
    InodeBitmap(Group),
    InodeTable(Group),
    Data(InodeNumber, LogicalBlock),
    Verity(InodeNumber, LogicalBlock),
    /// One block of an extent tree or block map.
    Map(InodeNumber, usize),
    XattrBlock(usize),
    Mmp,
}

#[derive(Clone, Copy, Debug)]
pub struct Region {
    pub start: Block,
    pub len: u64,
    pub what: What,
}

impl Region {
    pub fn end(&self) -> Block {
        self.start + self.len
    }
}

struct Regions(Vec<Region>);

impl Regions {
    fn add(&mut self, blocks: Range<Block>, what: What) {
        if !blocks.is_empty() {
            self.0.push(Region { start: blocks.start, len: blocks.end - blocks.start, what });
        }
    }

    fn add_one(&mut self, block: impl Into<Option<Block>>, part: Part) {
        if let Some(block) = block.into() {
            self.add(block..block + 1, What::Part(part));
        }
    }

    fn add_group(&mut self, fs: &Filesystem<'_>, group: Group) {
        let (head, plan) = (fs.geometry.head(group), &fs.groups[group.index()]);
        let mut reserved = What::Zeros;
        if let Some(block) = head.superblock {
            self.add(block..block + 1, What::Superblock(group));
            if group == Group(0) {
                self.add(Block(0)..block, What::Zeros);
                reserved = What::Part(Part::ReservedDescriptors);
            }
        }
        self.add(head.descriptors, What::Part(Part::Descriptors(head.first_descriptor_block)));
        self.add(head.reserved, reserved);
        self.add_one(
            plan.writes_block_bitmap().then_some(plan.tables.block_bitmap),
            Part::BlockBitmap(group),
        );
        self.add_one(
            plan.writes_inode_bitmap().then_some(plan.tables.inode_bitmap),
            Part::InodeBitmap(group),
        );
        let table = plan.tables.inode_table;
        let unused = table + plan.used_inodes.div_ceil(fs.geometry.inodes_per_block()).into();
        self.add(table..unused, What::Part(Part::InodeTable(group)));
        if !fs.settings.options.lazy_inode_tables {
            self.add(unused..table + fs.geometry.inode_table_blocks(), What::Zeros);
        }
    }

    fn add_inode(&mut self, fs: &Filesystem<'_>, number: InodeNumber, role: &Role<'_>) {
        let placed = fs.placement.of(number);
        for (place, &block) in placed.map_blocks.iter().enumerate() {
            self.add_one(block, Part::Map(number, place));
        }
        let mut extents = placed.extents;
        for run in &fs.inventory.demands[number.index()].runs {
            let mut at = run.blocks.start;
            while at < run.blocks.end {
                let extent = &extents[0];
                let end = run.blocks.end.min(extent.logical_end());
                let start = extent.physical + (at - extent.logical);
                let what = match (run.fill, role) {
                    (Fill::Data, Role::Journal) => Some(What::JournalSuperblock),
                    (Fill::Data, _) => Some(What::Part(Part::Data(number, at))),
                    (Fill::Verity, _) => Some(What::Part(Part::Verity(number, at))),
                    (Fill::Zeros, Role::Journal) if fs.settings.options.lazy_journal => None,
                    (Fill::Zeros, _) => Some(What::Zeros),
                    (Fill::Unwritten, _) => None,
                };
                if let Some(what) = what {
                    self.add(start..start + (end - at), what);
                }
                if end == extent.logical_end() {
                    extents = &extents[1..];
                }
                at = end;
            }
        }
    }
}

pub fn of(fs: &Filesystem<'_>) -> Vec<Region> {
    let mut regions = Regions(Vec::with_capacity(fs.inventory.roles.len() + 4 * fs.groups.len()));
    fs.geometry.groups().for_each(|group| regions.add_group(fs, group));
    fs.inventory.iter().for_each(|(number, role)| regions.add_inode(fs, number, role));
    for (place, &block) in fs.placement.xattr_blocks.iter().enumerate() {
        regions.add_one(block, Part::XattrBlock(place));
    }
    regions.add_one(fs.placement.resize_block, Part::ResizeBlock);
    regions.add_one(fs.placement.mmp_block, Part::Mmp);
    let Regions(mut regions) = regions;
    regions.par_sort_unstable_by_key(|region| region.start);
    // Serializers rely on having their blocks to themselves.
    assert!(regions.windows(2).all(|pair| pair[0].end() <= pair[1].start), "regions overlap");
    regions
}
