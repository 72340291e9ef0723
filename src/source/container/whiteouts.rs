//! The members of a layer that stand for no file: whiteouts, and the bookkeeping of Docker's AUFS
//! driver, whose names start with `.wh..wh.`.

use crate::diag::warning::ArchiveConcern;
use crate::source::archive::{Assembly, Body, Context, Member, Members};
use crate::tree::NodeId;
use crate::{ArchiveProblem, Error, Result, Tree};

/// A member named `.wh.NAME` removes `NAME` from the layers below.
const WHITEOUT: &[u8] = b".wh.";
const AUFS_METADATA: &[u8] = b".wh..wh.";
/// A member with this name hides everything that the layers below have in its directory.
const OPAQUE: &[u8] = b".wh..wh..opq";
/// A directory in the root where AUFS keeps the files that have several names. A layer's other
/// members may be hard links to those files.
const AUFS_LINK_STORE: &[u8] = b".wh..wh.plnk";

/// Lays a layer over those below it.
pub(crate) fn apply(
    assembly: &mut Assembly,
    mut members: Members,
    context: &Context<'_>,
) -> Result<()> {
    apply_whiteouts(&mut assembly.tree, &mut members)?;
    assembly.add(members, context)?;
    if assembly.tree.child(NodeId::ROOT, AUFS_LINK_STORE).is_some() {
        assembly.tree.unlink(NodeId::ROOT, AUFS_LINK_STORE);
    }
    Ok(())
}

fn names(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."))
}

/// Splits a member's path into its directory and its last name.
fn split(path: &[u8]) -> (&[u8], &[u8]) {
    let path = &path[..path.iter().rposition(|&byte| byte != b'/').map_or(0, |last| last + 1)];
    path.split_at(path.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1))
}

/// Whether a member is a file in [`AUFS_LINK_STORE`]. It must stay until the layer's hard links
/// have been made.
fn is_stored(member: &Member) -> bool {
    let mut names = names(&member.path);
    names.next() == Some(AUFS_LINK_STORE)
        && names.next().is_some_and(|name| name != b"..")
        && names.next().is_none()
}

/// Removes the whiteouts from a layer's members, and removes what they hide from the tree. A
/// whiteout hides only what the lower layers have, wherever it stands in its own layer, so this
/// must run before the layer's other members are added.
fn apply_whiteouts(tree: &mut Tree, members: &mut Members) -> Result<()> {
    if members.list.iter().any(|member| matches!(member.body, Body::Same(_))) {
        return Err(ArchiveProblem::Unsupported("a layer in cpio format").into());
    }
    let marked = |member: &mut Member| {
        names(&member.path).any(|name| name.starts_with(WHITEOUT)) && !is_stored(member)
    };
    let whiteouts: Vec<_> = members.list.extract_if(.., marked).collect();

    // Where this layer replaces a symlink by a directory, remove the symlink first. Otherwise a
    // whiteout in that directory would act on the symlink's target.
    let mut directories: Vec<_> = members
        .list
        .iter()
        .filter(|member| member.is_directory())
        .map(|member| &member.path)
        .collect();
    directories.sort_by_key(|path| path.len());
    for path in directories {
        if tree.get(path).is_some_and(|node| !node.is_directory()) {
            tree.remove(path)?;
        }
    }

    for Member { path, .. } in &whiteouts {
        let (parent, name) = split(path);
        if let Some(marker) = names(parent).find(|name| name.starts_with(WHITEOUT)) {
            if !marker.starts_with(AUFS_METADATA) {
                members.warn_at(ArchiveConcern::InsideWhiteout, path);
            }
            continue;
        }
        let Some(directory) = tree.directory_at(parent) else { continue };
        match name.strip_prefix(WHITEOUT) {
            _ if name == OPAQUE => tree.empty(directory),
            Some(b"" | b"." | b"..") => {
                return Err(Error::from(ArchiveProblem::Damaged("its name")).inside(&**path));
            }
            Some(hidden) => tree.unlink(directory, hidden),
            None => {}
        }
    }
    Ok(())
}
