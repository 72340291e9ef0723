//! Extent trees and block maps.

use super::PartWriter;
use crate::Feature;
use crate::ext::format::block_map::{DIRECT, Indirect};
use crate::ext::format::extent::{self, ENTRY_SIZE, Header, Index, Leaf};
use crate::ext::format::fanout::Node;
use crate::ext::format::inode::MAP_SIZE;
use crate::ext::format::units::{Block, InodeNumber, LogicalBlock};
use crate::ext::plan::Filesystem;
use crate::util::bytes::{Le32, put};
use crate::util::num::fit;

/// The `i_block` of an inode: the root of its extent tree, or its direct and indirect pointers.
pub(crate) fn root(fs: &Filesystem<'_>, number: InodeNumber) -> [u8; MAP_SIZE] {
    let (mut map, size) = ([0; MAP_SIZE], fs.geometry.block_size);
    if fs.settings.has(Feature::Extent) {
        let tree = fs.extent_tree(number);
        extent_node(fs, number, &tree.root(), &mut map);
    } else {
        let direct = (0..DIRECT).map(|block| Indirect { first: LogicalBlock(block), level: 0 });
        pointers(fs, number, direct.chain(Indirect::roots(size)), &mut map);
    }
    map
}

impl PartWriter<'_> {
    pub(super) fn map_block(&self, number: InodeNumber, index: usize, block: &mut [u8]) {
        let (fs, size) = (self.fs, self.fs.geometry.block_size);
        if self.has(Feature::Extent) {
            let tree = fs.extent_tree(number);
            extent_node(fs, number, &tree.node(index), block);
            if let Some(seed) = self.checksums_of(number) {
                extent::set_checksum(seed, block);
            }
        } else {
            let own = fs.inventory.demand(number).indirect()[index];
            pointers(fs, number, (0..size.pointers()).map(|slot| own.child(slot, size)), block);
        }
    }
}

fn extent_node(fs: &Filesystem<'_>, number: InodeNumber, node: &Node, buf: &mut [u8]) {
    let placed = fs.placed(number);
    let tree = fs.extent_tree(number);
    put(buf, 0, &Header::new(node.children.len(), buf.len() / ENTRY_SIZE - 1, node.depth));
    for (slot, child) in (1..).zip(node.children.clone()) {
        let first = &placed.extents[tree.first_item_of(node, child)];
        match node.depth {
            0 => put(buf, slot * ENTRY_SIZE, &Leaf::new(first)),
            _ => put(buf, slot * ENTRY_SIZE, &Index::new(first.logical, placed.map_blocks[child])),
        }
    }
}

/// Writes a block number for each of `targets`, or zero where the file has a hole.
fn pointers(
    fs: &Filesystem<'_>,
    number: InodeNumber,
    targets: impl Iterator<Item = Indirect>,
    buf: &mut [u8],
) {
    let placed = fs.placed(number);
    let indirect = fs.inventory.demand(number).indirect();
    for (slot, target) in (0..).zip(targets) {
        let block = if target.level == 0 {
            let at = placed.extents.partition_point(|extent| extent.logical_end() <= target.first);
            let extent = placed.extents.get(at).filter(|extent| extent.logical <= target.first);
            extent.map(|extent| extent.physical + (target.first - extent.logical))
        } else {
            indirect.binary_search(&target).ok().map(|index| placed.map_blocks[index])
        };
        put_pointer(buf, slot, block);
    }
}

pub(crate) fn put_pointer(buf: &mut [u8], slot: u64, block: Option<Block>) {
    let pointer = Le32::new(fit(block.unwrap_or_default().0));
    put(buf, fit::<usize, _>(slot) * size_of::<Le32>(), &pointer);
}
