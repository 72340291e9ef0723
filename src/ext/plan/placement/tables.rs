//! Places each group's bitmaps and inode table, and counts what each group holds once everything is
//! placed.

use crate::Feature;
use crate::ext::format::geometry::Tables;
use crate::ext::format::{Block, Cluster, Geometry, Group};
use crate::ext::plan::geometry::DoesNotFit;
use crate::ext::plan::inventory::Inventory;
use crate::ext::plan::policy;
use crate::ext::plan::policy::first_fit::Space;
use crate::ext::plan::settings::Settings;
use crate::util::fit;
use std::collections::BTreeMap;
use std::ops::Range;

/// Block 0 is never a bitmap or an inode table, so it stands for one that has no place yet.
const UNPLACED: Block = Block(0);

/// The tables of every group, and the whole clusters that are still free afterwards. `kept` are
/// those of a base image or a fixture, which stay wherever there is still room for them.
pub(crate) fn place_tables(
    settings: &Settings,
    geometry: &Geometry,
    kept: &[Tables],
) -> Result<(Vec<Tables>, Vec<Range<Cluster>>), DoesNotFit> {
    let options = &settings.options;
    let together = if options.packed_metadata { u32::MAX } else { settings.groups_per_flex() };
    let mut placed = place_together(settings, geometry, kept, together);
    if placed.is_none() && together > 1 {
        // If backups leave only short gaps, the tables may still fit with each in its own group.
        placed = place_together(settings, geometry, kept, 1);
    }
    let (tables, gaps) = placed.ok_or(DoesNotFit::Short(geometry.inode_table_blocks()))?;
    let cluster_blocks = geometry.cluster_blocks;
    let whole = |(start, end): (Block, Block)| {
        Cluster(start.0.div_ceil(cluster_blocks))..Cluster(end.0 / cluster_blocks)
    };
    Ok((tables, gaps.0.into_iter().map(whole).filter(|range| !range.is_empty()).collect()))
}

/// Places the tables of each run of `together` groups from the start of its first group: all their
/// block bitmaps, then all their inode bitmaps, then all their inode tables.
fn place_together(
    settings: &Settings,
    geometry: &Geometry,
    kept: &[Tables],
    together: u32,
) -> Option<(Vec<Tables>, Gaps)> {
    let mut tables = vec![Tables::default(); geometry.group_count() as usize];
    let table_blocks = geometry.inode_table_blocks();
    let mut gaps = Gaps::between_heads(geometry);
    for ((group, own), kept) in geometry.groups().zip(&mut tables).zip(kept) {
        let allowed = match settings.has(Feature::FlexBg) {
            true => Block(0)..Block(geometry.blocks),
            false => geometry.blocks_of(group),
        };
        let mut keep = |start: Block, len| {
            let is_allowed = allowed.start <= start && start + len <= allowed.end;
            is_allowed.then(|| gaps.take(start..start + len, len)).flatten().unwrap_or(UNPLACED)
        };
        own.block_bitmap = keep(kept.block_bitmap, 1);
        own.inode_bitmap = keep(kept.inode_bitmap, 1);
        own.inode_table = keep(kept.inode_table, table_blocks);
    }
    let firsts = geometry.groups().step_by(together as usize);
    for (first, members) in firsts.zip(tables.chunks_mut(together as usize)) {
        // Groups that were added to a base start a run of their own, clear of its files.
        let lacks = |member: &Tables| {
            [member.block_bitmap, member.inode_bitmap, member.inode_table].contains(&UNPLACED)
        };
        let Some(skipped) = members.iter().position(lacks) else { continue };
        let first = first + fit(skipped);
        let own_blocks = geometry.blocks_of(first);
        let mut take = |from: Block, len| match settings.has(Feature::FlexBg) {
            true => {
                let everywhere = Block(0)..Block(geometry.blocks);
                gaps.take(from..everywhere.end, len).or_else(|| gaps.take(everywhere, len))
            }
            false => gaps.take(from..own_blocks.end, len),
        };
        let mut cursor = own_blocks.start + stagger(settings, geometry, first);
        for member in members.iter_mut().filter(|member| member.block_bitmap == UNPLACED) {
            cursor = take(cursor, 1)?;
            member.block_bitmap = cursor;
        }
        for member in members.iter_mut().filter(|member| member.inode_bitmap == UNPLACED) {
            cursor = take(cursor, 1)?;
            member.inode_bitmap = cursor;
        }
        cursor = own_blocks.start;
        for member in members.iter_mut().filter(|member| member.inode_table == UNPLACED) {
            cursor = take(cursor, table_blocks)?;
            member.inode_table = cursor;
        }
    }
    Some((tables, gaps))
}

/// How many blocks into a group its bitmaps lie. On a RAID without `flex_bg` they lie past the
/// inode table, and one stride further on in each group, so that they do not all fall on one disk.
fn stagger(settings: &Settings, geometry: &Geometry, group: Group) -> u64 {
    if settings.options.stride == 0 || settings.has(Feature::FlexBg) {
        return 0;
    }
    let own_blocks = geometry.blocks_of(group);
    let after_table = geometry.head(group).end() + geometry.inode_table_blocks();
    let room = own_blocks.end - after_table - 1;
    after_table - own_blocks.start + u64::from(settings.options.stride) * u64::from(group.0) % room
}

/// The free blocks, as a map from the start of each gap to its end.
struct Gaps(BTreeMap<Block, Block>);

impl Gaps {
    /// The blocks that hold no superblock or descriptors.
    fn between_heads(geometry: &Geometry) -> Self {
        let (mut gaps, mut start) = (BTreeMap::new(), Block(0));
        for group in geometry.groups() {
            let head = geometry.blocks_of(group).start..geometry.head(group).end();
            if !head.is_empty() {
                if group != Group(0) {
                    gaps.insert(start, head.start);
                }
                start = head.end;
            }
        }
        gaps.insert(start, Block(geometry.blocks));
        Self(gaps)
    }

    /// Takes the first `len` consecutive blocks inside `within`.
    fn take(&mut self, within: Range<Block>, len: u64) -> Option<Block> {
        let before = self.0.range(..=within.start).next_back();
        let from = before.map_or(within.start, |(&start, _)| start);
        let (&start, &end) = (self.0.range(from..within.end))
            .find(|&(&start, &end)| start.max(within.start) + len <= end.min(within.end))?;
        let taken = start.max(within.start);
        self.0.remove(&start);
        for (start, end) in [(start, taken), (taken + len, end)] {
            if start < end {
                self.0.insert(start, end);
            }
        }
        Some(taken)
    }
}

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
        let rows = inventory.used().rows_among(before, geometry.inodes_per_group);
        let last_used = rows.clone().next_back().map(|row| inventory.used().at(row));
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
            always_writes_bitmaps: policy::writes_every_bitmap(geometry.group_count()),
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
