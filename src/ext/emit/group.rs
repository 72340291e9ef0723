//! What describes the block groups: the superblock and its backups, descriptors, bitmaps, and the
//! resize inode that owns the reserved GDT blocks. Those are its indirect blocks, and their backups
//! in other groups are its data blocks.

use super::PartWriter;
use super::inode::{self, put_pointer};
use crate::ext::format::block_map::{DOUBLE_SLOT, Indirect};
use crate::ext::format::group::{self, Descriptor, DescriptorChecksum};
use crate::ext::format::inode::MAP_SIZE;
use crate::ext::format::{Block, Group, InodeNumber, superblock};
use crate::ext::plan::{Filesystem, Layout};
use crate::util::{Le16, Le32, fit, put, split32, split64};
use std::ops::Range;
use zerocopy::{FromZeros, IntoBytes};

/// Clears a range of bits. Each bitmap starts as all ones, because the bits past the end of its
/// group must be set.
fn clear(bitmap: &mut [u8], bits: Range<usize>) {
    let bytes = bits.start.div_ceil(8)..bits.end / 8;
    let mut clear_each =
        |bits: Range<usize>| bits.for_each(|bit| bitmap[bit / 8] &= !(1 << (bit % 8)));
    if bytes.is_empty() {
        return clear_each(bits);
    }
    clear_each(bits.start..bytes.start * 8);
    clear_each(bytes.end * 8..bits.end);
    bitmap[bytes].fill(0);
}

impl PartWriter<'_> {
    pub(super) fn block_bitmap(&self, group: Group, bitmap: &mut [u8]) {
        bitmap.fill(0xFF);
        let clusters = self.fs.geometry.clusters_of(group);
        for free in self.fs.placement.space.free_in(clusters.clone()) {
            clear(bitmap, fit(free.start - clusters.start)..fit(free.end - clusters.start));
        }
    }

    pub(super) fn inode_bitmap(&self, group: Group, bitmap: &mut [u8]) {
        bitmap.fill(0xFF);
        let (numbers, per_group) = (self.fs.inventory.used(), self.fs.geometry.inodes_per_group);
        numbers.free_among(group.0 * per_group, per_group).for_each(|free| clear(bitmap, free));
    }

    /// Writes the block that has this index in the table of group descriptors.
    pub(super) fn descriptors(&self, index: u64, block: &mut [u8]) {
        let geometry = &self.fs.geometry;
        let first = fit::<u32, _>(index) * geometry.descriptors_per_block();
        let checksum =
            DescriptorChecksum::new(self.fs.settings.features, self.layout.summary.uuid, self.seed);
        let slots = block.chunks_exact_mut(geometry.descriptor_size as usize);
        for (group, stored) in (first..geometry.group_count()).map(Group).zip(slots) {
            let descriptor = self.descriptor(group);
            put(stored, 0, &descriptor.as_bytes()[..stored.len().min(size_of::<Descriptor>())]);
            checksum.set(group, stored);
        }
    }

    fn descriptor(&self, group: Group) -> Descriptor {
        let (geometry, plan) = (&self.fs.geometry, &self.fs.groups[group.index()]);
        let wide = |value: u64| <[u32; 2]>::from(split64(value)).map(Le32::new);
        let narrow = |value: u32| <[u16; 2]>::from(split32(value)).map(Le16::new);
        let free_inodes = geometry.inodes_per_group - plan.used_inodes;
        let mut descriptor = Descriptor::new_zeroed();
        [descriptor.block_bitmap_lo, descriptor.block_bitmap_hi] = wide(plan.tables.block_bitmap.0);
        [descriptor.inode_bitmap_lo, descriptor.inode_bitmap_hi] = wide(plan.tables.inode_bitmap.0);
        [descriptor.inode_table_lo, descriptor.inode_table_hi] = wide(plan.tables.inode_table.0);
        [descriptor.free_clusters_lo, descriptor.free_clusters_hi] = narrow(plan.free_clusters);
        [descriptor.free_inodes_lo, descriptor.free_inodes_hi] = narrow(free_inodes);
        [descriptor.directories_lo, descriptor.directories_hi] = narrow(plan.directories);
        if self.fs.settings.features.has_group_checksums() {
            [descriptor.unused_inodes_lo, descriptor.unused_inodes_hi] =
                narrow(geometry.inodes_per_group - plan.initialised_inodes);
            let blocks = if plan.blocks_uninit { group::BLOCK_UNINIT } else { 0 };
            let inodes = if plan.inodes_uninit { group::INODE_UNINIT } else { 0 };
            let table =
                if self.fs.settings.options.lazy_inode_tables { 0 } else { group::TABLE_ZEROED };
            descriptor.flags = (blocks | inodes | table).into();
        }
        if let Some(seed) = self.checksums() {
            let checksum = |write: fn(&Self, Group, &mut [u8]), bits: u64| {
                let mut bitmap = vec![0; fit(bits / 8)];
                write(self, group, &mut bitmap);
                group::bitmap_checksum(seed, &bitmap, bits)
            };
            if plan.writes_block_bitmap() {
                [descriptor.block_bitmap_checksum_lo, descriptor.block_bitmap_checksum_hi] =
                    checksum(Self::block_bitmap, geometry.clusters_per_group());
            }
            if plan.writes_inode_bitmap() {
                [descriptor.inode_bitmap_checksum_lo, descriptor.inode_bitmap_checksum_hi] =
                    checksum(Self::inode_bitmap, geometry.inodes_per_group.into());
            }
        }
        descriptor
    }

    /// The inode's `i_size`, the bytes that `i_blocks` counts, and its `i_block`.
    pub(super) fn resize_inode(&self) -> (u64, u64, [u8; MAP_SIZE]) {
        let (geometry, mut map) = (&self.fs.geometry, [0; MAP_SIZE]);
        put_pointer(&mut map, DOUBLE_SLOT as u64, self.fs.placement.resize_block);
        let copies = 1 + geometry.backup_groups().count() as u64;
        let blocks = 1 + geometry.reserved_descriptor_blocks() * copies;
        let reach = Indirect::roots(geometry.block_size)[2].first;
        // e2fsck counts a whole cluster for each block.
        (reach.0 * geometry.block_size.bytes(), blocks * self.fs.settings.cluster_bytes(), map)
    }

    /// Writes the doubly indirect block. Each reserved GDT block is listed at its index in the
    /// descriptor table, modulo the number of pointers in a block.
    pub(super) fn resize_block(&self, block: &mut [u8]) {
        let head = self.fs.geometry.head(Group(0));
        for reserved in (head.reserved.start.0..head.reserved.end.0).map(Block) {
            let slot = (reserved - head.descriptors.start) % self.fs.geometry.block_size.pointers();
            put_pointer(block, slot, Some(reserved));
        }
    }

    /// Writes a reserved GDT block of group 0, as a list of its own backups.
    pub(super) fn reserved_descriptors(&self, physical: Block, block: &mut [u8]) {
        let geometry = &self.fs.geometry;
        for (slot, group) in (0..).zip(geometry.backup_groups()) {
            put_pointer(
                block,
                slot,
                Some(physical + u64::from(group.0) * geometry.blocks_per_group),
            );
        }
    }
}

