//! Finds the structures of a filesystem among its bytes. It trusts them, and panics if they lead
//! nowhere. Offsets are those of the kernel's documentation, and comments give the fields' names.

use std::ops::Range;

pub(super) const SUPERBLOCK: Range<usize> = 1024..2048;

pub(super) fn le16(bytes: &[u8], at: usize) -> usize {
    u16::from_le_bytes([bytes[at], bytes[at + 1]]).into()
}

pub(super) fn le32(bytes: &[u8], at: usize) -> usize {
    le16(bytes, at) | le16(bytes, at + 2) << 16
}

/// A feature: the offset of its word in the superblock, and its bit.
#[derive(Clone, Copy)]
pub(super) struct Feature(pub usize, pub usize);

const SPARSE_SUPER2: Feature = Feature(0x5C, 0x200);
pub(super) const RECOVER: Feature = Feature(0x60, 0x4);
const META_BG: Feature = Feature(0x60, 0x10);
const BIT64: Feature = Feature(0x60, 0x80);
pub(super) const MMP: Feature = Feature(0x60, 0x100);
const SPARSE_SUPER: Feature = Feature(0x64, 0x1);
const GDT_CSUM: Feature = Feature(0x64, 0x10);
pub(super) const BIGALLOC: Feature = Feature(0x64, 0x200);
pub(super) const METADATA_CSUM: Feature = Feature(0x64, 0x400);
pub(super) const ORPHAN_PRESENT: Feature = Feature(0x64, 0x10000);

pub(super) const INDEX_FL: usize = 0x1000;
pub(super) const EXTENTS_FL: usize = 0x80000;
pub(super) const INLINE_DATA_FL: usize = 0x1000_0000;

/// `i_block`.
pub(super) const MAP: Range<usize> = 0x28..0x64;

/// What a block is to the inode that maps it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mapped {
    /// The block of the file with this number.
    Data(usize),
    Unwritten,
    /// A node of the extent tree, or an indirect block.
    Node,
}

pub(super) struct Group {
    pub bitmaps: [usize; 2],
    pub table: usize,
    /// `bg_flags`, if the features give it a meaning.
    flags: usize,
}

pub(super) struct Filesystem<'a> {
    pub bytes: &'a [u8],
    pub block_size: usize,
    pub blocks: usize,
    pub inode_size: usize,
    pub groups: Vec<Group>,
}

