//! What a test fixture asks for in place of the planner's own choices.

use super::fill::Fill;
use crate::tree::NodeId;
use std::collections::HashMap;
use std::ops::Range;

/// The overrides of each node. An ordinary build has none.
pub(crate) type Overrides = HashMap<NodeId, Override>;

/// Blocks of a file, in order, with what they hold.
pub(crate) type Runs = Vec<(Range<u64>, Fill)>;

#[derive(Clone, Debug, Default)]
pub(crate) struct Override {
    /// The blocks that a file has. Otherwise they follow from the holes in its content.
    pub runs: Option<Runs>,
    /// Cuts a file's data into pieces, with a free cluster after each. It lists the pieces in the
    /// order in which they lie on disk, each by its index in the file.
    pub pieces: Option<Box<[usize]>>,
    /// The least depth of a file's extent tree, or the least number of htree levels below a
    /// directory's root.
    pub depth: Option<usize>,
    pub xattrs: Option<XattrLocation>,
    /// `i_generation`.
    pub generation: u32,
}

/// Where all the extended attributes of a node must go.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum XattrLocation {
    Inode,
    Block,
    OwnInode,
}
