//! The fifth stage: what every block holds, as a list of regions in disk order. A block that no
//! region covers may hold anything.

use super::filesystem::{Filesystem, Unchanged};
use super::inventory::demand::Demand;
use super::inventory::{Fill, Role, Row};
use super::placement::data::Extents;
use crate::ext::format::{Block, Group, InodeNumber, LogicalBlock};
use crate::ext::old::numbers;
use crate::util::{inside, merged, outside, shifted};
use rayon::slice::ParallelSliceMut;
use std::ops::Range;

/// What the blocks of a region hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Contents {
    /// Zeros, which must be written if the target may hold old data.
    Zeros,
    /// What an edited image has in the same blocks.
    Kept,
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

#[derive(Default)]
struct Regions {
    list: Vec<Region>,
    /// The index of the last that holds [`Contents::Files`].
    last_files: Option<usize>,
    /// The blocks of [`Contents::Kept`]. They are joined at the end, since files may share them.
    kept: Vec<Range<u64>>,
}

impl Regions {
    fn add(&mut self, blocks: Range<Block>, contents: Contents) {
        match (contents, self.kept.last_mut()) {
            _ if blocks.is_empty() => {}
            (Contents::Kept, Some(last)) if last.end == blocks.start.0 => last.end = blocks.end.0,
            (Contents::Kept, _) => self.kept.push(numbers(blocks)),
            _ => self.list.push(Region {
                start: blocks.start,
                len: blocks.end - blocks.start,
                contents,
            }),
        }
    }

    /// Adds blocks that nothing reads. Those in which an edited image has anything are kept.
    fn add_spare(&mut self, fs: &Filesystem<'_>, blocks: Range<Block>, rest: Option<Contents>) {
        let residue = fs.inventory.old.map_or(&[][..], |old| &old.residue);
        self.kept.extend(inside(numbers(blocks.clone()), residue));
        if let Some(rest) = rest {
            outside(numbers(blocks), residue)
                .for_each(|it| self.add(Block(it.start)..Block(it.end), rest));
        }
    }

    fn add_one(&mut self, block: impl Into<Option<Block>>, part: Part, is_kept: bool) {
        if let Some(block) = block.into() {
            self.add(block..block + 1, kept_or(is_kept, Contents::Part(part)));
        }
    }

    fn add_group(&mut self, fs: &Filesystem<'_>, group: Group) {
        let (head, plan) = (fs.geometry.head(group), &fs.groups[group.index()]);
        let Unchanged { groups: is_kept, resize_inode, .. } = fs.unchanged;
        if let Some(block) = head.superblock {
            self.add(
                block..block + 1,
                kept_or(is_kept && group != Group(0), Contents::Superblock(group)),
            );
        }
        if let (Group(0), Some(block)) = (group, head.superblock) {
            let boot = fs.boot_sector.as_ref().map(|_| Contents::Part(Part::BootSector));
            self.add(Block(0)..block, boot.unwrap_or(Contents::Zeros));
            self.add(
                head.reserved,
                kept_or(resize_inode, Contents::Part(Part::ReservedDescriptors)),
            );
        } else if resize_inode {
            self.add_spare(fs, head.reserved, Some(Contents::Zeros));
        } else {
            self.add(head.reserved, Contents::Zeros);
        }
        let descriptors = Contents::Part(Part::Descriptors(head.first_descriptor_block));
        self.add(head.descriptors, kept_or(is_kept, descriptors));
        let block_bitmap = plan.writes_block_bitmap().then_some(plan.tables.block_bitmap);
        self.add_one(block_bitmap, Part::BlockBitmap(group), is_kept);
        let inode_bitmap = plan.writes_inode_bitmap().then_some(plan.tables.inode_bitmap);
        self.add_one(inode_bitmap, Part::InodeBitmap(group), is_kept);
        let table = plan.tables.inode_table;
        let unused =
            table + plan.initialised_inodes.div_ceil(fs.geometry.inodes_per_block()).into();
        self.add_inode_table(fs, group, table..unused);
        if !fs.settings.options.lazy_inode_tables {
            self.add(unused..table + fs.geometry.inode_table_blocks(), Contents::Zeros);
        }
    }

    /// A block of the table that holds only deferred files is kept.
    fn add_inode_table(&mut self, fs: &Filesystem<'_>, group: Group, blocks: Range<Block>) {
        let per_block = u64::from(fs.geometry.inodes_per_block());
        let first = u64::from(group.0) * u64::from(fs.geometry.inodes_per_group) + 1;
        let slots = first..first + (blocks.end - blocks.start) * per_block;
        let kept = merged(inside(slots, &fs.inventory.deferred().numbers).map(|it| {
            shifted(
                (it.start - first).div_ceil(per_block)..(it.end - first) / per_block,
                blocks.start.0,
            )
        }));
        for it in outside(numbers(blocks), &kept) {
            self.add(Block(it.start)..Block(it.end), Contents::Part(Part::InodeTable(group)));
        }
        self.kept.extend(kept);
    }

