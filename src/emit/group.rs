//! Group descriptors and bitmaps.

use super::Parts;
use crate::Feature;
use crate::format::group::{self, Descriptor};
use crate::format::units::Group;
use crate::format::{Le16, Le32, put};
use crate::num::{fit, split32, split64};
use std::ops::Range;
use zerocopy::{FromZeros, IntoBytes};

/// A bitmap starts as all ones: bits past the end of a group must be set.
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

impl Parts<'_> {
    pub(super) fn block_bitmap(&self, group: Group, bitmap: &mut [u8]) {
        bitmap.fill(0xFF);
        let clusters = self.fs.geometry.clusters_of(group);
        for free in self.fs.placement.space.free_in(clusters.clone()) {
            clear(bitmap, fit(free.start - clusters.start)..fit(free.end - clusters.start));
        }
    }

    pub(super) fn inode_bitmap(&self, group: Group, bitmap: &mut [u8]) {
        bitmap.fill(0xFF);
        let used = self.fs.groups[group.index()].used_inodes;
        clear(bitmap, used as usize..self.fs.geometry.inodes_per_group as usize);
    }

    /// Writes the block of descriptors with this place among them all.
    pub(super) fn descriptors(&self, place: u64, block: &mut [u8]) {
        let geometry = &self.fs.geometry;
        let first = fit::<u32, _>(place) * geometry.descriptors_per_block();
        let slots = block.chunks_exact_mut(geometry.descriptor_size as usize);
        for (group, stored) in (first..geometry.group_count()).map(Group).zip(slots) {
            let descriptor = self.descriptor(group);
            put(stored, 0, &descriptor.as_bytes()[..stored.len().min(size_of::<Descriptor>())]);
            let checksum = match self.checksums() {
                Some(seed) => group::checksum_crc32c(seed, group, stored),
                None if self.has(Feature::UninitBg) => {
                    group::checksum_crc16(self.layout.summary.uuid, group, stored)
                }
                None => 0,
            };
            put(stored, group::CHECKSUM_OFFSET, &Le16::new(checksum));
        }
    }

    fn descriptor(&self, group: Group) -> Descriptor {
        let (geometry, plan) = (&self.fs.geometry, &self.fs.groups[group.index()]);
        let wide = |value: u64| <[u32; 2]>::from(split64(value)).map(Le32::new);
        let narrow = |value: u32| <[u16; 2]>::from(split32(value)).map(Le16::new);
        let free_inodes = geometry.inodes_per_group - plan.used_inodes;
        let mut d = Descriptor::new_zeroed();
        [d.block_bitmap_lo, d.block_bitmap_hi] = wide(plan.tables.block_bitmap.0);
        [d.inode_bitmap_lo, d.inode_bitmap_hi] = wide(plan.tables.inode_bitmap.0);
        [d.inode_table_lo, d.inode_table_hi] = wide(plan.tables.inode_table.0);
        [d.free_clusters_lo, d.free_clusters_hi] = narrow(plan.free_clusters);
        [d.free_inodes_lo, d.free_inodes_hi] = narrow(free_inodes);
        [d.directories_lo, d.directories_hi] = narrow(plan.directories);
        if self.fs.settings.features.has_group_checksums() {
            [d.unused_inodes_lo, d.unused_inodes_hi] = narrow(free_inodes);
            let blocks = if plan.blocks_uninit { group::BLOCK_UNINIT } else { 0 };
            let inodes = if plan.inodes_uninit { group::INODE_UNINIT } else { 0 };
            let table =
                if self.fs.settings.options.lazy_inode_tables { 0 } else { group::TABLE_ZEROED };
            d.flags = (blocks | inodes | table).into();
        }
        if let Some(seed) = self.checksums() {
            let checksum = |write: fn(&Self, Group, &mut [u8]), bits: u64| {
                let mut bitmap = vec![0; fit(bits / 8)];
                write(self, group, &mut bitmap);
                narrow(seed.feed(&*bitmap).0)
            };
            if plan.writes_block_bitmap() {
                [d.block_bitmap_checksum_lo, d.block_bitmap_checksum_hi] =
                    checksum(Self::block_bitmap, geometry.clusters_per_group());
            }
            if plan.writes_inode_bitmap() {
                [d.inode_bitmap_checksum_lo, d.inode_bitmap_checksum_hi] =
                    checksum(Self::inode_bitmap, geometry.inodes_per_group.into());
            }
        }
        d
    }
}
