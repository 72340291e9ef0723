//! Finds the inodes of an edit that stay wholly where they are, and so keep their extent trees or
//! block maps as they are stored. They come before all other claims.

use crate::ext::format::inode::FileType;
use crate::ext::format::{Block, Cluster, Extent, InodeNumber};
use crate::ext::old::{OldImage, numbers};
use crate::ext::plan::inventory::{Inventory, Role, Row};
use crate::util::{inside, merged, outside};
use rayon::slice::ParallelSliceMut;
use std::ops::Range;

/// A new image has none.
#[derive(Debug, Default)]
pub(crate) struct InPlace {
    rows: Vec<bool>,
    /// Whether [`OldImage::foreign_blocks`] stay too.
    pub has_foreign_blocks: bool,
    /// Whether the blocks of [`OldImage::deferred`] do.
    pub has_deferred_files: bool,
}

struct Held {
    blocks: Range<u64>,
    row: Row,
    /// With `shared_blocks`, the data of regular files may lie in the same blocks.
    may_share: bool,
}

impl InPlace {
    pub(crate) fn has(&self, row: Row) -> bool {
        self.rows.get(row) == Some(&true)
    }

    /// Takes their clusters out of `space`.
    pub(crate) fn take(inventory: &Inventory<'_>, space: &mut Vec<Range<Cluster>>) -> Self {
        let Some(old) = inventory.old.filter(|_| inventory.keeps_maps) else {
            return Self::default();
        };
        let per_cluster = old.survey.geometry.cluster_blocks;
        let clusters =
            |blocks: &Range<u64>| blocks.start / per_cluster..blocks.end.div_ceil(per_cluster);
        let free = merged(space.iter().map(|range| range.start.0..range.end.0));
        let is_free =
            |blocks: &Range<u64>| inside(clusters(blocks), &free).next() == Some(clusters(blocks));

        let mut rows =
            Vec::from_iter((0..inventory.roles.len()).map(|row| inventory.same(row).body));
        let mut held = held(inventory, old);
        held.iter().filter(|it| !is_free(&it.blocks)).for_each(|it| rows[it.row] = false);
        // In a damaged image two inodes may own one block. The later one is then moved.
        let mut furthest = None::<&Held>;
        for next in &held {
            let collides = furthest.is_some_and(|it| {
                let overlaps = next.blocks.start < it.blocks.end;
                let meets =
                    it.row != next.row && clusters(&next.blocks).start < clusters(&it.blocks).end;
                (overlaps || meets) && !(it.may_share && next.may_share)
            });
            if collides {
                rows[next.row] = false;
            } else if rows[next.row] && furthest.is_none_or(|it| it.blocks.end < next.blocks.end) {
                furthest = Some(next);
            }
        }
        held.retain(|it| rows[it.row]);
        let has_foreign_blocks = old.foreign_blocks.iter().all(is_free);
        let foreign = old.foreign_blocks.iter().filter(|_| has_foreign_blocks);
        let has_deferred_files = old.deferred.blocks.iter().all(is_free);
        let others = foreign.chain(old.deferred.blocks.iter().filter(|_| has_deferred_files));
        let taken = merged(held.iter().map(|it| &it.blocks).chain(others).map(clusters));
        let left = space.iter().flat_map(|range| outside(range.start.0..range.end.0, &taken));
        *space = left.map(|range| Cluster(range.start)..Cluster(range.end)).collect();
        Self { rows, has_foreign_blocks, has_deferred_files }
    }

    /// Whether a row must get no blocks, because it lists bad blocks and would not get those.
    pub(crate) fn loses(&self, inventory: &Inventory<'_>, row: Row) -> bool {
        row == InodeNumber::BAD_BLOCKS.index()
            && !self.has(row)
            && inventory.demands[row].clusters() > 0
    }
}

/// The blocks of every inode whose body stays the same, in disk order.
fn held(inventory: &Inventory<'_>, old: &OldImage) -> Vec<Held> {
    let (mut held, shares) =
        (Vec::with_capacity(inventory.roles.len()), old.survey.shares_blocks());
    for (row, carried) in inventory.carried.iter().enumerate() {
        let Some(carried) = carried.filter(|it| it.same.body) else { continue };
        let base_inode = old.survey.inode(carried.id);
        let may_share = shares
            && base_inode.file_type == FileType::Regular
            && matches!(inventory.roles[row], Role::Node(_));
        let data = base_inode.extents.iter().map(Extent::span).map(numbers);
        held.extend(data.map(|blocks| Held { blocks, row, may_share }));
        let map = base_inode.map_blocks.iter().map(|&Block(block)| block..block + 1);
        held.extend(map.map(|blocks| Held { blocks, row, may_share: false }));
    }
    held.par_sort_unstable_by_key(|it| (it.blocks.start, it.row, it.blocks.end));
    held
}

/// How many fewer clusters the inventory needs because files go on sharing theirs.
pub(crate) fn clusters_saved(inventory: &Inventory<'_>) -> u64 {
    let Some(old) = inventory.old.filter(|old| inventory.keeps_maps && old.survey.shares_blocks())
    else {
        return 0;
    };
    let shared = Vec::from_iter(
        held(inventory, old).into_iter().filter(|it| it.may_share).map(|it| it.blocks),
    );
    let len = |ranges: &[Range<u64>]| {
        ranges.iter().map(|it| it.end - it.start).fold(0, u64::saturating_add)
    };
    len(&shared) - len(&merged(shared.iter().cloned()))
}
