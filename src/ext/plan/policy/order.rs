//! The order in which inodes get their numbers, and in which they get their blocks.

use crate::ext::format::units::InodeNumber;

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
