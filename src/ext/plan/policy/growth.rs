//! How far a filesystem can grow while mounted, which decides its reserved GDT blocks.

use crate::ext::format::geometry::Geometry;
use crate::ext::format::units::Block;

const SMALL_IMAGE: u64 = 16 << 20;
const USUAL_TARGET: u64 = 2 << 40;

/// The size in bytes to reserve for when the options name none. An image under 16 MiB can grow
/// 1024-fold. A larger one can grow to 2 TiB, or to twice its size if that is more.
pub(crate) fn usual_target(geometry: &Geometry) -> u64 {
    let size = geometry.offset_of(Block(geometry.blocks));
    let target =
        if size < SMALL_IMAGE { size * 1024 } else { USUAL_TARGET.max(size.saturating_mul(2)) };
    // The resize inode is of no use beyond 2^32 blocks.
    target.min(geometry.offset_of(Block(u32::MAX.into())))
}

/// The most reserved GDT blocks that a filesystem gets without asking: an eighth of a group.
pub(crate) fn most_usual_reserve(geometry: &Geometry) -> u64 {
    geometry.blocks_per_group / 8
}

/// The most blocks of a group that the descriptor table and its reserve may fill. A filesystem
/// whose table is longer than this gets `meta_bg`.
pub(crate) fn most_descriptor_blocks(geometry: &Geometry) -> u64 {
    geometry.blocks_per_group * 3 / 4
}
