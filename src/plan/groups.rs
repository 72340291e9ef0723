//! What each group holds once everything is placed.

use super::inventory::Inventory;
use super::settings::Settings;
use super::space::Space;
use crate::format::geometry::{Geometry, Tables};
use crate::format::units::{Block, Group};
use crate::num::fit;

/// e2fsck distrusts the marks of a backup descriptor and reads every bitmap. Up to this many groups,
/// where it costs little, all are written, so that a check from a backup finds nothing to repair.
const FEW_GROUPS: u32 = 256;

#[derive(Clone, Copy, Debug)]
pub struct GroupPlan {
    pub tables: Tables,
    pub free_clusters: u32,
    /// The inodes in use are the first ones.
    pub used_inodes: u32,
    pub directories: u32,
    /// The group holds only its own metadata, so the kernel can work out its block bitmap.
    pub blocks_uninit: bool,
    pub inodes_uninit: bool,
    /// Bitmaps are written even when they are marked uninitialised.
    spare_bitmaps: bool,
}

impl GroupPlan {
    pub fn writes_block_bitmap(&self) -> bool {
        self.spare_bitmaps || !self.blocks_uninit
    }

    pub fn writes_inode_bitmap(&self) -> bool {
        self.spare_bitmaps || !self.inodes_uninit
    }
}

pub fn plan(
    s: &Settings,
    geometry: &Geometry,
    tables: Vec<Tables>,
    inventory: &Inventory<'_>,
    space: &Space,
) -> Vec<GroupPlan> {
    let lazy = s.features.has_group_checksums();
    let plan_group = |(group, tables): (Group, Tables)| {
        let clusters = geometry.clusters_of(group);
        let free: u64 = space.free_in(clusters.clone()).map(|range| range.end - range.start).sum();
        let before = group.0 * geometry.inodes_per_group;
        let used_inodes = inventory.len().saturating_sub(before).min(geometry.inodes_per_group);
        // The kernel needs the last group's bitmap for its padding.
        let inner = group != Group(0) && group != geometry.last_group();
        let only_own =
            || Some(clusters.end - clusters.start - free) == own_clusters(geometry, group, tables);
        GroupPlan {
            tables,
            free_clusters: fit(free),
            used_inodes,
            directories: 0,
            blocks_uninit: lazy && inner && only_own(),
            inodes_uninit: lazy && used_inodes == 0,
            spare_bitmaps: geometry.group_count() <= FEW_GROUPS,
        }
    };
    let mut groups: Vec<_> = geometry.groups().zip(tables).map(plan_group).collect();
    for (number, _) in inventory.nodes().filter(|(_, named)| named.directory.is_some()) {
        groups[number.index() / geometry.inodes_per_group as usize].directories += 1;
    }
    groups
}

/// The clusters that the kernel takes to be in use in a group without a bitmap: its head, and those
/// of its own tables that lie in it. `None` if tables lie there that share clusters, which kernels
/// before 6.3 miscount.
fn own_clusters(geometry: &Geometry, group: Group, tables: Tables) -> Option<u64> {
    let home = geometry.blocks_of(group);
    let parts = [
        (tables.block_bitmap, 1),
        (tables.inode_bitmap, 1),
        (tables.inode_table, geometry.inode_table_blocks()),
    ];
    let inside = |(start, len): (Block, u64)| {
        (start + len).min(home.end).0.saturating_sub(start.max(home.start).0)
    };
    let tables: u64 = parts.map(inside).iter().sum();
    let head = (geometry.head(group).end() - home.start).div_ceil(geometry.cluster_blocks);
    (tables == 0 || geometry.cluster_blocks == 1).then_some(head + tables)
}
