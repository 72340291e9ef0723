//! Checks an image's layers, reads them in parallel, and lays each over those below.
//!
//! The spool keeps files that a later layer replaces, which costs temporary space and no memory.

use super::{Digest, Hasher, Image, Layer, Store};
use crate::block::file::Slice;
use crate::diag::error::input::MAX_WINDOW;
use crate::diag::warning::ArchiveConcern;
use crate::source::archive::{self, Assembly, Body, Context, Ending, Input, Member, Members};
use crate::tree::{Name, NodeId};
use crate::util::{fit, lock};
use crate::{ArchiveProblem, Error, Result, Tree};
use rayon::prelude::*;
use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::io::Read;
use std::sync::{Arc, Mutex};

/// The most layers in an image. Docker itself allows 127.
const MAX_LAYERS: usize = 4096;

/// Reads all the layers of `image` into one tree.
pub(super) fn flatten(store: &Store, image: &Image, context: &Context<'_>) -> Result<Assembly> {
    let diff_ids = image.config.rootfs.diff_ids.as_deref().unwrap_or_default();
    if diff_ids.len() != image.layers.len() {
        return Err(ArchiveProblem::Damaged("the configuration's list of layers").into());
    } else if diff_ids.len() > MAX_LAYERS {
        return Err(ArchiveProblem::TooManyParts("layers", MAX_LAYERS).into());
    }
    // Layers that are read at once share the limit on decompression windows. One that needs more
    // than its share is read again afterwards, alone.
    let at_once = rayon::current_num_threads().min(diff_ids.len()).next_power_of_two();
    let share = MAX_WINDOW / fit::<u32, _>(at_once);
    // The largest start first, so that none is left to run alone at the end.
    let mut order: Vec<_> = (0..diff_ids.len()).collect();
    order
        .sort_by_cached_key(|&n| Reverse(store.open(&image.layers[n].name).map_or(0, |it| it.len)));
    let attempt = |n: usize| (n, read(store, &image.layers[n], &diff_ids[n], share, context));
    let attempts: BTreeMap<_, _> = order.into_iter().par_bridge().map(attempt).collect();

    let mut assembly = Assembly::default();
    for ((layer, diff_id), attempt) in image.layers.iter().zip(diff_ids).zip(attempts.into_values())
    {
        let members = match attempt {
            Err(error) if share < MAX_WINDOW && lacks_window(&error) => {
                read(store, layer, diff_id, MAX_WINDOW, context)
            }
            other => other,
        };
        let added = members.and_then(|members| apply(&mut assembly, members, context));
        added.map_err(|error| error.inside(format!("layer {}", layer.name)))?;
    }
    Ok(assembly)
}

/// Whether reading failed because decompression needed a larger window than it was allowed.
fn lacks_window(error: &Error) -> bool {
    match error {
        Error::Inside { cause, .. } => lacks_window(cause),
        _ => matches!(error, Error::Archive(ArchiveProblem::Window)),
    }
}

/// Reads the members of one layer. Checks the digest of the stored blob, and `diff_id`, which is
/// the digest of the decompressed archive.
fn read(
    store: &Store,
    layer: &Layer,
    diff_id: &Digest,
    window: u32,
    context: &Context<'_>,
) -> Result<Members> {
    let blob = store.open(&layer.name)?;
    let mut input = Input::in_place(blob.clone()).with_window(window);
    if !input.is_compressed()? {
        let other = Some(diff_id).filter(|id| layer.digest.as_ref() != Some(id));
        layer.digest.iter().chain(other).try_for_each(|digest| digest.check(&blob))?;
        return archive::members(input, Ending::Digested, context);
    }
    let hashes = Arc::new(Mutex::new(Hashes {
        archive: diff_id.hasher(),
        blob: layer.digest.as_ref().map(Digest::hasher).unwrap_or_default(),
        unhashed: blob.part(0, if layer.digest.is_some() { blob.len } else { 0 }),
        buffer: Vec::new(),
    }));
    let shared = hashes.clone();
    input.enter_compression(Some(Box::new(move |bytes| lock(&shared).update(bytes))))?;
    let members = archive::members(input, Ending::Digested, context);
    let hashes = lock(&hashes);
    // A wrong digest explains whatever else went wrong.
    if let Some(digest) = &layer.digest {
        digest.confirm(hashes.blob.clone().after(&hashes.unhashed)?)?;
    }
    let members = members?;
    diff_id.confirm(hashes.archive.clone()).map(|()| members)
}

/// The hashes of a compressed layer and of its archive, which are taken at once.
struct Hashes {
    archive: Hasher,
    blob: Hasher,
    /// The rest of the blob.
    unhashed: Slice,
    buffer: Vec<u8>,
}

