//! Limits what one rule file adds to a tree, since a short line can add a great deal.

use crate::diag::memory::{Memory, Work, entry_bytes};
use crate::{Attributes, NodeId, Result, SyntaxProblem, Tree};

/// The most entries that a file may add. A directory counts twice: it takes twice the memory.
const MAX_ENTRIES: usize = 1 << 21;
/// The most bytes that a file may add to the names and values of extended attributes.
const MAX_XATTR_BYTES: usize = 256 << 20;

/// Counts what the rules of one file have added to a tree so far.
pub(crate) struct Growth {
    /// The nodes below this index have been counted, or were there before the first rule.
    counted: usize,
    entries: usize,
    xattr_bytes: usize,
    memory: Memory,
}

impl Growth {
    /// `file_bytes` is the memory that the rule file itself takes while it is applied.
    pub(crate) fn new(tree: &Tree, file_bytes: u64) -> Self {
        let memory = Memory::new(Work::RuleFile);
        // If the file alone is too much, the first rule says so, with its line.
        memory.take(file_bytes).ok();
        Self { counted: tree.id_limit(), entries: 0, xattr_bytes: 0, memory }
    }

    /// Counts the nodes that are new since the last call, which a rule has made for `path`.
    pub(crate) fn count_entries(&mut self, tree: &Tree, path: &[u8]) -> Result<()> {
        // The new nodes have the last names of the path. Only the sum of their lengths matters.
        let mut names = path.rsplit(|&byte| byte == b'/').filter(|name| !name.is_empty());
        let mut bytes = 0;
        for node in tree.nodes_since(self.counted) {
            self.entries += 1 + usize::from(node.is_directory());
            bytes += entry_bytes(node.is_directory()) + names.next().map_or(0, <[u8]>::len) as u64;
        }
        self.counted = tree.id_limit();
        if self.entries > MAX_ENTRIES {
            return Err(SyntaxProblem::TooLarge.says(format!(
                "a rule file may add {MAX_ENTRIES} entries, where a directory counts twice, even \
                 one that a path implies; make fewer, or split the file"
            )));
        }
        self.memory.take(bytes)
    }

    /// Changes the attributes of a node, and counts the bytes that this adds.
    pub(crate) fn change(
        &mut self,
        tree: &mut Tree,
        id: NodeId,
        change: impl FnOnce(&mut Attributes),
    ) -> Result<()> {
        let size = |attributes: &Attributes| -> usize {
            attributes.xattrs.iter().map(|(name, value)| name.len() + value.len()).sum()
        };
        let attributes = tree.attributes_of(id);
        let before = size(attributes);
        change(attributes);
        self.memory.release(self.xattr_bytes as u64);
        self.xattr_bytes = (self.xattr_bytes + size(attributes)).saturating_sub(before);
        if self.xattr_bytes > MAX_XATTR_BYTES {
            return Err(SyntaxProblem::TooLarge.says(format!(
                "a rule file may add {} MiB of extended attributes; shorten them, or give them \
                 to fewer entries",
                MAX_XATTR_BYTES >> 20
            )));
        }
        self.memory.take(self.xattr_bytes as u64)
    }
}
