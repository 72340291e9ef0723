//! Checks an image's layers, reads them in parallel, and lays each over those below.

use super::{Digest, Image, Layer, Store};
use crate::source::ArchiveProblem;
use crate::source::archive::{self, Assembly, Body, Context, Ending, Input, Member, Members};
use crate::{Error, Result, Tree};
use rayon::prelude::*;
use std::sync::{Arc, Mutex, PoisonError};

const WHITEOUT: &[u8] = b".wh.";
const OPAQUE: &[u8] = b".wh..wh..opq";

pub fn flatten(store: &Store, image: &Image, context: &Context<'_>) -> Result<Tree> {
    let diff_ids = image.config.rootfs.diff_ids.as_deref().unwrap_or_default();
    if diff_ids.len() != image.layers.len() {
        return Err(ArchiveProblem::Damaged("the configuration's list of layers").into());
    }
    let layers = image.layers.par_iter().zip(diff_ids).with_max_len(1);
    let read: Vec<_> =
        layers.map(|(layer, diff_id)| read(store, layer, diff_id, context)).collect();
    let mut assembly = Assembly::default();
    for (layer, members) in image.layers.iter().zip(read) {
        let added = members.and_then(|mut members| {
            white_out(&mut assembly.tree, &mut members.list)?;
            assembly.add(members)
        });
        added.map_err(|error| error.inside(format!("layer {}", layer.name)))?;
    }
    assembly.finish(context)
}

fn read(store: &Store, layer: &Layer, diff_id: &Digest, context: &Context<'_>) -> Result<Members> {
    let blob = store.open(&layer.name)?;
    layer.digest.iter().try_for_each(|digest| digest.check(&blob))?;
    let mut input = Input::in_place(blob.clone());
    if !input.is_compressed()? {
        if layer.digest.as_ref() != Some(diff_id) {
            diff_id.check(&blob)?;
        }
        return archive::members(input, Ending::Digested, context);
    }
    let hasher = Arc::new(Mutex::new(diff_id.hasher()));
    let shared = hasher.clone();
    let tap: archive::Tap =
        Box::new(move |bytes| shared.lock().unwrap_or_else(PoisonError::into_inner).update(bytes));
    let members = archive::members(input.decompressed(Some(tap))?, Ending::Digested, context)?;
    diff_id.confirm(hasher.lock().unwrap_or_else(PoisonError::into_inner).clone())?;
    Ok(members)
}

/// The folder and the name of a member.
fn split(path: &[u8]) -> (&[u8], &[u8]) {
    let path = &path[..path.iter().rposition(|&byte| byte != b'/').map_or(0, |last| last + 1)];
    path.split_at(path.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1))
}

/// Takes the whiteouts out of a layer, and what they hide out of the tree. They hide only what
/// lies below, wherever they stand in the layer, so this comes before the rest of it.
fn white_out(tree: &mut Tree, members: &mut Vec<Member>) -> Result<()> {
    if members.iter().any(|member| matches!(member.body, Body::Same(_))) {
        return Err(ArchiveProblem::Unsupported("a layer in cpio format").into());
    }
    let marked = |member: &mut Member| {
        member.path.split(|&byte| byte == b'/').any(|name| name.starts_with(WHITEOUT))
    };
    let whiteouts: Vec<_> = members.extract_if(.., marked).collect();

    // A marker in a directory that replaces a symlink must not reach where the symlink led.
    let is_directory =
        |member: &&Member| matches!(&member.body, Body::Node(node, _) if node.is_directory());
    let mut directories: Vec<_> =
        members.iter().filter(is_directory).map(|member| &member.path).collect();
    directories.sort_by_key(|path| path.len());
    for path in directories {
        if tree.get(path).is_some_and(|node| !node.is_directory()) {
            tree.remove(path)?;
        }
    }

    for Member { path, .. } in &whiteouts {
        let (folder, name) = split(path);
        let Some(directory) = tree.directory_at(folder) else { continue };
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
