//! The shape that extent trees and directory indexes share, for sizing and writing alike.

use std::ops::Range;

/// A tree over a row of items, filled from the left. The blocks below its root are numbered level
/// by level, lowest first.
#[derive(Clone, Copy, Debug)]
pub struct Fanout {
    pub items: usize,
    pub per_block: usize,
    pub per_root: usize,
}

pub struct Node {
    /// 0 for a node that holds items.
    pub depth: usize,
    /// The items that it holds, or above depth 0 the numbers of its child blocks.
    pub children: Range<usize>,
    pub first_item: usize,
}

impl Fanout {
    /// How many blocks there are besides the root.
    pub fn blocks(self) -> usize {
        let (mut entries, mut blocks) = (self.items, 0);
        while entries > self.per_root {
            entries = entries.div_ceil(self.per_block);
            blocks += entries;
        }
        blocks
    }

    pub fn root(self) -> Node {
        self.node(usize::MAX)
    }

    pub fn node(self, number: usize) -> Node {
        let (mut below, mut level_start, mut span, mut depth) = (0..self.items, 0, 1, 0);
        while below.len() > self.per_root {
            let level = level_start..level_start + below.len().div_ceil(self.per_block);
            span *= self.per_block;
            if level.contains(&number) {
                let place = number - level.start;
                let start = below.start + place * self.per_block;
                let children = start..below.end.min(start + self.per_block);
                return Node { depth, children, first_item: place * span };
            }
            (level_start, below, depth) = (level.end, level, depth + 1);
        }
        Node { depth, children: below, first_item: 0 }
    }

    /// The first item under one of a node's children.
    pub fn first_item_of(self, parent: &Node, child: usize) -> usize {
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
            let tree = Fanout { items, per_block: 3, per_root: 2 };
            assert_eq!(items_under(tree, &tree.root()), Vec::from_iter(0..items));
        }
        assert_eq!(Fanout { items: 486, per_block: 3, per_root: 2 }.root().depth, 5);
    }
}
