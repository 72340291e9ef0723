//! What an image holds only so that a later repair by e2fsck goes well.

use crate::ext::format::block_map;
use crate::ext::format::units::BlockSize;
use crate::util::num::fit;

/// The blocks that `lost+found` has even when it is empty. e2fsck fills it at a time when it cannot
/// trust the bitmaps to allocate more. It gets 16 KiB, but never needs an indirect block.
pub(crate) fn lost_found_blocks(block_size: BlockSize) -> usize {
    const BYTES: usize = 16 << 10;
    BYTES.div_ceil(block_size.len()).min(fit(block_map::DIRECT))
}

/// Whether bitmaps are written even for groups that are marked uninitialised.
///
/// e2fsck distrusts those marks in a backup descriptor, and reads every bitmap. With few groups it
/// costs little to write them all, and then a check from a backup finds nothing to repair.
pub(crate) fn writes_every_bitmap(groups: u32) -> bool {
    groups <= 256
}
