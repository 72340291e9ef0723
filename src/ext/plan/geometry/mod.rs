//! The third stage: the block groups for a given number of blocks and inodes.
//!
//! It divides the blocks into groups, shares the inodes out among them, and chooses between reserved
//! GDT blocks and `meta_bg`. With a base image, [`kept`] takes the groups from that instead.
//!
//! The filesystem may end before the image does. Many systems run `resize2fs` at first boot. If it
//! arrives at fewer blocks than the filesystem has, it shrinks the filesystem, or fails where that
//! is mounted or full. So the planner ends a filesystem where `resize2fs` would, and leaves it
//! nothing to do.

pub(crate) mod kept;

use super::policy::{self, InodeCount};
use super::settings::Settings;
use crate::diag::error::Lift;
use crate::ext::format::geometry::{Backups, Descriptors};
use crate::ext::format::{Block, BlockSize, Geometry, Group, superblock};
use crate::util::fit;
use crate::{Error, Feature, Features, OptionError};

/// The planner keeps a few dozen bytes for each group, so their number is bounded.
const MAX_GROUPS: u64 = 1 << 22;
const MAX_32_BIT: u64 = u32::MAX as u64;
/// The smallest group that e2fsprogs makes.
pub(crate) const MIN_CLUSTERS_PER_GROUP: u64 = 256;

/// The block that follows a group's superblock and descriptors, and with `tables` its own bitmaps
/// and inode table too.
fn metadata_end(settings: &Settings, geometry: &Geometry, group: Group, tables: bool) -> Block {
    let tables = if tables { 2 + geometry.inode_table_blocks() } else { 0 };
    Block((geometry.head(group).end().0 + tables).next_multiple_of(settings.cluster_blocks()))
}

