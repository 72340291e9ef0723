//! The choices that decide an image's bytes where the format would allow others.
//!
//! Any other answer here would give a valid filesystem too, but a different one. Users rely on
//! getting the same bytes from the same input, so a change here also changes pinned digests.
//!
//! This file chooses the order in which inodes get their numbers and their blocks, the number of
//! reserved GDT blocks, and what an image holds only so that a later repair by e2fsck goes well.
//!
//! | Module | Chooses |
//! |---|---|
//! | [`first_fit`] | Which free blocks a file gets |
//! | [`journal`] | The lengths of the journal and the orphan file |
//! | [`spare`] | The free space and free inodes, and what gives way in a tight size |
//! | [`xattr_packing`] | Which extended attributes stay in the inode |
//!
//! The defaults of options are in [`settings`](super::settings), and the rule for the UUID is in
//! [`identity`](super::identity).

pub(crate) mod first_fit;
pub(crate) mod journal;
pub(crate) mod spare;
pub(crate) mod xattr_packing;

use crate::ext::format::{Block, BlockSize, Geometry, InodeNumber, block_map};
use crate::util::fit;

/// The order in which directories are visited: depth first, and by name.
///
/// A visit numbers all the entries of one directory. Blocks are given out in the order of inode
/// numbers, so files that are neighbours by name are neighbours on disk.
pub(crate) struct DirectoryOrder<T> {
    /// A stack of the directories that are still to be visited.
    pending: Vec<T>,
    /// The length of the stack when the current visit began.
    before_visit: usize,
}

impl<T> DirectoryOrder<T> {
    pub(crate) fn starting_at(root: T) -> Self {
        Self { pending: vec![root], before_visit: 0 }
    }

    /// Notes a subdirectory of the directory that is being visited. They must come in order of name.
    pub(crate) fn found(&mut self, directory: T) {
        self.pending.push(directory);
    }

    pub(crate) fn visit_next(&mut self) -> Option<T> {
        self.pending[self.before_visit..].reverse();
        let next = self.pending.pop();
        self.before_visit = self.pending.len();
        next
    }
}

/// The numbers for inodes that have none yet: the lowest that are not taken.
pub(crate) fn free_inode_numbers(
    is_taken: impl Fn(InodeNumber) -> bool,
) -> impl Iterator<Item = InodeNumber> {
    (InodeNumber::FIRST_ORDINARY.0..=u32::MAX).map(InodeNumber).filter(move |&n| !is_taken(n))
}

/// Something that needs blocks, once the groups have their bitmaps and inode tables.
#[derive(Clone, Copy)]
pub(crate) enum BlockUser {
    JournalAndOrphanFile,
    ResizeInode,
    Mmp,
    XattrBlocks,
    Directories,
    OtherInodes,
}

/// The journal chooses first, so that it gets one piece. Directories lie together near the inode
/// tables, so that a walk of the tree reads little else.
pub(crate) const BLOCK_ORDER: [BlockUser; 6] = [
    BlockUser::JournalAndOrphanFile,
    BlockUser::ResizeInode,
    BlockUser::Mmp,
    BlockUser::XattrBlocks,
    BlockUser::Directories,
    BlockUser::OtherInodes,
];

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
