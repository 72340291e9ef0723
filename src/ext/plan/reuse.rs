//! What a new image reuses of its base: inode numbers, blocks and groups.

use super::settings::Settings;
use crate::ext::inode_kind::file_type;
use crate::ext::old::OldImage;
use crate::ext::survey::{BaseInode, BaseInodeId, Listed, Survey};
use crate::tree::NodeId;
use crate::{Kind, Node, Tree};
use rayon::prelude::*;
use std::collections::{HashMap, HashSet};

/// How much of a base is kept. Each scope includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Scope {
    /// The UUID, the hash seed and the other settings. The layout is that of a new image.
    Identity,
    /// The inode numbers, the length of the journal, and the blocks that new groups leave free.
    Files,
    /// The block groups, with their bitmaps and inode tables.
    Groups,
}

/// What the stages are told of a base. A new image has none.
#[derive(Clone, Copy)]
pub(crate) struct Reuse<'a> {
    pub survey: &'a Survey,
    pub matches: &'a Matches,
    pub scope: Scope,
    /// Higher inode numbers are not kept, because their groups will be gone.
    pub highest_inode: u32,
}

impl<'a> Reuse<'a> {
    /// The survey, if the scope reaches this far.
    pub(crate) fn within(reuse: Option<Self>, scope: Scope) -> Option<&'a Survey> {
        reuse.filter(|reuse| reuse.scope >= scope).map(|reuse| reuse.survey)
    }

    /// The survey, if files keep their blocks. For that a block number must mean the same as before.
    pub(crate) fn blocks(reuse: Option<Self>, settings: &Settings) -> Option<&'a Survey> {
        Self::within(reuse, Scope::Files).filter(|survey| {
            (survey.geometry.block_size, survey.geometry.cluster_blocks)
                == (settings.block_size, settings.cluster_blocks())
        })
    }
}

/// Which inode of the base each node of a tree takes over. No inode is taken twice.
pub(crate) struct Matches {
    pub by_node: Vec<Option<BaseInodeId>>,
    /// What stands in for a `lost+found` that the tree lacks.
    pub lost_found: Option<BaseInodeId>,
    /// The files whose holes and unwritten extents stay exactly as they are in the base. Finding
    /// them takes reading, so it is left to the caller.
    pub same_holes: HashSet<BaseInodeId>,
}

impl Matches {
    /// Matches by path. Where hard links were split or joined, several pairs compete, and one whose
    /// file looks unchanged wins.
    ///
    /// In an edit, a node that was read from an inode of the `old` image comes first, under any name.
    pub(crate) fn of(tree: &Tree, survey: &Survey, old: Option<&OldImage>) -> Self {
        let mut pairs = vec![(NodeId::ROOT, BaseInodeId::ROOT)];
        let mut level = 0..1;
        while !level.is_empty() {
            let below = pairs[level].par_iter().flat_map_iter(|&(dir, base_inode)| {
                paired(tree, dir, survey.inode(base_inode).names())
            });
            let below: Vec<_> = below.collect();
            level = pairs.len()..pairs.len() + below.len();
            pairs.extend(below);
        }
        let lost_found = (survey.inode(BaseInodeId::ROOT).names().iter())
            .rfind(|it| *it.name == *b"lost+found" && tree.child(NodeId::ROOT, &it.name).is_none())
            .map(|it| it.inode);
        let mut by_node = vec![None; tree.id_limit()];
        let mut is_taken = vec![false; survey.inodes.len()];
        if let Some(old) = old {
            for &(id, base_inode) in pairs.iter().filter(|(id, it)| old.inode(*it).id == Some(*id))
            {
                (by_node[id.index()], is_taken[base_inode.index()]) = (Some(base_inode), true);
            }
            let left = old.iter().filter(|(base_inode, ..)| !is_taken[base_inode.index()]);
            let left: HashMap<_, _> =
                left.filter_map(|(base_inode, _, it)| Some((it.id?, base_inode))).collect();
            let has_file = left.values().any(|&it| !old.inode(it).node.is_directory());
            let renamed = has_file.then(|| tree.nodes_from(&[NodeId::ROOT]));
            for id in renamed.into_iter().flatten() {
                let (node, Some(&base_inode)) = (tree.node(id), left.get(&id)) else { continue };
                if !node.is_directory() && node.kind.is_still(&old.inode(base_inode).node.kind) {
                    (by_node[id.index()], is_taken[base_inode.index()]) = (Some(base_inode), true);
                }
            }
        }
        for only_unchanged in [true, false] {
            for &(id, base_inode) in &pairs {
                if by_node[id.index()].is_none()
                    && !is_taken[base_inode.index()]
                    && (!only_unchanged || looks_unchanged(tree.node(id), survey.inode(base_inode)))
                {
                    (by_node[id.index()], is_taken[base_inode.index()]) = (Some(base_inode), true);
                }
            }
        }
        let lost_found = lost_found.filter(|base_inode| !is_taken[base_inode.index()]);
        Self { by_node, lost_found, same_holes: HashSet::new() }
    }

    /// Each node that has a match.
    pub(crate) fn par_iter(&self) -> impl ParallelIterator<Item = (NodeId, BaseInodeId)> {
        let matched = self.by_node.par_iter().enumerate();
        matched.filter_map(|(index, base_inode)| Some((NodeId::from_index(index), (*base_inode)?)))
    }
}

/// The node that `dir` has for each of the names of a directory of the base.
fn paired(
    tree: &Tree,
    dir: NodeId,
    names: &[Listed],
) -> impl Iterator<Item = (NodeId, BaseInodeId)> {
    let (mut in_order, mut seen) = (tree.children(dir).peekable(), foldhash::HashSet::default());
    names.iter().filter_map(move |listed| {
        // The names of a small directory are often stored in order, which saves a search.
        let next = in_order.next_if(|(name, _)| *name == &*listed.name).map(|(_, id)| id);
        let id = next.or_else(|| tree.child(dir, &listed.name))?;
        // A damaged directory may list a name twice.
        (!tree.node(id).is_directory() || seen.insert(id)).then_some((id, listed.inode))
    })
}

fn looks_unchanged(node: &Node, base_inode: &BaseInode) -> bool {
    file_type(&node.kind) == base_inode.file_type
        && match &node.kind {
            Kind::File(content) => {
                (content.len(), node.attributes.mtime.seconds())
                    == (base_inode.len, base_inode.mtime)
            }
            _ => true,
        }
}
