//! The resize inode, which owns the reserved GDT blocks. They are its indirect blocks, and their
//! backups in other groups are its data blocks.

use super::PartWriter;
use super::file_map::put_pointer;
use crate::ext::format::block_map::{DOUBLE_SLOT, Indirect};
use crate::ext::format::inode::MAP_SIZE;
use crate::ext::format::units::{Block, Group};

impl PartWriter<'_> {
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
