//! Names and paths in a tree: following one path as the kernel would inside a `chroot`, and
//! visiting them all.

use super::{Kind, Node, NodeId, Tree};
use crate::diag::error::MAX_SYMLINKS;
use crate::{MAX_DEPTH, PathProblem, Result};
use std::borrow::Borrow;
use std::cmp::Ordering;
use std::collections::{HashSet, btree_map};
use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::sync::Arc;

const MOST_INLINE: usize = 22;

/// Bytes that are cheap to clone. Most names are short enough to need no allocation.
#[derive(Clone)]
pub(crate) enum Name {
    Inline(u8, [u8; MOST_INLINE]),
    Shared(Arc<[u8]>),
}

impl Name {
    /// # Panics
    /// It must have 22 bytes at most.
    #[expect(clippy::cast_possible_truncation, reason = "a longer name panics before")]
    pub(crate) const fn short(name: &[u8]) -> Self {
        let mut bytes = [0; MOST_INLINE];
        bytes.split_at_mut(name.len()).0.copy_from_slice(name);
        Self::Inline(name.len() as u8, bytes)
    }
}

impl From<&[u8]> for Name {
    fn from(name: &[u8]) -> Self {
        if name.len() <= MOST_INLINE { Self::short(name) } else { Self::Shared(name.into()) }
    }
}

impl Default for Name {
    fn default() -> Self {
        Self::short(b"")
    }
}

impl Deref for Name {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Inline(len, bytes) => &bytes[..usize::from(*len)],
            Self::Shared(bytes) => bytes,
        }
    }
}

impl Borrow<[u8]> for Name {
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl PartialEq for Name {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Name {}

impl PartialOrd for Name {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Name {
    fn cmp(&self, other: &Self) -> Ordering {
        (**self).cmp(other)
    }
}

impl Hash for Name {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

impl std::fmt::Debug for Name {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "\"{}\"", self.escape_ascii())
    }
}

/// Which symlinks of a path are followed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Follow {
    Parents,
    All,
}

/// Where a path leads.
pub(crate) struct Place {
    /// The deepest directory on the path that exists, not counting the path's last name.
    pub dir: NodeId,
    /// The rest of the path from `dir`: no name for the root, and one if the parent exists.
    pub names: Vec<Name>,
    /// The node at the path, if there is one.
    pub node: Option<NodeId>,
    /// How many names lead from the root to the place.
    pub(super) depth: usize,
    /// The path without symlinks. Only the tree of an edit needs it, and it is empty in any other.
    pub(super) real_path: Vec<u8>,
}

impl Place {
    /// The path without symlinks, and without its last `names` names.
    pub(super) fn path_without(&self, names: usize) -> &[u8] {
        let last = &self.names[self.names.len() - names..];
        &self.real_path
            [..self.real_path.len() - last.iter().map(|name| name.len() + 1).sum::<usize>()]
    }
}

/// Where a path of a tree is, once that tree is mounted at `mount`, which ends in no slash.
pub(crate) fn mounted_at(mount: &[u8], path: &[u8]) -> Vec<u8> {
    if path == b"/" && !mount.is_empty() { mount.into() } else { [mount, path].concat() }
}

fn components(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."))
}

impl Tree {
    /// The directory that `path` leads to, through a symlink at its end too.
    pub(crate) fn directory_at(&self, path: &[u8]) -> Option<NodeId> {
        self.locate(path, Follow::All).ok()?.node.filter(|&id| self.node(id).is_directory())
    }

    /// A name as `dir` spells it, and the node that it leads to, if any.
    pub(crate) fn entry<'a>(&'a self, dir: NodeId, name: &'a [u8]) -> (&'a [u8], Option<NodeId>) {
        let found =
            self.child(dir, name).map(|id| (name, id)).or_else(|| self.respelled(dir, name));
        found.map_or((name, None), |(name, id)| (name, Some(id)))
    }

    /// Resolves a path, which need not exist.
    pub(crate) fn locate(&self, path: &[u8], follow: Follow) -> Result<Place> {
        if path.contains(&0) {
            return Err(PathProblem::ZeroByte.at(path));
        }
        let mut ahead: Vec<&[u8]> = components(path).rev().collect();
        let mut trail: Vec<(&[u8], Option<NodeId>)> = Vec::new();
        let here =
            |trail: &[(&[u8], Option<NodeId>)]| trail.last().map_or(Some(NodeId::ROOT), |s| s.1);
        let mut symlinks = 0;
        while let Some(name) = ahead.pop() {
            if name == b".." {
                trail.pop();
                continue;
            }
            let (name, found) = here(&trail).map_or((name, None), |dir| self.entry(dir, name));
            match found.map(|id| &self.node(id).kind) {
                Some(Kind::Symlink(target)) if !ahead.is_empty() || follow == Follow::All => {
                    symlinks += 1;
                    if symlinks > MAX_SYMLINKS {
                        return Err(PathProblem::SymlinkLoop.at(path));
                    }
                    if target.starts_with(b"/") {
                        trail.clear();
                    }
                    ahead.extend(components(target).rev());
                }
                Some(kind) if !ahead.is_empty() && !matches!(kind, Kind::Directory) => {
                    return Err(PathProblem::NotADirectory(name.to_vec()).at(path));
                }
                _ if trail.len() == MAX_DEPTH => return Err(PathProblem::TooDeep.at(path)),
                _ => trail.push((name, found)),
            }
        }
        let parents = &trail[..trail.len().saturating_sub(1)];
        let known = parents.iter().take_while(|(_, id)| id.is_some()).count();
        Ok(Place {
            dir: here(&trail[..known]).unwrap_or(NodeId::ROOT),
            names: trail[known..].iter().map(|&(name, _)| name.into()).collect(),
            node: here(&trail),
            depth: trail.len(),
            real_path: match self.inheritance {
                Some(_) => {
                    trail.iter().flat_map(|(name, _)| b"/".iter().chain(*name)).copied().collect()
                }
                None => Vec::new(),
            },
        })
    }

    /// Every name, the root first: each directory before its entries, and those sorted by name.
    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        self.entries_from(b"/".to_vec(), NodeId::ROOT)
    }

    /// The node `top`, whose path is `path`, and every name below it.
    fn entries_from(&self, path: Vec<u8>, top: NodeId) -> impl Iterator<Item = Entry<'_>> {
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
        (limit..self.id_limit()).map(|index| self.node(NodeId::from_index(index)))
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
