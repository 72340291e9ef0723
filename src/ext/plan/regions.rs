//! The fifth stage: what every block holds, as a list of regions in disk order. A block that no
//! region covers may hold anything.

use super::filesystem::Filesystem;
use super::inventory::demand::Demand;
use super::inventory::{Fill, Role};
use super::placement::data::Extents;
use crate::ext::format::{Block, Group, InodeNumber, LogicalBlock};
use rayon::slice::ParallelSliceMut;
use std::ops::Range;

/// What the blocks of a region hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Contents {
    /// Zeros, which must be written if the target may hold old data.
    Zeros,
    Superblock(Group),
    JournalSuperblock,
    /// Whole files that follow each other, from this inode on. [`Region::singly`] tells them apart.
    Files(InodeNumber),
    Part(Part),
}

/// Something that only a filesystem has, and a journal device does not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Part {
    /// With blocks of 1 KiB, block 0 if it is not zeros. A larger block 0 holds the superblock too.
    BootSector,
    /// Group descriptors, from the block that has this index in the whole table.
    Descriptors(u64),
    /// The reserved GDT blocks of group 0. They are the indirect blocks of the resize inode, and
    /// point to their own backups.
    ReservedDescriptors,
    /// The doubly indirect block of the resize inode.
    ResizeBlock,
    BlockBitmap(Group),
    InodeBitmap(Group),
    InodeTable(Group),
    /// An inode's data, from this logical block on.
    Data(InodeNumber, LogicalBlock),
    Verity(InodeNumber, LogicalBlock),
    /// The block that has this index among an inode's extent tree blocks or indirect blocks.
    Map(InodeNumber, usize),
    /// The xattr block that has this index in the inventory.
    XattrBlock(usize),
    /// The block for multiple mount protection.
    Mmp,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Region {
    pub start: Block,
    pub len: u64,
    pub contents: Contents,
}

impl Region {
    pub(crate) fn end(&self) -> Block {
        self.start + self.len
    }

    /// The region itself, or for [`Contents::Files`] one region for each file.
    pub(crate) fn singly(self, fs: Option<&Filesystem<'_>>) -> impl Iterator<Item = Self> {
        let (mut rest, mut row) = (self, None);
        std::iter::from_fn(move || {
            let (Contents::Files(first), Some(fs)) = (rest.contents, fs) else {
                let whole = (rest.len > 0).then_some(rest);
                rest.len = 0;
                return whole;
            };
            let row = row.get_or_insert_with(|| fs.inventory.row(first));
            while rest.len > 0 {
                *row += 1;
                if let Extents::One(extent) = fs.placement.of(*row - 1).extents
                    && extent.physical == rest.start
                {
                    let (start, len) = (rest.start, extent.len.into());
                    (rest.start, rest.len) = (start + len, rest.len - len);
                    let part = Part::Data(fs.inventory.numbers.at(*row - 1), LogicalBlock(0));
                    return Some(Self { start, len, contents: Contents::Part(part) });
                }
            }
            None
        })
    }
}

/// The inodes of one [`Contents::Files`] lie within this many numbers, so that each is soon found.
const FILES_REACH: u32 = 64;

/// The regions so far, and the index of the last that holds [`Contents::Files`].
struct Regions(Vec<Region>, Option<usize>);

impl Regions {
    fn add(&mut self, blocks: Range<Block>, contents: Contents) {
        if !blocks.is_empty() {
            self.0.push(Region { start: blocks.start, len: blocks.end - blocks.start, contents });
        }
    }

    fn add_one(&mut self, block: impl Into<Option<Block>>, part: Part) {
        if let Some(block) = block.into() {
            self.add(block..block + 1, Contents::Part(part));
        }
    }

    fn add_group(&mut self, fs: &Filesystem<'_>, group: Group) {
        let (head, plan) = (fs.geometry.head(group), &fs.groups[group.index()]);
        let mut reserved = Contents::Zeros;
        if let Some(block) = head.superblock {
            self.add(block..block + 1, Contents::Superblock(group));
            if group == Group(0) {
                let boot = fs.boot_sector.as_ref().map(|_| Contents::Part(Part::BootSector));
                self.add(Block(0)..block, boot.unwrap_or(Contents::Zeros));
                reserved = Contents::Part(Part::ReservedDescriptors);
            }
        }
        self.add(head.descriptors, Contents::Part(Part::Descriptors(head.first_descriptor_block)));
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
        let unused =
            table + plan.initialised_inodes.div_ceil(fs.geometry.inodes_per_block()).into();
        self.add(table..unused, Contents::Part(Part::InodeTable(group)));
        if !fs.settings.options.lazy_inode_tables {
            self.add(unused..table + fs.geometry.inode_table_blocks(), Contents::Zeros);
        }
    }

    fn add_file(&mut self, number: InodeNumber, start: Block, len: u64) {
        if let Some(last) = self.1.map(|index| &mut self.0[index])
            && matches!(last.contents, Contents::Files(first) if number - first < FILES_REACH)
            && last.end() == start
        {
            last.len += len;
        } else {
            self.1 = Some(self.0.len());
            self.add(start..start + len, Contents::Files(number));
        }
    }

    fn add_inode(&mut self, fs: &Filesystem<'_>, number: InodeNumber, role: &Role<'_>) {
        let (placed, demand) = (fs.placed(number), fs.inventory.demand(number));
        if let (Extents::One(extent), Demand::Plain { .. }, Role::Node(named)) =
            (placed.extents, demand, role)
            && named.directory().is_none()
        {
            return self.add_file(number, extent.physical, extent.len.into());
        }
        for (index, &block) in placed.map_blocks.iter().enumerate() {
            self.add_one(block, Part::Map(number, index));
        }
        let mut extents = &*placed.extents;
        for run in demand.runs() {
            let mut at = run.blocks.start;
            while at < run.blocks.end {
                let extent = &extents[0];
                let end = run.blocks.end.min(extent.logical_end());
                let start = extent.physical + (at - extent.logical);
                let contents = match (run.fill, role) {
                    (Fill::Data, Role::Journal) => Some(Contents::JournalSuperblock),
                    (Fill::Data, _) => Some(Contents::Part(Part::Data(number, at))),
                    (Fill::Verity, _) => Some(Contents::Part(Part::Verity(number, at))),
                    (Fill::Zeros, Role::Journal) if fs.settings.options.lazy_journal => None,
                    (Fill::Zeros, _) => Some(Contents::Zeros),
                    (Fill::Unwritten, _) => None,
                };
                if let Some(contents) = contents {
                    self.add(start..start + (end - at), contents);
                }
                if end == extent.logical_end() {
                    extents = &extents[1..];
                }
                at = end;
            }
        }
    }
}

pub(crate) fn of(fs: &Filesystem<'_>) -> Vec<Region> {
    let mut regions = Regions(Vec::new(), None);
    fs.geometry.groups().for_each(|group| regions.add_group(fs, group));
    fs.inventory.iter().for_each(|(number, role)| regions.add_inode(fs, number, role));
    for (index, &block) in fs.placement.xattr_blocks.iter().enumerate() {
        regions.add_one(block, Part::XattrBlock(index));
    }
    regions.add_one(fs.placement.resize_block, Part::ResizeBlock);
    regions.add_one(fs.placement.mmp_block, Part::Mmp);
    let Regions(mut regions, _) = regions;
    regions.par_sort_unstable_by_key(|region| region.start);
    // Serializers rely on having their blocks to themselves.
    assert!(regions.windows(2).all(|pair| pair[0].end() <= pair[1].start), "regions overlap");
    regions
}