/// Divides `blocks` into groups. `fixed` is the number of clusters in a group, if that is decided.
fn lay_out(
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

/// One table followed by reserved GDT blocks, unless the table would take too much of a group.
pub(crate) fn choose_descriptors(
    settings: &Settings,
    geometry: &Geometry,
) -> Result<Descriptors, OptionError> {
    let group_bytes = geometry.offset_of(Block(geometry.blocks_per_group));
    let table = geometry.descriptor_blocks();
    let room = policy::most_descriptor_blocks(geometry)
        .checked_sub(table)
        .filter(|_| !settings.has(Feature::MetaBg));
    // The resize inode lists the reserved blocks in one block of 32-bit pointers, which limits both
    // their number and the size of the filesystem.
    let reservable = settings.has(Feature::ResizeInode) && geometry.blocks <= MAX_32_BIT;
    let most =
        room.map(|room| if reservable { room.min(settings.block_size.pointers()) } else { 0 });
    let per_block = u64::from(geometry.descriptors_per_block());
    let reserve_for =
        |bytes: u64| bytes.div_ceil(group_bytes).div_ceil(per_block).saturating_sub(table);

    if let Some(target) = settings.options.grow_to {
        let by_table =
            most.map_or(u64::MAX, |most| ((table + most) * per_block).saturating_mul(group_bytes));
        let by_inodes =
            (MAX_32_BIT / u64::from(geometry.inodes_per_group)).saturating_mul(group_bytes);
        let by_number = if settings.has(Feature::Bit64) {
            u64::MAX
        } else {
            geometry.offset_of(Block(MAX_32_BIT))
        };
        let (max, lift) = (by_table, Lift::GrowWithMetaBg)
            .min((by_inodes, Lift::GrowWithFewerInodes))
            .min((by_number, Lift::GrowWith64Bit));
        if target > max {
            return Err(OptionError::too_large(max, lift));
        }
    }
    if let Some(reserved_blocks) = settings.options.reserved_descriptor_blocks {
        return match most.filter(|&most| reserved_blocks <= most) {
            Some(_) => Ok(Descriptors::Table { reserved_blocks }),
            None => Err(OptionError::TOO_MANY_RESERVED_GDT_BLOCKS),
        };
    }
    let Some(most) = most else {
        return Ok(match settings.options.first_meta_group.min(table) {
            0 => Descriptors::MetaGroups,
            table_blocks => Descriptors::Converted { table_blocks },
        });
    };
    let reserved_blocks = match settings.options.grow_to {
        Some(target) => reserve_for(target),
        None => reserve_for(policy::usual_target(geometry))
            .min(most)
            .min(policy::most_usual_reserve(geometry)),
    };
    Ok(Descriptors::Table { reserved_blocks })
}

/// The features that a geometry needs. With `meta_bg`, or with more than 2^32 blocks, there can be
/// no resize inode.
pub(crate) fn features_for(settings: &Settings, geometry: &Geometry) -> Features {
    let mut features = settings.features;
    let meta_groups = geometry.descriptors == Descriptors::MetaGroups;
    if meta_groups {
        features.insert(Feature::MetaBg);
    }
    if meta_groups || geometry.blocks > u32::MAX.into() {
        features.remove(Feature::ResizeInode);
    }
    features
}

/// The least size of an image is a multiple of this many bytes.
pub(crate) fn size_step(settings: &Settings) -> u64 {
    let page = if settings.options.ignores_resize2fs { 0 } else { PAGE_SIZE };
    settings.cluster_bytes().max(page)
}

/// The geometry for an image of `room` blocks. It uses as many of them as `resize2fs` would.
pub(crate) fn choose_geometry(
    settings: &Settings,
    room: u64,
    inodes: InodeCount,
) -> Result<Geometry, DoesNotFit> {
    let plain = usable_groups(settings, room, inodes);
    let is_settled = |geometry: &Geometry| resized(geometry, room) == geometry.blocks;
    if settings.options.ignores_resize2fs || plain.as_ref().is_ok_and(is_settled) {
        return plain;
    }
    let blocks = whole_pages(room, settings.block_size);
    let full = lay_out(settings, blocks, inodes, None)?;
    let missing = shortfall(&full);
    if missing == 0 {
        return usable_groups(settings, blocks, inodes);
    }
    let cut = without_last_group(settings, &full, inodes, missing)?;
    if is_settled(&cut) {
        return Ok(cut);
    }
    // With one group fewer there may be one backup fewer, or smaller inode tables, so that
    // `resize2fs` would add the group again. Three other layouts are then tried, and the first that
    // it would leave alone is taken.
    let groups = u64::from(full.group_count());
    let equal_groups = || {
        let even = (full.blocks / full.cluster_blocks).div_ceil(groups).next_multiple_of(8);
        let allowed = settings.options.blocks_per_group.is_none() && even >= MIN_CLUSTERS_PER_GROUP;
        allowed.then(|| lay_out(settings, blocks, inodes, Some(even)).ok()).flatten()
    };
    let smaller_reserve = || {
        let asked =
            settings.options.grow_to.or(settings.options.reserved_descriptor_blocks).is_some();
        let reserved_blocks = full.reserved_descriptor_blocks().checked_sub(missing)?;
        let descriptors = Descriptors::Table { reserved_blocks };
        (!asked).then(|| Geometry { descriptors, ..full.clone() })
    };
    let larger_tables = || {
        let tail = full.blocks - cut.blocks;
        let per_group = table_that_outweighs(tail) * u64::from(cut.inodes_per_block());
        let least = per_group * (groups - 1);
        without_last_group(settings, &full, InodeCount { least, wanted: least }, missing).ok()
    };
    let ways: [&dyn Fn() -> Option<Geometry>; 3] =
        [&equal_groups, &smaller_reserve, &larger_tables];
    let enough = |geometry: &Geometry| u64::from(geometry.inodes()) >= inodes.least;
    let settled = ways.iter().find_map(|way| way().filter(is_settled).filter(enough));
    Ok(settled.unwrap_or(cut))
}

/// If a filesystem in `room` blocks loses its last group, how many more blocks it takes to keep
/// that group.
pub(crate) fn gap_to_next_group(settings: &Settings, room: u64, inodes: InodeCount) -> u64 {
    lay_out(settings, room, inodes, None).map_or(0, |full| shortfall(&full))
}

/// Lays groups over `blocks`. A last group too short for its own metadata is left unused.
fn usable_groups(
    settings: &Settings,
    blocks: u64,
    inodes: InodeCount,
) -> Result<Geometry, DoesNotFit> {
    let geometry = lay_out(settings, blocks, inodes, None)?;
    let last = geometry.last_group();
    let missing = metadata_end(settings, &geometry, last, !settings.has(Feature::FlexBg))
        .0
        .saturating_sub(geometry.blocks);
    match missing {
        0 => Ok(geometry),
        _ if last == Group(0) => Err(DoesNotFit::Short(missing)),
        _ => without_last_group(settings, &geometry, inodes, missing),
    }
}

/// `missing` is the number of blocks that the last group lacks.
fn without_last_group(
    settings: &Settings,
    geometry: &Geometry,
    inodes: InodeCount,
    missing: u64,
) -> Result<Geometry, DoesNotFit> {
    let whole_groups = geometry.blocks_of(geometry.last_group()).start.0;
    lay_out(settings, whole_groups, inodes, Some(geometry.clusters_per_group())).map_err(
        |failure| match failure {
            DoesNotFit::Short(_) => DoesNotFit::Short(missing),
            fatal => fatal,
        },
    )
}

#[derive(Debug)]
pub(crate) enum DoesNotFit {
    /// The size is too small by about this many blocks.
    Short(u64),
    /// A larger size would not help, so the search ends with this error.
    Fatal(Error),
}

impl From<OptionError> for DoesNotFit {
    fn from(error: OptionError) -> Self {
        Self::Fatal(error.into())
    }
}

/// `resize2fs` uses whole pages of its host. A fixed value makes the same image everywhere.
pub(crate) const PAGE_SIZE: u64 = 4096;
/// A last group must have this many blocks beyond its own metadata, or it is left off.
const WORTHWHILE: u64 = 50;
/// A group has a block bitmap and an inode bitmap.
const BITMAPS: u64 = 2;

/// `blocks`, rounded down to whole pages.
pub(crate) fn whole_pages(blocks: u64, block_size: BlockSize) -> u64 {
    blocks - blocks % block_size.blocks_for(PAGE_SIZE)
}

/// The blocks that `resize2fs` gives this filesystem in an image of `room` blocks.
pub(crate) fn resized(geometry: &Geometry, room: u64) -> u64 {
    let room = whole_pages(room, geometry.block_size);
    let room = room - room % geometry.cluster_blocks;
    let grown = Geometry { blocks: room.max(geometry.first_block.0 + 1), ..geometry.clone() };
    let inodes = u64::from(grown.inodes_per_group) * u64::from(grown.group_count());
    match shortfall(&grown) > 0 || inodes > u32::MAX.into() {
        true => grown.blocks_of(grown.last_group()).start.0,
        false => room,
    }
}

/// How many more blocks the last group needs for `resize2fs` to keep it. That program counts the
/// group's own bitmaps and inode table against it even with `flex_bg`, and a backup of every
/// descriptor block even with `meta_bg`.
pub(crate) fn shortfall(geometry: &Geometry) -> u64 {
    let last = geometry.last_group();
    let blocks = geometry.blocks_of(last);
    let len = blocks.end - blocks.start;
    if last == Group(0) || len == geometry.blocks_per_group {
        return 0;
    }
    let has_backup = match geometry.backups {
        // `resize2fs` moves the second backup to whichever group is last.
        Backups::Listed(groups) => groups[fit::<usize, _>(last.0.min(2) - 1)] != Group(0),
        Backups::Every | Backups::Sparse => geometry.has_superblock(last),
    };
    let backup = 1 + geometry.descriptor_blocks() + geometry.reserved_descriptor_blocks();
    let metadata = BITMAPS + geometry.inode_table_blocks() + if has_backup { backup } else { 0 };
    (metadata + WORTHWHILE).saturating_sub(len)
}

/// The length in blocks of the shortest inode table that makes `resize2fs` drop a last group of
/// `len` blocks.
fn table_that_outweighs(len: u64) -> u64 {
    (len + 1).saturating_sub(BITMAPS + WORTHWHILE)
}
