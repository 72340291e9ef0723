//! The group geometry for a given number of blocks.

use super::last_group;
use super::settings::Settings;
use super::sizing::Miss;
use crate::error::Lift;
use crate::format::geometry::{Backups, Descriptors, Geometry};
use crate::format::superblock;
use crate::format::units::{Block, Group};
use crate::num::fit;
use crate::{Feature, OptionError};

/// The planner keeps a few dozen bytes for each group, so their number is bounded.
const MAX_GROUPS: u64 = 1 << 22;
const MAX_32_BIT: u64 = u32::MAX as u64;
/// Without `--grow-to`, an image of this size or more can grow to [`USUAL_GROWTH`], or to twice its
/// size if that is more. A smaller one can grow 1024-fold.
const SMALL_IMAGE: u64 = 16 << 20;
const USUAL_GROWTH: u64 = 2 << 40;
/// e2fsprogs makes no smaller group.
pub const MIN_CLUSTERS_PER_GROUP: u64 = 256;

/// How many inodes a geometry is to have.
#[derive(Clone, Copy)]
pub struct InodeCount {
    pub least: u64,
    /// More than `least` where the groups have room.
    pub wanted: u64,
}

/// Lays groups over as many of `room` blocks as `resize2fs` would use.
pub fn choose(s: &Settings, room: u64, inodes: InodeCount) -> Result<Geometry, Miss> {
    let plain = usable_groups(s, room, inodes);
    let is_settled = |geometry: &Geometry| last_group::resized(geometry, room) == geometry.blocks;
    if s.options.ignores_resize2fs || plain.as_ref().is_ok_and(is_settled) {
        return plain;
    }
    let blocks = last_group::whole_pages(room, s.block_size);
    let full = lay_out(s, blocks, inodes, None)?;
    let missing = last_group::shortfall(&full);
    if missing == 0 {
        return usable_groups(s, blocks, inodes);
    }
    let cut = without_last_group(s, &full, inodes, missing)?;
    if is_settled(&cut) {
        return Ok(cut);
    }
    // With a group fewer there may be a backup fewer or smaller inode tables, so that `resize2fs`
    // would add the group again. Then the first of three other ways that settles it is taken.
    let groups = u64::from(full.group_count());
    let equal_groups = || {
        let even = (full.blocks / full.cluster_blocks).div_ceil(groups).next_multiple_of(8);
        let allowed = s.options.blocks_per_group.is_none() && even >= MIN_CLUSTERS_PER_GROUP;
        allowed.then(|| lay_out(s, blocks, inodes, Some(even)).ok()).flatten()
    };
    let smaller_reserve = || {
        let asked = s.options.grow_to.or(s.options.reserved_descriptor_blocks).is_some();
        let reserved_blocks = full.reserved_descriptor_blocks().checked_sub(missing)?;
        let descriptors = Descriptors::Table { reserved_blocks };
        (!asked).then(|| Geometry { descriptors, ..full.clone() })
    };
    let larger_tables = || {
        let tail = full.blocks - cut.blocks;
        let per_group = last_group::table_that_outweighs(tail) * u64::from(cut.inodes_per_block());
        let least = per_group * (groups - 1);
        without_last_group(s, &full, InodeCount { least, wanted: least }, missing).ok()
    };
    let ways: [&dyn Fn() -> Option<Geometry>; 3] =
        [&equal_groups, &smaller_reserve, &larger_tables];
    let enough = |geometry: &Geometry| u64::from(geometry.inodes()) >= inodes.least;
    let settled = ways.iter().find_map(|way| way().filter(is_settled).filter(enough));
    Ok(settled.unwrap_or(cut))
}

/// How many blocks more than `room` it takes for a filesystem that was cut short to gain a group.
pub fn gap_to_next_group(s: &Settings, room: u64, inodes: InodeCount) -> u64 {
    lay_out(s, room, inodes, None).map_or(0, |full| last_group::shortfall(&full))
}