    fn add_file(&mut self, number: InodeNumber, start: Block, len: u64) {
        if let Some(last) = self.last_files.map(|index| &mut self.list[index])
            && matches!(last.contents, Contents::Files(first) if number - first < FILES_REACH)
            && last.end() == start
        {
            last.len += len;
        } else {
            self.last_files = Some(self.list.len());
            self.add(start..start + len, Contents::Files(number));
        }
    }

    fn add_inode(
        &mut self,
        fs: &Filesystem<'_>,
        row: Row,
        (number, role): (InodeNumber, &Role<'_>),
    ) {
        let (placed, demand) = (fs.placement.of(row), &fs.inventory.demands[row]);
        let is_kept = fs.placement.in_place.has(row) && is_data_kept(fs, role);
        if let (Extents::One(extent), Demand::Plain { .. }, Role::Node(named)) =
            (placed.extents, demand, role)
            && named.directory().is_none()
            && !is_kept
        {
            return self.add_file(number, extent.physical, extent.len.into());
        }
        for (index, &block) in placed.map_blocks.iter().enumerate() {
            self.add_one(block, Part::Map(number, index), false);
        }
        let mut extents = &*placed.extents;
        for run in demand.runs() {
            let mut at = run.blocks.start;
            while at < run.blocks.end {
                let extent = &extents[0];
                let end = run.blocks.end.min(extent.logical_end());
                let start = extent.physical + (at - extent.logical);
                let contents = match (run.fill, role) {
                    (Fill::Data, _) if is_kept => Some(Contents::Kept),
                    (Fill::Data, Role::Journal) => Some(Contents::JournalSuperblock),
                    (Fill::Data, _) => Some(Contents::Part(Part::Data(number, at))),
                    (Fill::Verity, _) => Some(Contents::Part(Part::Verity(number, at))),
                    (Fill::Zeros, Role::Journal) if fs.settings.options.lazy_journal => None,
                    (Fill::Zeros, _) => Some(Contents::Zeros),
                    (Fill::Unwritten, _) => None,
                };
                if let Some(contents) = contents {
                    self.add(start..start + (end - at), contents);
                } else if is_kept {
                    self.add_spare(fs, start..start + (end - at), None);
                }
                if end == extent.logical_end() {
                    extents = &extents[1..];
                }
                at = end;
            }
        }
    }
}

fn kept_or(is_kept: bool, contents: Contents) -> Contents {
    if is_kept { Contents::Kept } else { contents }
}

/// Whether the data of an inode that stays in place is still what the old image has there. A
/// directory has its deleted names erased, and a journal its log.
fn is_data_kept(fs: &Filesystem<'_>, role: &Role<'_>) -> bool {
    fs.inventory.old.is_some_and(|old| match role {
        Role::Node(named) => named.directory().is_none(),
        Role::XattrValue(_) => true,
        Role::Quota(kind) => fs.quota_files[kind] == old.quota_files[kind],
        Role::OrphanFile => {
            fs.unchanged.seed
                && old.orphans.is_empty()
                && fs.inventory.orphan_file
                    == old.survey.orphan_file.map(|id| old.survey.inode(id).number)
        }
        Role::Journal | Role::Resize | Role::Unused => false,
    })
}

pub(crate) fn of(fs: &Filesystem<'_>) -> Vec<Region> {
    let mut regions = Regions::default();
    fs.geometry.groups().for_each(|group| regions.add_group(fs, group));
    fs.inventory.iter().enumerate().for_each(|(row, inode)| regions.add_inode(fs, row, inode));
    for (index, &block) in fs.placement.xattr_blocks.iter().enumerate() {
        regions.add_one(block, Part::XattrBlock(index), false);
    }
    regions.add_one(fs.placement.resize_block, Part::ResizeBlock, fs.unchanged.resize_inode);
    regions.add_one(fs.placement.mmp_block, Part::Mmp, fs.unchanged.mmp);
    let Regions { list: mut regions, mut kept, .. } = regions;
    if let Some(old) = fs.inventory.old.filter(|_| fs.placement.in_place.has_foreign_blocks) {
        kept.extend_from_slice(&old.foreign_blocks);
    }
    if fs.placement.in_place.has_deferred_files {
        kept.extend_from_slice(&fs.inventory.deferred().blocks);
    }
    let region = |it: Range<u64>| Region {
        start: Block(it.start),
        len: it.end - it.start,
        contents: Contents::Kept,
    };
    regions.extend(merged(kept).into_iter().map(region));
    regions.par_sort_unstable_by_key(|region| region.start);
    // Serializers rely on having their blocks to themselves.
    assert!(regions.windows(2).all(|pair| pair[0].end() <= pair[1].start), "regions overlap");
    regions
}
