//! Decides which names of a listing go into a container layer over an earlier tree.

use super::listing::{Body, Index, LOST_AND_FOUND, Listing, Opened, TOP, data_ranges, from_root};
use crate::diag::cancel;
use crate::ext::format::acl;
use crate::ext::format::xattr::split_name;
use crate::ext::read::FileType;
use crate::source::PatternSet;
use crate::source::container::WHITEOUT;
use crate::tree::host_file::Reader;
use crate::tree::{ChangeCheck, Name};
use crate::util::{fit, merged};
use crate::volume::Stat;
use crate::{Kind, Node, NodeId, PathProblem, Result, Timestamp, Tree, Xattrs};
use rayon::prelude::*;
use std::collections::{BTreeMap, HashSet};

/// What a layer holds.
pub(crate) struct Changes {
    /// For each item of the listing, whether it is a member.
    pub is_member: Vec<bool>,
    /// For a directory, the names that it has lost, in order.
    pub removed: BTreeMap<Index, Vec<Name>>,
}

/// The earlier tree, and how a build may have altered it.
#[derive(Clone, Copy)]
pub(crate) struct Earlier<'a> {
    pub tree: &'a Tree,
    /// The time to which later ones may have been clamped.
    pub latest: Option<Timestamp>,
}

impl Changes {
    /// A layer with every name.
    pub(crate) fn everything(listing: &Listing<'_>) -> Result<Self> {
        Self { is_member: vec![true; listing.items.len()], removed: BTreeMap::new() }
            .checked(listing)
    }

    /// The layer that turns the earlier tree into the listing. What `exclude` matches stays as it was.
    pub(crate) fn since(
        listing: &Listing<'_>,
        old: Earlier<'_>,
        exclude: &PatternSet,
    ) -> Result<Self> {
        let (items, partners) = (&listing.items, partners(listing, old.tree));
        let compare = |scratch: &mut Scratch, index: Index| match partners[index] {
            // A file is compared under its first name.
            Some(_) if items[index].link_to.is_some() || !listing.indexes().contains(&index) => {
                Ok(true)
            }
            Some(id) => is_same(listing, index, old.tree.node(id), old.latest, scratch),
            None => Ok(false),
        };
        let compared: Vec<_> =
            (0..items.len()).into_par_iter().map_init(Scratch::default, compare).collect();
        let mut is_member =
            compared.into_iter().map(|same| Ok(!same?)).collect::<Result<Vec<_>>>()?;
        let mut check = ChangeCheck::default();
        for id in partners.iter().flatten() {
            if let Kind::File(content) = &old.tree.node(*id).kind {
                check.file(content, || !content.is_empty())?;
            }
        }

        // Most runtimes unpack each layer by itself, and cannot link to a file in another. So a file
        // that gains a name, or parts from the names that it had, is written with all its names.
        let firsts =
            || items.iter().enumerate().filter_map(|(index, it)| Some((index, it.link_to?)));
        for (index, first) in firsts() {
            is_member[first] |= partners[index] != partners[first];
        }
        let mut taken = HashSet::new();
        for (index, item) in items.iter().enumerate() {
            if !is_member[index] && item.link_to.is_none() {
                is_member[index] = !taken.insert(partners[index]);
            }
        }
        firsts().for_each(|(index, first)| is_member[index] = is_member[first]);

        let mut removed = BTreeMap::new();
        for index in listing.indexes() {
            let names =
                partners[index].map(|id| lost_names(listing, index, (old.tree, id), exclude));
            if let Some(names) = names.filter(|names| !names.is_empty()) {
                is_member[index] = true;
                removed.insert(index, names);
            }
        }
        // A directory that a layer only implies would lose its owner, mode and time.
        for index in (TOP + 1..items.len()).rev() {
            is_member[items[index].parent] |= is_member[index];
        }
        Self { is_member, removed }.checked(listing)
    }

    /// Refuses a name that a runtime would take for a whiteout.
    fn checked(self, listing: &Listing<'_>) -> Result<Self> {
        for index in (0..listing.items.len()).filter(|&index| self.is_member[index]) {
            let mut lost = self.removed.get(&index).into_iter().flatten();
            if listing.items[index].name.starts_with(WHITEOUT) {
                return Err(PathProblem::Whiteout.at(&listing.path(index)));
            } else if let Some(name) = lost.find(|name| name.starts_with(WHITEOUT)) {
                return Err(PathProblem::Whiteout.at(&path_in(listing, index, name)));
            }
        }
        Ok(self)
    }
}

/// For each item, the node that the tree has at its path. No symlink below the top is followed.
fn partners(listing: &Listing<'_>, tree: &Tree) -> Vec<Option<NodeId>> {
    let mut partners = vec![tree.directory_at(&listing.path(TOP))];
    for item in &listing.items[TOP + 1..] {
        partners.push(partners[item.parent].and_then(|parent| tree.child(parent, &item.name)));
    }
    partners
}