/// Lays groups over `blocks`. A last group too short for its own metadata is left unused.
fn usable_groups(s: &Settings, blocks: u64, inodes: InodeCount) -> Result<Geometry, Miss> {
    let geometry = lay_out(s, blocks, inodes, None)?;
    let last = geometry.last_group();
    let missing =
        metadata_end(s, &geometry, last, !s.has(Feature::FlexBg)).0.saturating_sub(geometry.blocks);
    match missing {
        0 => Ok(geometry),
        _ if last == Group(0) => Err(Miss::Short(missing)),
        _ => without_last_group(s, &geometry, inodes, missing),
    }
}

/// `missing` is the number of blocks that the last group lacks.
fn without_last_group(
    s: &Settings,
    geometry: &Geometry,
    inodes: InodeCount,
    missing: u64,
) -> Result<Geometry, Miss> {
    let whole_groups = geometry.blocks_of(geometry.last_group()).start.0;
    lay_out(s, whole_groups, inodes, Some(geometry.clusters_per_group())).map_err(|miss| match miss
    {
        Miss::Short(_) => Miss::Short(missing),
        fatal => fatal,
    })
}

/// The block after a group's head and, if they are to stand there, its bitmaps and inode table.
fn metadata_end(s: &Settings, geometry: &Geometry, group: Group, tables: bool) -> Block {
    let tables = if tables { 2 + geometry.inode_table_blocks() } else { 0 };
    Block((geometry.head(group).end().0 + tables).next_multiple_of(s.cluster_blocks()))
}

fn lay_out(
    s: &Settings,
    blocks: u64,
    inodes: InodeCount,
    fixed: Option<u64>,
) -> Result<Geometry, Miss> {
    let ratio = s.cluster_blocks();
    let blocks = blocks - blocks % ratio;
    let first_block = Block(u64::from(s.cluster_bytes() == superblock::OFFSET));
    if blocks <= first_block.0 {
        return Err(Miss::Short(2 * ratio));
    }
    if inodes.least > MAX_32_BIT {
        return Err(OptionError::TOO_MANY_INODES.into());
    }
    let clusters = (blocks - first_block.0) / ratio;
    let per_block = s.block_size.bytes() / u64::from(s.options.inode_size);
    // Bitmaps are whole bytes, tables are whole blocks, and free inodes are counted in 16 bits.
    let step = per_block.max(8);
    let most_inodes = u64::from(s.block_size.bits()).min(65_536 - step);
    let fixed = fixed.or(s.options.blocks_per_group.map(u64::from));
    let least_groups = inodes.least.div_ceil(most_inodes);
    let per_group = match fixed {
        Some(per_group) => per_group,
        None => shrink_groups(s.max_clusters_per_group().into(), clusters, least_groups),
    };
    let groups = clusters.div_ceil(per_group);
    check_reach(s, blocks, per_group * ratio)?;
    if groups < least_groups {
        return Err(Miss::Short(((least_groups - 1) * per_group + 1 - clusters) * ratio));
    }

    let least = inodes.least.div_ceil(groups).next_multiple_of(step);
    let affordable = most_inodes.min(MAX_32_BIT / groups).min(per_group * ratio / 4 * per_block);
    let wanted = inodes.wanted.div_ceil(groups).next_multiple_of(step);
    let inodes_per_group = wanted.min(affordable - affordable % step).max(least);
    if inodes_per_group * groups > MAX_32_BIT {
        return Err(OptionError::TOO_MANY_INODES.into());
    }
    let mut geometry = Geometry {
        block_size: s.block_size,
        cluster_blocks: ratio,
        blocks,
        first_block,
        blocks_per_group: per_group * ratio,
        inodes_per_group: fit(inodes_per_group),
        inode_size: s.options.inode_size,
        descriptor_size: s.descriptor_size().into(),
        backups: backups(s, fit(groups)),
        descriptors: Descriptors::MetaGroups,
    };
    geometry.descriptors = descriptors(s, &geometry)?;

    // Even with `flex_bg`, e2fsprogs expects that a whole group could hold its own metadata.
    let crowded = metadata_end(s, &geometry, Group(0), true) - first_block;
    match crowded.checked_sub(geometry.blocks_per_group) {
        Some(excess @ 1..) => Err(Miss::Short(excess * groups)),
        _ => Ok(geometry),
    }
}

