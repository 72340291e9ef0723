//! Recognises sources that can be read as they were given, and are probably not what was meant.

use super::Source;
use super::container::is_whiteout;
use crate::diag::warning::Warnings;
use crate::tree::{Cursor, NodeId};
use crate::util::fit;
use crate::{Kind, Node, SourceConcern, Tree, Warning};
use std::ffi::OsString;

/// A warning, if `source` was read as plain files and turned out to be a saved container image.
pub(crate) fn unopened_image(source: &Source, tree: &Tree) -> Option<Warning> {
    let is_oci = tree.get("oci-layout").is_some() && tree.get("index.json").is_some();
    let prefix = match source {
        Source::Archive(_) | Source::Stdin if lists_docker_layers(tree) => "docker-archive:",
        Source::Archive(_) | Source::Stdin if is_oci => "oci-archive:",
        Source::Directory(_) if is_oci => "oci:",
        _ => return None,
    };
    let mut opened = OsString::from(prefix);
    opened.push(source.path());
    Some(Warning::new(SourceConcern::UnopenedImage(opened.into())))
}

/// Warnings for the names in an archive that would be whiteouts in a container layer.
pub(crate) fn whiteouts(tree: &Tree) -> Warnings {
    let mut warnings = Warnings::default();
    if tree.all_names().any(is_whiteout) {
        let mut cursor = Cursor::new(tree, b"/".to_vec(), NodeId::ROOT);
        while let Some((path, _)) = cursor.advance() {
            if path.rsplit(|&byte| byte == b'/').next().is_some_and(is_whiteout) {
                warnings.note(SourceConcern::Whiteout.into(), path);
            }
        }
    }
    warnings
}

/// Whether the tree has the `manifest.json` of `docker save`, and not just a file of that name.
fn lists_docker_layers(tree: &Tree) -> bool {
    const MAX_BYTES: u64 = 1 << 20;
    let Some(Kind::File(content)) = tree.get("manifest.json").map(|node| &node.kind) else {
        return false;
    };
    let mut text = vec![0; fit(content.len().min(MAX_BYTES))];
    content.read_at(0, &mut text).is_ok()
        && serde_json::from_slice::<serde_json::Value>(&text)
            .is_ok_and(|images| images[0]["Layers"].is_array())
}

/// Warnings for the directories of `lower` that would get another owner if `upper` were laid over
/// it.
pub(crate) fn changed_owners(lower: &Tree, upper: &Tree) -> Warnings {
    let mut warnings = Warnings::default();
    if lower.is_untouched() {
        return warnings;
    }
    let owner = |node: &crate::Node| (node.attributes.uid, node.attributes.gid);
    let mut cursor = Cursor::new(upper, b"/".to_vec(), NodeId::ROOT);
    while let Some((path, id)) = cursor.advance() {
        let new = upper.node(id);
        if new.is_directory()
            && lower.get(path).is_some_and(|old| old.is_directory() && owner(old) != owner(new))
        {
            warnings.note(SourceConcern::ChangedOwner.into(), path);
        }
    }
    warnings
}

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
