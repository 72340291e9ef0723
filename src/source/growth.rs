//! Bounds what one rule file adds to a tree, since a short line can imply much.

use crate::{Attributes, Error, NodeId, Result, Tree};

/// The most entries that a file may add. A directory counts twice: it takes twice the memory.
const MAX_ENTRIES: usize = 1 << 21;
/// The most that it may add to the names and values of extended attributes.
const MAX_XATTR_BYTES: usize = 256 << 20;

pub struct Growth {
    /// The nodes below this index are counted, or were there before.
    counted: usize,
    entries: usize,
    xattr_bytes: usize,
}

impl Growth {
    pub fn new(tree: &Tree) -> Self {
        Self { counted: tree.id_limit(), entries: 0, xattr_bytes: 0 }
    }

    /// Counts the nodes that are new since the last call.
    pub fn count_entries(&mut self, tree: &Tree) -> Result<()> {
        let new = tree.nodes_since(self.counted);
        self.entries += new.map(|node| 1 + usize::from(node.is_directory())).sum::<usize>();
        self.counted = tree.id_limit();
        if self.entries > MAX_ENTRIES {
            return Err(Error::syntax(format!(
                "a rule file may add {MAX_ENTRIES} entries, where a directory counts twice, even \
                 one that a path implies; make fewer, or split the file"
            )));
        }
        Ok(())
    }

    /// Changes the attributes of a node, and counts the bytes that this adds.
    pub fn change(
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
        self.xattr_bytes = (self.xattr_bytes + size(attributes)).saturating_sub(before);
        if self.xattr_bytes > MAX_XATTR_BYTES {
            return Err(Error::syntax(format!(
                "a rule file may add {} MiB of extended attributes; shorten them, or give them \
                 to fewer entries",
                MAX_XATTR_BYTES >> 20
            )));
        }
        Ok(())
    }
}
