//! What each group holds once everything is placed.

use crate::ext::format::geometry::{Geometry, Tables};
use crate::ext::format::units::{Block, Group};
use crate::ext::plan::inventory::Inventory;
use crate::ext::plan::policy::first_fit::Space;
use crate::ext::plan::policy::repair;
use crate::ext::plan::settings::Settings;
use crate::util::num::fit;

#[derive(Clone, Copy, Debug)]
pub(crate) struct GroupPlan {
    pub tables: Tables,
    pub free_clusters: u32,
    pub used_inodes: u32,
    /// The slots of the inode table up to the last one in use. `bg_itable_unused` counts the rest.
    pub initialised_inodes: u32,
    pub directories: u32,
    /// `EXT4_BG_BLOCK_UNINIT`: the group holds only its own metadata, so the kernel can work out
    /// its block bitmap.
    pub blocks_uninit: bool,
    /// `EXT4_BG_INODE_UNINIT`: no inode of the group is in use.
    pub inodes_uninit: bool,
    /// Whether its bitmaps are written even if they are marked uninitialised.
    always_writes_bitmaps: bool,
}

impl GroupPlan {
    pub(crate) fn writes_block_bitmap(&self) -> bool {
        self.always_writes_bitmaps || !self.blocks_uninit
    }

    pub(crate) fn writes_inode_bitmap(&self) -> bool {
        self.always_writes_bitmaps || !self.inodes_uninit
    }
}

pub(crate) fn count(
    settings: &Settings,
    geometry: &Geometry,
    tables: Vec<Tables>,
    inventory: &Inventory<'_>,
    space: &Space,
) -> Vec<GroupPlan> {
    let lazy = settings.features.has_group_checksums();
    let plan_group = |(group, tables): (Group, Tables)| {
        let clusters = geometry.clusters_of(group);
        let free: u64 = space.free_in(clusters.clone()).map(|range| range.end - range.start).sum();
        let before = group.0 * geometry.inodes_per_group;
        let rows = inventory.numbers.rows_among(before, geometry.inodes_per_group);
        let last_used = rows.clone().next_back().map(|row| inventory.numbers.at(row));
        // The last group always has a real bitmap, because the bits past its end must be set.
        let inner = group != Group(0) && group != geometry.last_group();
        let only_own =
            || Some(clusters.end - clusters.start - free) == own_clusters(geometry, group, tables);
        GroupPlan {
            tables,
            free_clusters: fit(free),
            used_inodes: fit(rows.len()),
            initialised_inodes: last_used.map_or(0, |number| number.0 - before),
            directories: 0,
            blocks_uninit: lazy && inner && only_own(),
            inodes_uninit: lazy && rows.is_empty(),
            always_writes_bitmaps: repair::writes_every_bitmap(geometry.group_count()),
        }
    };
    let mut groups: Vec<_> = geometry.groups().zip(tables).map(plan_group).collect();
    for (number, _) in inventory.nodes().filter(|(_, named)| named.directory().is_some()) {
        groups[number.index() / geometry.inodes_per_group as usize].directories += 1;
    }
    groups
}

/// The number of clusters that the kernel assumes to be in use in a group with no block bitmap.
/// They are its superblock and descriptors, and its own bitmaps and inode table where those lie in
/// it. With `bigalloc`, kernels before 6.3 miscount the latter, so the answer is then `None`.
fn own_clusters(geometry: &Geometry, group: Group, tables: Tables) -> Option<u64> {
    let blocks = geometry.blocks_of(group);
    let parts = [
        (tables.block_bitmap, 1),
        (tables.inode_bitmap, 1),
        (tables.inode_table, geometry.inode_table_blocks()),
    ];
    let inside = |(start, len): (Block, u64)| {
        (start + len).min(blocks.end).0.saturating_sub(start.max(blocks.start).0)
    };
    let tables: u64 = parts.map(inside).iter().sum();
    let head = (geometry.head(group).end() - blocks.start).div_ceil(geometry.cluster_blocks);
    (tables == 0 || geometry.cluster_blocks == 1).then_some(head + tables)
}
