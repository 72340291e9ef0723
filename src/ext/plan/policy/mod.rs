//! The choices that decide an image's bytes where the format would allow others.
//!
//! Any other answer here would give a valid filesystem too, but a different one. Users rely on
//! getting the same bytes from the same input, so a change here also changes pinned digests.
//!
//! This file chooses the order of inodes and their blocks, the number of reserved GDT blocks, the
//! spare space and inodes, which extended attributes stay in the inode, and what an image holds only
//! so that a later repair by e2fsck goes well. [`first_fit`] chooses the blocks of a file, and
//! [`journal`] the lengths of the journal and the orphan file.
//!
//! The defaults of options are in [`settings`](super::settings), and the rule for the UUID is in
//! [`identity`](super::identity).

pub(crate) mod first_fit;
pub(crate) mod journal;

use super::settings::Settings;
use crate::ext::format::{Block, BlockSize, Geometry, InodeNumber, block_map};
use crate::util::fit;
use crate::{Free, Inodes};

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

const MIB: u64 = 1 << 20;
const USUAL_BYTES_PER_INODE: u64 = 16 << 10;

/// How much an image gets beyond what its content needs.
#[derive(Clone, Copy)]
pub(crate) struct Generosity {
    /// Whether the journal's length follows the size of the image, or only that of the content.
    pub journal_follows_size: bool,
    /// How many times the number of spare inodes is halved.
    inode_halvings: u32,
}

impl Generosity {
    pub(crate) const FULL: Self = Self { journal_follows_size: true, inode_halvings: 0 };
    pub(crate) const NONE: Self = Self { journal_follows_size: false, inode_halvings: 63 };

    /// What is tried for an exact size, in order: first the journal shrinks, then the spare inodes.
    pub(crate) fn descending() -> impl Iterator<Item = Self> {
        let middle = (0..8).map(|inode_halvings| Self { inode_halvings, ..Self::NONE });
        [Self::FULL].into_iter().chain(middle).chain([Self::NONE])
    }
}

/// How many inodes a geometry is to have.
#[derive(Clone, Copy, Debug)]
pub(crate) struct InodeCount {
    pub least: u64,
    /// The number that it gets if its groups have room for them.
    pub wanted: u64,
}

/// The free space that the image must have. With `Size::Auto` the default is a tenth of the
/// content, and at least 4 MiB.
pub(crate) fn free_space(settings: &Settings, content_bytes: u64) -> Option<Free> {
    settings.options.free.or(settings.options.size.free_space(content_bytes))
}

/// A size that is chosen by `Size::Auto` is a multiple of this many bytes.
pub(crate) fn auto_size_step(settings: &Settings) -> u64 {
    settings.cluster_bytes().max(MIB)
}

/// The number of inodes that the options ask for in an image of `size` bytes, if they ask.
pub(crate) fn asked_inodes(settings: &Settings, size: u64) -> Option<u64> {
    match settings.options.inodes {
        Inodes::Auto => None,
        Inodes::Count(count) => Some(count.into()),
        Inodes::BytesPer(bytes) => Some(size / bytes),
    }
}

/// The inodes for an image of `size` bytes that needs `needed` of them. Unless the options say
/// otherwise it gets one for every 16 KiB, and at least a tenth and 64 more than it needs.
///
/// `before` is the number of inodes and the size of a base image. If it has more inodes for its
/// size, so does this one.
pub(crate) fn inodes(
    settings: &Settings,
    size: u64,
    needed: u64,
    before: Option<(u32, u64)>,
    generosity: Generosity,
) -> InodeCount {
    if let Some(asked) = asked_inodes(settings, size) {
        return InodeCount { least: asked.max(needed), wanted: asked };
    }
    let bytes_per_inode =
        USUAL_BYTES_PER_INODE.max(settings.cluster_bytes()).max(4 * settings.inode_size() as u64);
    let least_spare = needed / 10 + 64;
    let as_before = before.map_or(0, |(inodes, bytes)| {
        let scaled = u128::from(inodes) * u128::from(size) / u128::from(bytes);
        u32::try_from(scaled).unwrap_or(u32::MAX).into()
    });
    let usual_spare =
        (size / bytes_per_inode).max(as_before).saturating_sub(needed).max(least_spare);
    InodeCount {
        least: needed + (least_spare >> generosity.inode_halvings),
        wanted: needed + (usual_spare >> generosity.inode_halvings),
    }
}

/// Given the sizes of the attributes, marks those that go in the inode so that the rest fit one
/// block. Returns `None` if no choice does that.
pub(crate) fn choose(sizes: &[usize], inode_room: usize, block_room: usize) -> Option<Vec<bool>> {
    let least = sizes.iter().sum::<usize>().saturating_sub(block_room);
    if least > inode_room {
        return None;
    }
    // Small attributes first: they are the labels that every access reads.
    let mut used = 0;
    let take = |&size: &usize| {
        let fits = used + size <= inode_room;
        used += if fits { size } else { 0 };
        fits
    };
    let chosen: Vec<bool> = sizes.iter().map(take).collect();
    if used >= least {
        return Some(chosen);
    }
    // Otherwise this is a subset-sum problem. For each total that some subset reaches, `last` holds
    // the last attribute of the first such subset.
    let mut last = vec![None; inode_room + 1];
    for (at, &size) in sizes.iter().enumerate() {
        for total in (size..=inode_room).rev() {
            if last[total].is_none() && (total == size || last[total - size].is_some()) {
                last[total] = Some(at);
            }
        }
    }
    let mut total = (least..=inode_room).find(|&total| last[total].is_some())?;
    let mut chosen = vec![false; sizes.len()];
    while let Some(at) = last[total] {
        chosen[at] = true;
        total -= sizes[at];
    }
    Some(chosen)
}

#[cfg(test)]
mod tests {
    use super::choose;

    #[test]
    fn a_tight_fit_is_found_where_small_first_fails() {
        assert_eq!(choose(&[20, 40, 48, 100], 88, 200), Some(vec![true, true, false, false]));
        assert_eq!(choose(&[20, 40, 48, 100], 88, 120), Some(vec![false, true, true, false]));
        assert_eq!(choose(&[20, 40, 48, 100], 87, 121), None);
    }
}
