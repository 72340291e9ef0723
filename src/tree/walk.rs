//! Visits every name of a tree.

use super::{Node, NodeId, Tree};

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
        mut path: Vec<u8>,
        top: NodeId,
    ) -> impl Iterator<Item = Entry<'_>> {
        let first = Entry { path: path.clone(), id: top, node: self.node(top) };
        let mut open = vec![(path.strip_suffix(b"/").unwrap_or(&path).len(), self.children(top))];
        std::iter::once(first).chain(std::iter::from_fn(move || {
            loop {
                let (prefix, children) = open.last_mut()?;
                let Some((name, id)) = children.next() else {
                    open.pop();
                    continue;
                };
                path.truncate(*prefix);
                path.push(b'/');
                path.extend(name);
                open.push((path.len(), self.children(id)));
                return Some(Entry { path: path.clone(), id, node: self.node(id) });
            }
        }))
    }
}
