//! Extent trees and block maps.

use super::Parts;
use crate::Feature;
use crate::format::block_map::{DIRECT, Indirect};
use crate::format::extent::{self, ENTRY_SIZE, Header, Index, Leaf};
use crate::format::fanout::Node;
use crate::format::inode::MAP_SIZE;
use crate::format::units::{Block, InodeNumber, LogicalBlock};
use crate::format::{Le32, put};
use crate::num::fit;
use crate::plan::Filesystem;

/// The part of a file's map that stands in its inode.
pub fn root(fs: &Filesystem<'_>, number: InodeNumber) -> [u8; MAP_SIZE] {
    let (mut map, size) = ([0; MAP_SIZE], fs.geometry.block_size);
    if fs.settings.has(Feature::Extent) {
        let shape = fs.extent_tree(number);
        extent_node(fs, number, &shape.root(), &mut map);
    } else {
        let direct = (0..DIRECT).map(|block| Indirect { first: LogicalBlock(block), level: 0 });
        pointers(fs, number, direct.chain(Indirect::roots(size)), &mut map);
    }
    map
}

impl Parts<'_> {
    pub(super) fn map_block(&self, number: InodeNumber, place: usize, block: &mut [u8]) {
        let (fs, size) = (self.fs, self.fs.geometry.block_size);
        if self.has(Feature::Extent) {
            let shape = fs.extent_tree(number);
            extent_node(fs, number, &shape.node(place), block);
            if let Some(seed) = self.checksums_of(number) {
                extent::set_checksum(seed, block);
            }
        } else {
            let own = fs.inventory.demands[number.index()].indirect[place];
            pointers(fs, number, (0..size.pointers()).map(|slot| own.child(slot, size)), block);
        }
    }
}

fn extent_node(fs: &Filesystem<'_>, number: InodeNumber, node: &Node, buf: &mut [u8]) {
    let placed = fs.placement.of(number);
    let shape = fs.extent_tree(number);
    put(buf, 0, &Header::new(node.children.len(), buf.len() / ENTRY_SIZE - 1, node.depth));
    for (slot, child) in (1..).zip(node.children.clone()) {
        let first = &placed.extents[shape.first_item_of(node, child)];
        match node.depth {
            0 => put(buf, slot * ENTRY_SIZE, &Leaf::new(first)),
            _ => put(buf, slot * ENTRY_SIZE, &Index::new(first.logical, placed.map_blocks[child])),
        }
    }
}

/// Writes a pointer to each target that exists; the rest are holes.
fn pointers(
    fs: &Filesystem<'_>,
    number: InodeNumber,
    targets: impl Iterator<Item = Indirect>,
    buf: &mut [u8],
) {
    let placed = fs.placement.of(number);
    let indirect = &fs.inventory.demands[number.index()].indirect;
    for (slot, target) in (0..).zip(targets) {
        let block = if target.level == 0 {
            let at = placed.extents.partition_point(|extent| extent.logical_end() <= target.first);
            let extent = placed.extents.get(at).filter(|extent| extent.logical <= target.first);
            extent.map(|extent| extent.physical + (target.first - extent.logical))
        } else {
            indirect.binary_search(&target).ok().map(|place| placed.map_blocks[place])
        };
        put_pointer(buf, slot, block);
    }
}

pub fn put_pointer(buf: &mut [u8], slot: u64, block: Option<Block>) {
    let pointer = Le32::new(fit(block.unwrap_or_default().0));
    put(buf, fit::<usize, _>(slot) * size_of::<Le32>(), &pointer);
}