impl<'a> Filesystem<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        let sb = &bytes[SUPERBLOCK];
        assert_eq!(le16(sb, 0x38), 0xEF53, "there is no superblock");
        let inode_size = if le32(sb, 0x4C) == 0 { 128 } else { le16(sb, 0x58) };
        let (block_size, blocks) = (1024 << le32(sb, 0x18), le32(sb, 0x4));
        let mut fs = Self { bytes, block_size, blocks, inode_size, groups: Vec::new() };
        let has_flags = fs.has(GDT_CSUM) || fs.has(METADATA_CSUM);
        for group in 0..(blocks - fs.field(0x14)).div_ceil(fs.field(0x20)) {
            let (nth, slot) =
                (group / fs.descriptors_per_block(), group % fs.descriptors_per_block());
            let block = match nth < fs.classic_descriptor_blocks() {
                true => fs.start_of(0) + 1 + nth,
                false => fs.start_of(group - slot) + usize::from(fs.has_superblock(group - slot)),
            };
            let it = &fs.block(block)[slot * (block_size / fs.descriptors_per_block())..];
            let flags = if has_flags { le16(it, 0x12) } else { 0 };
            fs.groups.push(Group {
                bitmaps: [le32(it, 0), le32(it, 4)],
                table: le32(it, 8),
                flags,
            });
        }
        fs
    }

    /// A 32-bit field of the superblock.
    pub fn field(&self, at: usize) -> usize {
        le32(&self.bytes[SUPERBLOCK], at)
    }

    pub fn has(&self, Feature(word, bit): Feature) -> bool {
        self.field(word) & bit != 0
    }

    /// The block, or as much of it as the file has.
    pub fn block(&self, number: usize) -> &'a [u8] {
        let rest = self.bytes.get(number * self.block_size..).unwrap_or_default();
        &rest[..rest.len().min(self.block_size)]
    }

    fn descriptors_per_block(&self) -> usize {
        self.block_size / if self.has(BIT64) { self.field(0xFE) & 0xFFFF } else { 32 }
    }

    /// How many blocks of descriptors follow each superblock.
    fn classic_descriptor_blocks(&self) -> usize {
        let groups = (self.blocks - self.field(0x14)).div_ceil(self.field(0x20));
        if self.has(META_BG) {
            self.field(0x104)
        } else {
            groups.div_ceil(self.descriptors_per_block())
        }
    }

    /// The block in which a group's superblock is, if it has one.
    fn start_of(&self, group: usize) -> usize {
        (self.field(0x14) + group * self.field(0x20)).max(SUPERBLOCK.start / self.block_size)
    }

    fn has_superblock(&self, group: usize) -> bool {
        let is_power = |base: usize| base.pow(group.ilog(base)) == group;
        match group {
            0 => true,
            _ if self.has(SPARSE_SUPER2) => [self.field(0x24C), self.field(0x250)].contains(&group),
            _ => !self.has(SPARSE_SUPER) || [3, 5, 7].into_iter().any(is_power),
        }
    }

    /// The superblock and the descriptors at the start of a group.
    pub fn head(&self, group: usize) -> Range<usize> {
        let (per_block, classic) = (self.descriptors_per_block(), self.classic_descriptor_blocks());
        let superblock = usize::from(self.has_superblock(group));
        let descriptors = match group / per_block < classic {
            true => superblock * classic,
            false => [0, 1, per_block - 1].contains(&(group % per_block)).into(),
        };
        self.start_of(group)..self.start_of(group) + superblock + descriptors
    }

    pub fn table(&self, group: &Group) -> Range<usize> {
        group.table..group.table + (self.field(0x28) * self.inode_size).div_ceil(self.block_size)
    }

    /// Whether a bitmap that has been written has the block's bit set.
    pub fn is_marked(&self, block: usize) -> bool {
        let Some(index) = block.checked_sub(self.field(0x14)) else { return true };
        let group = &self.groups[index / self.field(0x20)];
        let shift = if self.has(BIGALLOC) { self.field(0x1C) - self.field(0x18) } else { 0 };
        let bit = (index % self.field(0x20)) >> shift;
        group.flags & 2 == 0 && self.block(group.bitmaps[0])[bit / 8] >> (bit % 8) & 1 == 1
    }

    pub fn inode_numbers(&self) -> Range<usize> {
        1..self.field(0) + 1
    }

    pub fn inode(&self, number: usize) -> &'a [u8] {
        let (group, slot) = ((number - 1) / self.field(0x28), (number - 1) % self.field(0x28));
        let start = self.groups[group].table * self.block_size + slot * self.inode_size;
        &self.bytes[start..start + self.inode_size]
    }

    /// Whether an inode is reserved, or is marked in its bitmap.
    pub fn is_used(&self, number: usize) -> bool {
        let (group, slot) = ((number - 1) / self.field(0x28), (number - 1) % self.field(0x28));
        let group = &self.groups[group];
        let first = if self.field(0x4C) == 0 { 11 } else { self.field(0x54) };
        number < first
            || group.flags & 1 == 0 && self.block(group.bitmaps[1])[slot / 8] >> (slot % 8) & 1 == 1
    }

    /// The blocks that an inode maps.
    pub fn map(&self, number: usize) -> Vec<(usize, Mapped)> {
        let (inode, mut found) = (self.inode(number), Vec::new());
        let has_map = match le16(inode, 0) >> 12 {
            _ if le32(inode, 0x20) & INLINE_DATA_FL != 0 => false,
            // The inodes of bad blocks and of a boot loader need no type.
            0 | 4 | 8 => true,
            10 => le32(inode, 4) >= MAP.len(),
            _ => false,
        };
        if has_map && le32(inode, 0x20) & EXTENTS_FL != 0 {
            self.add_extents(&inode[MAP], &mut found);
        } else if has_map {
            let mut logical = 0;
            for slot in 0..15usize {
                let depth = slot.saturating_sub(11) as u32;
                self.add_indirect(le32(&inode[MAP], 4 * slot), depth, logical, &mut found);
                logical += (self.block_size / 4).pow(depth);
            }
        }
        found
    }

    fn add_extents(&self, node: &[u8], found: &mut Vec<(usize, Mapped)>) {
        for entry in node[12..].chunks(12).take(le16(node, 2)) {
            if le16(node, 6) > 0 {
                found.push((le32(entry, 4), Mapped::Node));
                self.add_extents(self.block(le32(entry, 4)), found);
                continue;
            }
            let (logical, len, start) = (le32(entry, 0), le16(entry, 4), le32(entry, 8));
            match len {
                ..=0x8000 => found.extend((0..len).map(|n| (start + n, Mapped::Data(logical + n)))),
                _ => found.extend((0..len - 0x8000).map(|n| (start + n, Mapped::Unwritten))),
            }
        }
    }

    fn add_indirect(
        &self,
        block: usize,
        depth: u32,
        logical: usize,
        found: &mut Vec<(usize, Mapped)>,
    ) {
        match (block, depth) {
            (0, _) => {}
            (_, 0) => found.push((block, Mapped::Data(logical))),
            _ => {
                found.push((block, Mapped::Node));
                let span = (self.block_size / 4).pow(depth - 1);
                for (n, pointer) in self.block(block).chunks(4).enumerate() {
                    self.add_indirect(le32(pointer, 0), depth - 1, logical + n * span, found);
                }
            }
        }
    }
}
