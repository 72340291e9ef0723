//! Divides a number of blocks into groups, and shares the inodes out among them.

use super::descriptors::choose_descriptors;
use crate::diag::error::Lift;
use crate::ext::format::geometry::{Backups, Descriptors, Geometry};
use crate::ext::format::superblock;
use crate::ext::format::units::{Block, Group};
use crate::ext::plan::does_not_fit::DoesNotFit;
use crate::ext::plan::policy::spare::InodeCount;
use crate::ext::plan::settings::Settings;
use crate::util::num::fit;
use crate::{Feature, OptionError};

/// The planner keeps a few dozen bytes for each group, so their number is bounded.
const MAX_GROUPS: u64 = 1 << 22;
const MAX_32_BIT: u64 = u32::MAX as u64;
/// The smallest group that e2fsprogs makes.
pub(crate) const MIN_CLUSTERS_PER_GROUP: u64 = 256;

/// The block that follows a group's superblock and descriptors, and with `tables` its own bitmaps
/// and inode table too.
pub(crate) fn metadata_end(
    settings: &Settings,
    geometry: &Geometry,
    group: Group,
    tables: bool,
) -> Block {
    let tables = if tables { 2 + geometry.inode_table_blocks() } else { 0 };
    Block((geometry.head(group).end().0 + tables).next_multiple_of(settings.cluster_blocks()))
}

/// Divides `blocks` into groups. `fixed` is the number of clusters in a group, if that is decided.
pub(crate) fn lay_out(
    settings: &Settings,
    blocks: u64,
    inodes: InodeCount,
    fixed: Option<u64>,
) -> Result<Geometry, DoesNotFit> {
    let cluster_blocks = settings.cluster_blocks();
    let blocks = blocks - blocks % cluster_blocks;
    let first_block = Block(u64::from(settings.cluster_bytes() == superblock::OFFSET));
    if blocks <= first_block.0 {
        return Err(DoesNotFit::Short(2 * cluster_blocks));
    }
    if inodes.least > MAX_32_BIT {
        return Err(OptionError::TOO_MANY_INODES.into());
    }
    let clusters = (blocks - first_block.0) / cluster_blocks;
    let per_block = settings.block_size.bytes() / u64::from(settings.options.inode_size);
    // The number of inodes in a group must fill whole bytes of the bitmap and whole blocks of the
    // table, and a descriptor counts the free ones in 16 bits.
    let step = per_block.max(8);
    let most_inodes = u64::from(settings.block_size.bits()).min(65_536 - step);
    let fixed = fixed.or(settings.options.blocks_per_group.map(u64::from));
    let least_groups = inodes.least.div_ceil(most_inodes);
    let per_group = match fixed {
        Some(per_group) => per_group,
        None => shrink_groups(settings.max_clusters_per_group().into(), clusters, least_groups),
    };
    let groups = clusters.div_ceil(per_group);
    check_reach(settings, blocks, per_group * cluster_blocks)?;
    if groups < least_groups {
        return Err(DoesNotFit::Short(
            ((least_groups - 1) * per_group + 1 - clusters) * cluster_blocks,
        ));
    }

    let least = inodes.least.div_ceil(groups).next_multiple_of(step);
    let affordable =
        most_inodes.min(MAX_32_BIT / groups).min(per_group * cluster_blocks / 4 * per_block);
    let wanted = inodes.wanted.div_ceil(groups).next_multiple_of(step);
    let inodes_per_group = wanted.min(affordable - affordable % step).max(least);
    if inodes_per_group * groups > MAX_32_BIT {
        return Err(OptionError::TOO_MANY_INODES.into());
    }
    let mut geometry = Geometry {
        block_size: settings.block_size,
        cluster_blocks,
        blocks,
        first_block,
        blocks_per_group: per_group * cluster_blocks,
        inodes_per_group: fit(inodes_per_group),
        inode_size: settings.options.inode_size,
        descriptor_size: settings.descriptor_size().into(),
        backups: backups(settings, fit(groups)),
        descriptors: Descriptors::MetaGroups,
    };
    geometry.descriptors = choose_descriptors(settings, &geometry)?;

    // Even with `flex_bg`, e2fsprogs expects that a whole group could hold its own metadata.
    let crowded = metadata_end(settings, &geometry, Group(0), true) - first_block;
    match crowded.checked_sub(geometry.blocks_per_group) {
        Some(excess @ 1..) => Err(DoesNotFit::Short(excess * groups)),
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

/// Refuses more blocks than can be numbered, or than the most groups can hold.
pub(crate) fn check_reach(
    settings: &Settings,
    blocks: u64,
    blocks_per_group: u64,
) -> Result<(), OptionError> {
    let by_number = match settings.has(Feature::Bit64) {
        true => ((1 << 48) - 1, Lift::LargerBlocks),
        false => (MAX_32_BIT, Lift::Use64Bit),
    };
    let (max, lift) = by_number.min((MAX_GROUPS * blocks_per_group, Lift::LargerGroups));
    if blocks > max {
        return Err(OptionError::too_large(max * settings.block_size.bytes(), lift));
    }
    Ok(())
}

pub(crate) fn backups(settings: &Settings, groups: u32) -> Backups {
    if settings.has(Feature::SparseSuper2) {
        let count = u32::from(settings.options.backups.unwrap_or(2)).min(groups - 1);
        Backups::Listed([u32::from(count > 0), if count > 1 { groups - 1 } else { 0 }].map(Group))
    } else if settings.has(Feature::SparseSuper) {
        Backups::Sparse
    } else {
        Backups::Every
    }
}