fn path_in(listing: &Listing<'_>, directory: Index, name: &[u8]) -> Vec<u8> {
    from_root(&[&listing.path(directory), name].join(&b'/'))
}

/// The entries of the node `id` that the item at `index` no longer has, if both are directories.
fn lost_names(
    listing: &Listing<'_>,
    index: Index,
    (tree, id): (&Tree, NodeId),
    exclude: &PatternSet,
) -> Vec<Name> {
    if listing.items[index].file_type != FileType::Directory {
        return Vec::new();
    }
    let mut own = listing.children(index).map(|child| &listing.items[child]).peekable();
    let is_lost = |&(name, &old): &(&Name, &NodeId)| {
        while own.next_if(|item| *item.name < **name).is_some() {}
        let node = tree.node(old);
        match own.peek().filter(|item| *item.name == **name) {
            // A layer cannot hold a socket, so only a whiteout takes away what was in its place.
            Some(item) => item.file_type == FileType::Socket && !matches!(node.kind, Kind::Socket),
            None if index == TOP && listing.lacks_lost_and_found && **name == *LOST_AND_FOUND => {
                !node.is_directory() || tree.children(old).len() > 0
            }
            None => {
                exclude.is_empty()
                    || !exclude.matches(&path_in(listing, index, name), || node.is_directory())
            }
        }
    };
    tree.shared_children(id).filter(is_lost).map(|(name, _)| name.clone()).collect()
}

/// What one thread keeps from file to file.
#[derive(Default)]
struct Scratch {
    reader: Reader,
    buffers: [Vec<u8>; 2],
}

/// Whether an item has the type, attributes and content of a node.
fn is_same(
    listing: &Listing<'_>,
    index: Index,
    node: &Node,
    latest: Option<Timestamp>,
    scratch: &mut Scratch,
) -> Result<bool> {
    /// Two of these stay in a core's cache between the reads and the comparison.
    const PIECE: u64 = 128 << 10;
    /// A longer file is compared on all threads.
    const LONG: usize = 32;
    cancel::check()?;
    let (new, old) = (listing.open(index)?, Opened::of_node(node));
    let facts = |it: &Stat| (it.file_type, it.uid, it.gid, it.device);
    let is_same_time = |old: Timestamp| match listing.has_nanoseconds(&new.inode) {
        true => new.inode.mtime == old,
        false => new.inode.mtime.seconds() == old.seconds(),
    };
    if facts(&new.inode) != facts(&old.inode)
        || (new.inode.mode != old.inode.mode && new.inode.file_type != FileType::Symlink)
        || !(is_same_time(old.inode.mtime)
            || latest.is_some_and(|latest| is_same_time(latest.min(old.inode.mtime))))
        || !in_archive(&new.xattrs).eq(in_archive(&old.xattrs))
    {
        return Ok(false);
    }
    let (file, content) = match (&new.body, &node.kind) {
        (Body::File(file), Kind::File(content)) if new.inode.size == content.len() => {
            (file, content)
        }
        (Body::File(_), _) => return Ok(false),
        (Body::Symlink(target), Kind::Symlink(old)) => return Ok(**target == **old),
        _ => return Ok(true),
    };
    let data = merged(data_ranges(file, content.len()).into_iter().chain(content.data_ranges()));
    let mut pieces = data.iter().flat_map(|range| {
        range.clone().step_by(fit(PIECE)).map(|start| (start, fit(PIECE.min(range.end - start))))
    });
    let mismatch = |Scratch { reader, buffers }: &mut Scratch, (offset, len): (u64, usize)| {
        let [new, old] = buffers.each_mut().map(|buffer| {
            buffer.resize(fit(PIECE), 0);
            &mut buffer[..len]
        });
        let read = listing.read_at((index, file), offset, new);
        match read.and_then(|()| content.read(reader, offset, old)) {
            Ok(()) => (new != old).then_some(Ok(false)),
            Err(error) => Some(Err(error)),
        }
    };
    let mut found = pieces.by_ref().take(LONG).find_map(|piece| mismatch(scratch, piece));
    while found.is_none() {
        let next = Vec::from_iter(pieces.by_ref().take(LONG * LONG));
        if next.is_empty() {
            break;
        }
        let compared = next.into_par_iter().with_min_len(LONG).map_init(Scratch::default, mismatch);
        found = compared.find_map_first(|found| found);
    }
    found.unwrap_or(Ok(true))
}

/// The extended attributes that an archive holds.
fn in_archive(xattrs: &Xattrs) -> impl Iterator<Item = (&[u8], &[u8])> {
    xattrs.iter().filter(|(name, value)| split_name(name).is_some() && !acl::is_empty(name, value))
}
