//! Shapes that a test fixture asks for in place of those the planner would choose.

use super::demand::Fill;
use crate::tree::NodeId;
use std::collections::HashMap;
use std::ops::Range;

/// Empty for an ordinary build.
pub type Shapes = HashMap<NodeId, Shape>;

/// Blocks of a file, in order, with what they hold.
pub type Runs = Vec<(Range<u64>, Fill)>;

#[derive(Clone, Debug, Default)]
pub struct Shape {
    /// A file's blocks, in place of those that the rule for holes gives.
    pub runs: Option<Runs>,
    /// Cuts a file's data into pieces with a free cluster after each. For each piece, in the order
    /// in which they are to lie on disk, its place in the file.
    pub pieces: Option<Box<[usize]>>,
    /// The least depth of a file's extent tree, or of a directory's index below its root.
    pub depth: Option<usize>,
    pub xattrs: Option<XattrPlace>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum XattrPlace {
    Inode,
    Block,
    OwnInode,
}
