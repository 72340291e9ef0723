//! Visits every name of a tree.

use super::{Name, Node, NodeId, Tree};
use std::collections::{HashSet, btree_map};

/// One name in a tree.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Entry<'tree> {
    /// The path, starting with `/`.
    pub path: Vec<u8>,
    /// The node's identity, which hard links share.
    pub id: NodeId,
    /// What the name leads to.
    pub node: &'tree Node,
}

impl Tree {
    /// Every name, the root first: each directory before its entries, and those sorted by name.
    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        self.entries_from(b"/".to_vec(), NodeId::ROOT)
    }

    /// The node `top`, whose path is `path`, and every name below it.
    pub(crate) fn entries_from(
        &self,
        path: Vec<u8>,
        top: NodeId,
    ) -> impl Iterator<Item = Entry<'_>> {
        let mut cursor = Cursor::new(self, path, top);
        std::iter::from_fn(move || {
            let (path, id) = cursor.advance()?;
            Some(Entry { path: path.into(), id, node: self.node(id) })
        })
    }

    /// The nodes `tops` and all below them. A directory is entered once, however many tops lead to it.
    pub(crate) fn nodes_from(&self, tops: &[NodeId]) -> Vec<NodeId> {
        let (mut nodes, mut entered) = (Vec::new(), HashSet::new());
        let mut pending = tops.to_vec();
        while let Some(id) = pending.pop() {
            if !self.node(id).is_directory() || entered.insert(id) {
                nodes.push(id);
                pending.extend(self.children_of(id).values());
            }
        }
        nodes
    }

    /// The nodes that were added since [`Tree::id_limit`] was `limit`.
    pub(crate) fn nodes_since(&self, limit: usize) -> impl Iterator<Item = &Node> {
        self.slots[limit..].iter().map(|slot| &slot.node)
    }

    /// A directory's entries, with names that can be kept without a copy.
    pub(crate) fn shared_children(&self, dir: NodeId) -> btree_map::Iter<'_, Name, NodeId> {
        self.children_of(dir).iter()
    }

    /// Removes each name that `unwanted` picks by its path, with all below it. The root stays.
    pub(crate) fn remove_where(&mut self, mut unwanted: impl FnMut(&[u8], &Node) -> bool) {
        let (mut path, mut picked) = (Vec::new(), Vec::new());
        let mut open = vec![(NodeId::ROOT, 0, self.shared_children(NodeId::ROOT))];
        while let Some((dir, prefix, children)) = open.last_mut() {
            let Some((name, &id)) = children.next() else {
                open.pop();
                continue;
            };
            path.truncate(*prefix);
            path.push(b'/');
            path.extend_from_slice(name);
            if unwanted(&path, self.node(id)) {
                picked.push((*dir, name.clone()));
            } else if self.node(id).is_directory() {
                open.push((id, path.len(), self.shared_children(id)));
            }
        }
        picked.into_iter().for_each(|(dir, name)| self.unlink(dir, &name));
    }
}

/// Steps through names in the order of [`Tree::entries`], and lends each path instead of copying it.
pub(crate) struct Cursor<'tree> {
    tree: &'tree Tree,
    path: Vec<u8>,
    /// The node that the walk starts from, until it has been returned.
    top: Option<NodeId>,
    /// For each directory on the way, the length of its path and the entries that are left.
    open: Vec<(usize, btree_map::Iter<'tree, Name, NodeId>)>,
}

impl<'tree> Cursor<'tree> {
    pub(crate) fn new(tree: &'tree Tree, path: Vec<u8>, top: NodeId) -> Self {
        let prefix = path.strip_suffix(b"/").unwrap_or(&path).len();
        Self { tree, path, top: Some(top), open: vec![(prefix, tree.children_of(top).iter())] }
    }

    pub(crate) fn advance(&mut self) -> Option<(&[u8], NodeId)> {
        if let Some(top) = self.top.take() {
            return Some((&self.path, top));
        }
        loop {
            let (prefix, children) = self.open.last_mut()?;
            let Some((name, &id)) = children.next() else {
                self.open.pop();
                continue;
            };
            self.path.truncate(*prefix);
            self.path.push(b'/');
            self.path.extend_from_slice(name);
            let below = self.tree.children_of(id);
            if !below.is_empty() {
                self.open.push((self.path.len(), below.iter()));
            }
            return Some((&self.path, id));
        }
    }
}
