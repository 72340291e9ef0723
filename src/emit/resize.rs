//! The resize inode. It owns the reserved descriptor blocks as the indirect blocks of a file whose
//! data blocks are their backups.

use super::Parts;
use super::file_map::put_pointer;
use crate::format::block_map::{DOUBLE_SLOT, Indirect};
use crate::format::inode::MAP_SIZE;
use crate::format::units::{Block, Group};

impl Parts<'_> {
    /// The inode's length, the bytes that it owns, and its map.
    pub(super) fn resize_inode(&self) -> (u64, u64, [u8; MAP_SIZE]) {
        let (geometry, mut map) = (&self.fs.geometry, [0; MAP_SIZE]);
        put_pointer(&mut map, DOUBLE_SLOT as u64, self.fs.placement.resize_block);
        let copies = 1 + geometry.backup_groups().count() as u64;
        let blocks = 1 + geometry.reserved_descriptor_blocks() * copies;
        let reach = Indirect::roots(geometry.block_size)[2].first;
        // e2fsck counts a whole cluster for each block.
        (reach.0 * geometry.block_size.bytes(), blocks * self.fs.settings.cluster_bytes(), map)
    }

    /// Each reserved block has the slot that it would have as a descriptor block, wrapping round.
    pub(super) fn resize_block(&self, block: &mut [u8]) {
        let head = self.fs.geometry.head(Group(0));
        for reserved in (head.reserved.start.0..head.reserved.end.0).map(Block) {
            let slot = (reserved - head.descriptors.start) % self.fs.geometry.block_size.pointers();
            put_pointer(block, slot, Some(reserved));
        }
    }

    pub(super) fn reserved_descriptors(&self, at: Block, block: &mut [u8]) {
        let geometry = &self.fs.geometry;
        for (slot, group) in (0..).zip(geometry.backup_groups()) {
            put_pointer(block, slot, Some(at + u64::from(group.0) * geometry.blocks_per_group));
        }
    }
}
