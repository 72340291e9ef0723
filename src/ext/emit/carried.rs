//! Blocks and inodes that an edit takes from the old image. They are copied, and changed only where
//! they hold a deleted name, or a number or a checksum that is no longer right.

use super::PartWriter;
use crate::Result;
use crate::block::BlockDeviceExt;
use crate::ext::format::dirent::{self, Header};
use crate::ext::format::htree::{Counts, Entry, NodeKind};
use crate::ext::format::inode::{self, BASE_SIZE, EXTRA_SIZE, Inode, flag};
use crate::ext::format::xattr::{self, BlockHeader};
use crate::ext::format::{Block, InodeNumber, LogicalBlock, extent};
use crate::ext::old::{OldImage, OldInode};
use crate::ext::plan::inventory::carry::Same;
use crate::ext::plan::inventory::xattrs::{Attribute, SharedBlock};
use crate::ext::survey::BaseInode;
use crate::util::{Le32, fit, inside, outside, overlap, put, zero_extended};
use std::mem::offset_of;

/// In a directory that is encrypted and ignores case, two hashes follow each name.
const HASHED_NAMES: u32 = flag::ENCRYPTED | flag::CASEFOLD;
const HASHES_SIZE: usize = 8;

impl PartWriter<'_> {
    fn old(&self) -> &OldImage {
        self.fs.inventory.old.expect("only an edit carries anything over")
    }

    /// Fills `buf` with blocks of the old image, which have the size of the new ones.
    pub(super) fn old_blocks(&self, first: Block, buf: &mut [u8]) -> Result<()> {
        self.old().device.fill(self.fs.geometry.offset_of(first), buf)
    }

    /// Fills `buf` with an old inode's blocks from the logical block `first` on.
    pub(super) fn old_data(
        &self,
        base_inode: &BaseInode,
        first: LogicalBlock,
        buf: &mut [u8],
    ) -> Result<()> {
        let (block, extents) = (self.fs.geometry.block_size.bytes(), &base_inode.extents);
        for extent in &extents[extents.partition_point(|it| it.logical_end() <= first)..] {
            let bytes = extent.logical.0 * block..extent.logical_end().0 * block;
            let Some((part, skip)) = overlap(buf, first.0 * block, bytes) else { break };
            self.old_blocks(extent.physical + skip / block, part)?;
        }
        Ok(())
    }

    /// Copies a block of an extent tree or an indirect block that stays where it is.
    pub(super) fn old_map_block(
        &self,
        number: InodeNumber,
        old: &OldInode,
        at: Block,
        block: &mut [u8],
    ) -> Result<()> {
        self.old_blocks(at, block)?;
        // The old image may have changed since it was read, so its `eh_max` is not trusted.
        let capacity = usize::from(zero_extended::<extent::Header>(block).capacity.get());
        let tail = (capacity + 1) * extent::ENTRY_SIZE;
        let has_tail = old.flags() & flag::EXTENTS != 0 && tail + size_of::<Le32>() <= block.len();
        if let Some(seed) = self.checksums_of(number).filter(|_| has_tail) {
            put(block, tail, &Le32::new(seed.feed(&block[..tail]).0));
        }
        Ok(())
    }

    /// Whether the entries for these attributes are still right as they are stored. One whose value
    /// has an inode holds its number, and a hash that depends on the checksum seed.
    pub(super) fn entries_hold(&self, attributes: &[Attribute<'_>]) -> bool {
        let inventory = &self.fs.inventory;
        attributes.iter().filter_map(|it| it.own_inode).all(|index| {
            let number = inventory.value_inodes[index];
            let old = inventory.carried(inventory.row(number));
            self.fs.unchanged.seed
                && old.is_some_and(|(_, base_inode, _)| base_inode.number == number)
        })
    }

    /// Copies an xattr block, unless it must be made anew.
    pub(super) fn old_xattr_block(
        &self,
        shared: &SharedBlock<'_>,
        at: Block,
        block: &mut [u8],
    ) -> Result<bool> {
        let from = shared
            .base_block
            .filter(|_| shared.is_carried && self.entries_hold(&shared.attributes));
        let Some(from) = from.filter(|_| self.fs.inventory.keeps_maps) else { return Ok(false) };
        self.old_blocks(from, block)?;
        put(block, offset_of!(BlockHeader, references), &Le32::new(shared.references));
        if let Some(seed) = self.checksums() {
            xattr::set_checksum(seed, at, block);
        }
        Ok(true)
    }

    /// Copies the slots of deferred files into blocks of an inode table, whose first inode is `first`.
    pub(super) fn deferred_slots(
        &self,
        first: InodeNumber,
        at: Block,
        buf: &mut [u8],
    ) -> Result<()> {
        let (first, size) = (u64::from(first.0), u64::from(self.fs.geometry.inode_size));
        let slots = first..first + buf.len() as u64 / size;
        let deferred = &self.fs.inventory.deferred().numbers;
        if inside(slots.clone(), deferred).next().is_some() {
            self.old_blocks(at, buf)?;
            for other in outside(slots, deferred) {
                buf[fit((other.start - first) * size)..fit((other.end - first) * size)].fill(0);
            }
        }
        Ok(())
    }

    /// Fills a slot of the inode table with an old inode, and returns its fields.
    pub(super) fn old_slot(&self, old: &OldInode, same: Same, slot: &mut [u8]) -> Inode {
        let mut inode = old.fields();
        if same.fields {
            put(slot, 0, &*old.stored);
        } else {
            if BASE_SIZE + usize::from(inode.extra_size.get()) <= offset_of!(Inode, crtime) {
                (inode.crtime, inode.crtime_extra) = (inode.mtime, inode.mtime_extra);
            }
            inode.extra_size = EXTRA_SIZE.into();
        }
        inode
    }

    /// Gives a slot its checksum, unless the stored one holds. A blank reserved inode needs none.
    pub(super) fn seal_old_slot(
        &self,
        number: InodeNumber,
        (same, base_inode, old): (Same, &BaseInode, &OldInode),
        slot: &mut [u8],
    ) {
        let is_same =
            same.fields && slot.strip_prefix(&*old.stored).is_some_and(crate::util::is_zero);
        if is_same && self.fs.unchanged.seed && base_inode.number == number {
            return;
        }
        match self.checksums_of(number) {
            Some(seed) => inode::set_checksum(seed, slot),
            None if self.old().survey.superblock.features().has(crate::Feature::MetadataCsum) => {
                inode::put_checksum(slot, 0);
            }
            None => {}
        }
    }

    /// Cleans an inline directory, whose first entries are in `map` and the rest in `overflow`.
    pub(super) fn clean_inline_directory(&self, map: &mut [u8], overflow: &mut [u8]) {
        let parent = self.fs.inventory.new_number(InodeNumber(zero_extended::<Le32>(map).get()));
        put(map, 0, &Le32::new(parent.0));
        self.clean_entries(&mut map[dirent::INLINE_PARENT_SIZE..], 0);
        self.clean_entries(overflow, 0);
    }

    /// Cleans a block that has been copied from a directory.
    pub(super) fn clean_directory_block(
        &self,
        number: InodeNumber,
        old: &OldInode,
        logical: LogicalBlock,
        block: &mut [u8],
    ) {
        let (seed, size) = (self.checksums_of(number), self.fs.geometry.block_size);
        let first: Header = zero_extended(block);
        let kind = if logical.0 == 0 { NodeKind::Root } else { NodeKind::Interior };
        let Counts { limit, count } = zero_extended(&block[kind.offset()..]);
        let (limit, count) = (usize::from(limit.get()), usize::from(count.get()));
        let is_node = old.flags() & flag::INDEX != 0
            && (kind == NodeKind::Root
                || (first.inode == 0
                    && first.name_len == 0
                    && record_len(&first, block.len()) == block.len()))
            && limit == kind.limit(size, seed.is_some())
            && count <= limit;
        if !is_node {
            let room = block.len() - if seed.is_some() { dirent::TAIL_SIZE } else { 0 };
            self.clean_entries(&mut block[..room], old.flags());
            seed.into_iter().for_each(|seed| dirent::set_checksum(seed, block));
            return;
        }
        if kind == NodeKind::Root {
            // The second record covers the index too.
            [0, dirent::DOTS_SIZE / 2].into_iter().for_each(|at| self.renumber(&mut block[at..]));
        }
        // A root that was once a leaf still has names here.
        block[kind.offset()..][count * size_of::<Entry>()..limit * size_of::<Entry>()].fill(0);
        seed.into_iter().for_each(|seed| kind.set_checksum(seed, block, count));
    }

    fn renumber(&self, record: &mut [u8]) {
        let number = InodeNumber(zero_extended::<Le32>(record).get());
        put(record, 0, &Le32::new(self.fs.inventory.new_number(number).0));
    }

    /// Erases what lies between the entries, and gives each its inode's new number.
    fn clean_entries(&self, mut area: &mut [u8], flags: u32) {
        while area.len() >= size_of::<Header>() {
            let header: Header = zero_extended(area);
            let len = record_len(&header, area.len());
            let name = size_of::<Header>()..size_of::<Header>() + usize::from(header.name_len);
            if !(name.end..=area.len()).contains(&len) {
                return;
            }
            let record = area.split_off_mut(..len).expect("the length has been checked");
            if header.inode == 0 {
                record[offset_of!(Header, name_len)..].fill(0);
                continue;
            }
            self.renumber(record);
            let has_hashes = flags & HASHED_NAMES == HASHED_NAMES
                && !matches!(&record[name.clone()], b"." | b"..");
            let padded = name.end.next_multiple_of(4).min(len);
            record[name.end..padded].fill(0);
            record[(padded + if has_hashes { HASHES_SIZE } else { 0 }).min(len)..].fill(0);
        }
    }
}

/// A record that fills a block of 64 KiB may also be stored with a length of zero.
fn record_len(header: &Header, room: usize) -> usize {
    if header.len() == 0 && room > u16::MAX.into() { room } else { header.len() }
}