impl Hashes {
    /// Hashes bytes of the archive, and as many of the blob.
    fn update(&mut self, bytes: &[u8]) {
        self.buffer.resize(fit(self.unhashed.len.min(bytes.len() as u64)), 0);
        // The read that finishes the blob tries again, and reports a failure.
        let len = self.unhashed.read(&mut self.buffer).unwrap_or(0);
        Hasher::update_both([(&mut self.archive, bytes), (&mut self.blob, &self.buffer[..len])]);
    }
}

/// A member named `.wh.NAME` removes `NAME` from the layers below.
pub(crate) const WHITEOUT: &[u8] = b".wh.";
const AUFS_METADATA: &[u8] = b".wh..wh.";
/// A member with this name hides everything that the layers below have in its directory.
const OPAQUE: &[u8] = b".wh..wh..opq";
/// A directory in the root where AUFS keeps the files that have several names. A layer's other
/// members may be hard links to those files.
const AUFS_LINK_STORE: &[u8] = b".wh..wh.plnk";

pub(crate) fn is_whiteout(name: &[u8]) -> bool {
    name.starts_with(WHITEOUT)
}

/// Lays a layer over those below it.
fn apply(assembly: &mut Assembly, mut members: Members, context: &Context<'_>) -> Result<()> {
    // The whole image is filtered afterwards.
    apply_whiteouts(&mut assembly.tree, &mut members, |_, _| false)?;
    assembly.add(members, context)?;
    assembly.tree.unlink(NodeId::ROOT, AUFS_LINK_STORE);
    Ok(())
}

/// Reads a layer that is a source by itself, and removes what it hides from `lower`. It returns the
/// layer's files, with the hard links into `lower` that [`Tree::overlay_linked`] takes.
pub(crate) fn read_over(
    lower: &mut Tree,
    input: Input,
    context: &Context<'_>,
) -> Result<(Tree, HashMap<NodeId, NodeId>)> {
    let name = input.name().to_owned();
    let is_excluded = |path: &[u8], is_directory: bool| {
        let (mut above, count) = (Vec::new(), names(path).count());
        names(path).enumerate().any(|(depth, name)| {
            above.extend(b"/".iter().chain(name));
            context.filter.excludes(&above, || is_directory || depth + 1 < count)
        })
    };
    let read = archive::members(input, Ending::Unknown, context).and_then(|mut members| {
        apply_whiteouts(lower, &mut members, is_excluded)?;
        let mut assembly = Assembly::default();
        assembly.add_over(lower, members, context)?;
        assembly.tree.unlink(NodeId::ROOT, AUFS_LINK_STORE);
        let links = std::mem::take(&mut assembly.lower_links);
        Ok((assembly.finish(&name, context)?, links))
    });
    read.map_err(|error| error.inside(crate::host::bytes_of(&name)))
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
/// must run before the layer's other members are added. `is_excluded` is given a path and whether
/// that is a directory, and says whether the layer must leave it alone.
fn apply_whiteouts(
    tree: &mut Tree,
    members: &mut Members,
    is_excluded: impl Fn(&[u8], bool) -> bool,
) -> Result<()> {
    if members.list.iter().any(|member| matches!(member.body, Body::Same(_))) {
        return Err(ArchiveProblem::Unsupported("a layer in cpio format").into());
    }
    let marked = |member: &mut Member| names(&member.path).any(is_whiteout) && !is_stored(member);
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
        if tree.get(path).is_some_and(|node| !node.is_directory()) && !is_excluded(path, true) {
            tree.remove(path)?;
        }
    }

    for Member { path, .. } in &whiteouts {
        let (parent, name) = split(path);
        if let Some(marker) = names(parent).find(|name| is_whiteout(name)) {
            if !marker.starts_with(AUFS_METADATA) {
                members.warn_at(ArchiveConcern::InsideWhiteout, path);
            }
            continue;
        }
        let Some(directory) = tree.directory_at(parent) else { continue };
        let hidden = match name.strip_prefix(WHITEOUT) {
            _ if name == OPAQUE => Vec::from_iter(tree.children(directory).map(|(name, _)| name)),
            Some(b"" | b"." | b"..") => {
                return Err(Error::from(ArchiveProblem::Damaged("its name")).inside(&**path));
            }
            hidden => Vec::from_iter(hidden),
        };
        let hidden = hidden.into_iter().filter_map(|name| match tree.entry(directory, name) {
            (name, Some(id))
                if !is_excluded(&[parent, name].concat(), tree.node(id).is_directory()) =>
            {
                Some(Name::from(name))
            }
            _ => None,
        });
        Vec::from_iter(hidden).iter().for_each(|name| tree.unlink(directory, name));
    }
    Ok(())
}
