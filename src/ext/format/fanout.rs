//! The arithmetic that extent trees and htrees share: how many nodes a tree needs, and what each
//! holds. Sizing and writing both use it, so they cannot disagree.
//!
//! With 7 items, 2 entries in a block and 3 in the root, the blocks are numbered like this:
//!
//! ```text
//! depth 2                 root
//! depth 1        block 4        block 5
//! depth 0    block 0 block 1  block 2 block 3
//! items       0 1     2 3      4 5     6
//! ```

use std::ops::Range;

/// A tree over a row of items, filled from the left. The blocks below its root are numbered level
/// by level, lowest first.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Fanout {
    /// The number of extents, or of leaf blocks in a directory.
    pub items: usize,
    /// How many entries a node below the root holds.
    pub per_block: usize,
    /// How many entries the root holds.
    pub per_root: usize,
    least_depth: usize,
}

/// The root, or one of the blocks below it.
pub(crate) struct Node {
    /// 0 for a node that holds items.
    pub depth: usize,
    /// The items that it holds, or above depth 0 the numbers of its child blocks.
    pub children: Range<usize>,
    /// The first of all the items below this node.
    pub first_item: usize,
}

impl Fanout {
    pub(crate) fn new(items: usize, per_block: usize, per_root: usize) -> Self {
        Self { items, per_block, per_root, least_depth: 0 }
    }

    /// A tree of the same items that is `depth` deep, with as few entries in each block as that
    /// depth allows. A tree that is empty or already that deep is returned as it is.
    pub(crate) fn deepened(self, depth: usize) -> Self {
        if self.items == 0 || self.root().depth >= depth {
            return self;
        }
        let thinned =
            (2..=self.per_block).map(|per_block| Self { per_block, least_depth: depth, ..self });
        thinned.into_iter().find(|tree| tree.root().depth == depth).unwrap_or(self)
    }

    /// How many blocks there are besides the root.
    pub(crate) fn blocks(self) -> usize {
        let root = self.root();
        if root.depth == 0 { 0 } else { root.children.end }
    }

    pub(crate) fn root(self) -> Node {
        self.node(usize::MAX)
    }

    /// The block with this number, or the root if there is no such block.
    pub(crate) fn node(self, number: usize) -> Node {
        let (mut below, mut level_start, mut span, mut depth) = (0..self.items, 0, 1, 0);
        while below.len() > self.per_root || depth < self.least_depth {
            let level = level_start..level_start + below.len().div_ceil(self.per_block);
            span *= self.per_block;
            if level.contains(&number) {
                let index = number - level.start;
                let start = below.start + index * self.per_block;
                let children = start..below.end.min(start + self.per_block);
                return Node { depth, children, first_item: index * span };
            }
            (level_start, below, depth) = (level.end, level, depth + 1);
        }
        Node { depth, children: below, first_item: 0 }
    }

    /// The first item under one of a node's children.
    pub(crate) fn first_item_of(self, parent: &Node, child: usize) -> usize {
        if parent.depth == 0 { child } else { self.node(child).first_item }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn items_under(tree: Fanout, node: &Node) -> Vec<usize> {
        let items: Vec<_> = match node.depth {
            0 => node.children.clone().collect(),
            _ => node.children.clone().flat_map(|n| items_under(tree, &tree.node(n))).collect(),
        };
        assert_eq!(items.first().copied().unwrap_or(0), node.first_item);
        items
    }

    #[test]
    fn every_item_is_reached_once_at_every_depth() {
        for items in 0..600 {
            let tree = Fanout::new(items, 3, 2);
            let deep = Fanout::new(items, 9, 2).deepened(4);
            assert_eq!(items_under(deep, &deep.root()), Vec::from_iter(0..items));
            assert_eq!(items_under(tree, &tree.root()), Vec::from_iter(0..items));
        }
        assert_eq!(Fanout::new(486, 3, 2).root().depth, 5);
    }
}
