//! Finds the owners that a user namespace hides.

use crate::diag::warning::Warnings;
use crate::tree::{Cursor, NodeId};
use crate::{Node, SourceConcern, Tree};

/// Warnings for the entries, just read from the host, whose real owner or group the namespace hides.
pub(crate) fn unmapped_owners(tree: &Tree) -> Warnings {
    let mut warnings = Warnings::default();
    let [uid, gid] = crate::host::process::unmapped_ids();
    if uid.is_none() && gid.is_none() {
        return warnings;
    }
    let is_hidden =
        |node: &Node| Some(node.attributes.uid) == uid || Some(node.attributes.gid) == gid;
    let mut cursor = Cursor::new(tree, b"/".to_vec(), NodeId::ROOT);
    while let Some((path, id)) = cursor.advance() {
        if is_hidden(tree.node(id)) {
            warnings.note(SourceConcern::UnmappedOwner.into(), path);
        }
    }
    warnings
}
