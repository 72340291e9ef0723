//! Finds the owners that a user namespace hides.
//!
//! Inside one, `stat` shows every user and group that is not mapped as the kernel's overflow id,
//! which is nobody's. Where that id is itself mapped, it may be the real owner, and nothing is said.

use crate::tree::{Cursor, NodeId};
use crate::warning::Warnings;
use crate::{Node, SourceConcern, Tree};
use std::fs::read_to_string;

/// The overflow id, if this process has no mapping for it. `class` is `uid` or `gid`.
fn unmapped_id(class: &str) -> Option<u32> {
    const USUAL_OVERFLOW_ID: u32 = 65_534;
    let map = read_to_string(format!("/proc/self/{class}_map")).ok()?;
    let configured = read_to_string(format!("/proc/sys/kernel/overflow{class}")).ok();
    let id = configured.and_then(|text| text.trim().parse().ok()).unwrap_or(USUAL_OVERFLOW_ID);
    (!maps(&map, id)).then_some(id)
}

/// Each line of a map has the first id inside the namespace, the first outside, and a count.
fn maps(map: &str, id: u32) -> bool {
    map.lines().any(|line| {
        let numbers: Vec<u64> = line.split_whitespace().flat_map(str::parse).collect();
        matches!(numbers[..], [first, _, count] if (first..first + count).contains(&id.into()))
    })
}

/// The entries of a tree, just read from the host, whose real owner or group is not known.
pub fn unmapped_owners(tree: &Tree) -> Warnings {
    let mut warnings = Warnings::default();
    let (uid, gid) = (unmapped_id("uid"), unmapped_id("gid"));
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