pub(crate) fn write(layout: &Layout<'_>, group: Group, block: &mut [u8]) {
    let mut sb = (*layout.superblock).clone();
    // The superblock of an edit has the backup of a journal that stays in place already.
    let is_new = |fs: &&Filesystem<'_>| !fs.placement.in_place.has(InodeNumber::JOURNAL.index());
    if let Some(fs) =
        layout.filesystem.as_ref().filter(|fs| fs.settings.has_internal_journal()).filter(is_new)
    {
        let (lo, hi) = split64(layout.summary.journal_bytes);
        sb.journal_backup_type = superblock::JOURNAL_BACKUP_BLOCKS;
        sb.journal_block_map = inode::root(fs, InodeNumber::JOURNAL);
        (sb.journal_size_lo, sb.journal_size_hi) = (lo.into(), hi.into());
    }
    let mut offset = fit(superblock::OFFSET % layout.block_size.bytes());
    if group != Group(0) {
        sb.group_number = u16::try_from(group.0).unwrap_or(u16::MAX).into();
        // The kernel does not keep backups current, so one that is restored must force a check.
        sb.state = 0.into();
        offset = 0;
    } else if let Some(fs) = layout.filesystem.as_ref().filter(|_| offset > 0) {
        write_boot_sector(fs, block);
    }
    sb.set_checksum();
    put(block, offset, &sb);
}

pub(crate) fn write_boot_sector(fs: &Filesystem<'_>, block: &mut [u8]) {
    if let Some(bytes) = &fs.boot_sector {
        put(block, 0, &**bytes);
    }
}
