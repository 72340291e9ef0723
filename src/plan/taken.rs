//! The inode numbers and blocks that paths have before the planner starts.

use crate::Error;
use crate::format::units::{Block, InodeNumber};
use crate::text::Escaped;
use std::collections::BTreeMap;
use std::ops::Range;

/// Which inode numbers and blocks are already taken, and by which path. For a new image that is
/// nothing. Filled from an older image, it makes files keep their inodes and blocks.
///
/// This is no part of the stable interface. It is public so that tests can give such images to
/// e2fsck and a kernel.
#[derive(Clone, Debug, Default)]
pub struct Taken {
    pub(super) by_path: BTreeMap<Vec<u8>, Holding>,
}

/// What one path has taken.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Holding {
    pub number: Option<InodeNumber>,
    /// The blocks of its data, in the order of the file.
    pub data: Vec<Range<Block>>,
    /// The blocks of its extent tree, or its indirect blocks.
    pub map: Vec<Block>,
}

impl Taken {
    /// Gives a path this inode number. Numbers that nothing takes or needs stay free.
    pub fn pin_inode(&mut self, path: impl AsRef<[u8]>, number: u32) {
        self.holding(path.as_ref()).number = Some(InodeNumber(number));
    }

    /// Keeps a path's data in these runs of blocks, given in the order of the file, and its extent
    /// tree or indirect blocks in `map`. A file that needs more gets the rest as a new file would,
    /// and what it does not need is free.
    pub fn pin_blocks(&mut self, path: impl AsRef<[u8]>, data: &[Range<u64>], map: &[u64]) {
        let holding = self.holding(path.as_ref());
        let runs = data.iter().filter(|run| !run.is_empty());
        holding.data = runs.map(|run| Block(run.start)..Block(run.end)).collect();
        holding.map = map.iter().copied().map(Block).collect();
    }

    fn holding(&mut self, path: &[u8]) -> &mut Holding {
        self.by_path.entry(path.into()).or_default()
    }
}

/// Why a path cannot keep what it has taken.
#[derive(Debug, thiserror::Error)]
pub(super) enum Conflict {
    #[error("it is not in the tree")]
    NotInTree,
    #[error("it is a hard link of {}, which has taken something else", Escaped(.0))]
    OtherName(Vec<u8>),
    #[error("the root directory is always inode 2, and the other inodes below 11 are reserved")]
    ReservedInode,
    #[error("{} has taken inode {} too", Escaped(.0), .1.0)]
    SharedInode(Vec<u8>, InodeNumber),
    #[error("{} has taken block {} too", Escaped(.0), .1.0)]
    SharedBlock(Vec<u8>, Block),
    #[error("block {} is kept for a superblock or group descriptors", .0.0)]
    GroupHead(Block),
}

impl Conflict {
    pub fn at(self, path: &[u8]) -> Error {
        Error::syntax(format!("{}: cannot keep its inode and blocks: {self}", Escaped(path)))
    }
}
