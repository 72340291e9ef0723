//! Where `resize2fs` ends a filesystem when it is told to fill the image.
//!
//! Many systems run it at first boot. If it arrives at fewer blocks than the filesystem has, it
//! shrinks the filesystem, or fails where that is mounted or full. So the planner ends a filesystem
//! where `resize2fs` would, and leaves it nothing to do.

use crate::ext::format::geometry::{Backups, Geometry};
use crate::ext::format::units::{BlockSize, Group};
use crate::util::num::fit;

/// `resize2fs` uses whole pages of its host. A fixed value makes the same image everywhere.
pub(crate) const PAGE_SIZE: u64 = 4096;
/// A last group must have this many blocks beyond its own metadata, or it is left off.
const WORTHWHILE: u64 = 50;
/// A group has a block bitmap and an inode bitmap.
const BITMAPS: u64 = 2;

/// `blocks`, rounded down to whole pages.
pub(crate) fn whole_pages(blocks: u64, block_size: BlockSize) -> u64 {
    blocks - blocks % block_size.blocks_for(PAGE_SIZE)
}

/// The blocks that `resize2fs` gives this filesystem in an image of `room` blocks.
pub(crate) fn resized(geometry: &Geometry, room: u64) -> u64 {
    let room = whole_pages(room, geometry.block_size);
    let room = room - room % geometry.cluster_blocks;
    let grown = Geometry { blocks: room.max(geometry.first_block.0 + 1), ..geometry.clone() };
    let inodes = u64::from(grown.inodes_per_group) * u64::from(grown.group_count());
    match shortfall(&grown) > 0 || inodes > u32::MAX.into() {
        true => grown.blocks_of(grown.last_group()).start.0,
        false => room,
    }
}

/// How many more blocks the last group needs for `resize2fs` to keep it. That program counts the
/// group's own bitmaps and inode table against it even with `flex_bg`, and a backup of every
/// descriptor block even with `meta_bg`.
pub(crate) fn shortfall(geometry: &Geometry) -> u64 {
    let last = geometry.last_group();
    let blocks = geometry.blocks_of(last);
    let len = blocks.end - blocks.start;
    if last == Group(0) || len == geometry.blocks_per_group {
        return 0;
    }
    let has_backup = match geometry.backups {
        // `resize2fs` moves the second backup to whichever group is last.
        Backups::Listed(groups) => groups[fit::<usize, _>(last.0.min(2) - 1)] != Group(0),
        Backups::Every | Backups::Sparse => geometry.has_superblock(last),
    };
    let backup = 1 + geometry.descriptor_blocks() + geometry.reserved_descriptor_blocks();
    let metadata = BITMAPS + geometry.inode_table_blocks() + if has_backup { backup } else { 0 };
    (metadata + WORTHWHILE).saturating_sub(len)
}

/// The length in blocks of the shortest inode table that makes `resize2fs` drop a last group of
/// `len` blocks.
pub(crate) fn table_that_outweighs(len: u64) -> u64 {
    (len + 1).saturating_sub(BITMAPS + WORTHWHILE)
}