/// The clusters in a group: `most`, or fewer if more groups are needed to hold the inodes.
fn shrink_groups(most: u64, clusters: u64, least_groups: u64) -> u64 {
    let mut per_group =
        clusters.div_ceil(least_groups).next_multiple_of(8).clamp(MIN_CLUSTERS_PER_GROUP, most);
    if clusters.div_ceil(most) >= least_groups {
        return most;
    }
    while per_group > MIN_CLUSTERS_PER_GROUP && clusters.div_ceil(per_group) < least_groups {
        per_group -= 8;
    }
    per_group
}

fn check_reach(s: &Settings, blocks: u64, blocks_per_group: u64) -> Result<(), OptionError> {
    let by_number = match s.has(Feature::Bit64) {
        true => ((1 << 48) - 1, Lift::LargerBlocks),
        false => (MAX_32_BIT, Lift::Use64Bit),
    };
    let (max, lift) = by_number.min((MAX_GROUPS * blocks_per_group, Lift::LargerGroups));
    if blocks > max {
        return Err(OptionError::too_large(max * s.block_size.bytes(), lift));
    }
    Ok(())
}

fn backups(s: &Settings, groups: u32) -> Backups {
    if s.has(Feature::SparseSuper2) {
        let count = u32::from(s.options.backups.unwrap_or(2)).min(groups - 1);
        Backups::Listed([u32::from(count > 0), if count > 1 { groups - 1 } else { 0 }].map(Group))
    } else if s.has(Feature::SparseSuper) {
        Backups::Sparse
    } else {
        Backups::Every
    }
}

/// One table with blocks in reserve, unless it would take more than three quarters of a group.
fn descriptors(s: &Settings, geometry: &Geometry) -> Result<Descriptors, OptionError> {
    let size = geometry.offset_of(Block(geometry.blocks));
    let group_bytes = geometry.offset_of(Block(geometry.blocks_per_group));
    let table = geometry.descriptor_blocks();
    let room =
        (geometry.blocks_per_group * 3 / 4).checked_sub(table).filter(|_| !s.has(Feature::MetaBg));
    // The resize inode maps reserved blocks with one block of 32-bit pointers.
    let reservable = s.has(Feature::ResizeInode) && geometry.blocks <= MAX_32_BIT;
    let most = room.map(|room| if reservable { room.min(s.block_size.pointers()) } else { 0 });
    let per_block = u64::from(geometry.descriptors_per_block());
    let reserve_for =
        |bytes: u64| bytes.div_ceil(group_bytes).div_ceil(per_block).saturating_sub(table);

    if let Some(target) = s.options.grow_to {
        let by_table =
            most.map_or(u64::MAX, |most| ((table + most) * per_block).saturating_mul(group_bytes));
        let by_inodes =
            (MAX_32_BIT / u64::from(geometry.inodes_per_group)).saturating_mul(group_bytes);
        let by_number =
            if s.has(Feature::Bit64) { u64::MAX } else { geometry.offset_of(Block(MAX_32_BIT)) };
        let (max, lift) = (by_table, Lift::GrowWithMetaBg)
            .min((by_inodes, Lift::GrowWithFewerInodes))
            .min((by_number, Lift::GrowWith64Bit));
        if target > max {
            return Err(OptionError::too_large(max, lift));
        }
    }
    if let Some(reserved_blocks) = s.options.reserved_descriptor_blocks {
        return match most.filter(|&most| reserved_blocks <= most) {
            Some(_) => Ok(Descriptors::Table { reserved_blocks }),
            None => Err(OptionError::TOO_MANY_RESERVED_GDT_BLOCKS),
        };
    }
    let Some(most) = most else { return Ok(Descriptors::MetaGroups) };
    let reserved_blocks = match s.options.grow_to {
        Some(target) => reserve_for(target),
        None => {
            let usual = if size < SMALL_IMAGE {
                size * 1024
            } else {
                USUAL_GROWTH.max(size.saturating_mul(2))
            };
            let usual = usual.min(geometry.offset_of(Block(MAX_32_BIT)));
            reserve_for(usual).min(most).min(geometry.blocks_per_group / 8)
        }
    };
    Ok(Descriptors::Table { reserved_blocks })
}
