//! Decides where the filesystem ends, which may be before the end of the image.

use super::groups::{MIN_CLUSTERS_PER_GROUP, lay_out, metadata_end};
use super::last_group;
use crate::Feature;
use crate::ext::format::geometry::{Descriptors, Geometry};
use crate::ext::format::units::Group;
use crate::ext::plan::does_not_fit::DoesNotFit;
use crate::ext::plan::policy::spare::InodeCount;
use crate::ext::plan::settings::Settings;

/// The least size of an image is a multiple of this many bytes.
pub(crate) fn size_step(settings: &Settings) -> u64 {
    let page = if settings.options.ignores_resize2fs { 0 } else { last_group::PAGE_SIZE };
    settings.cluster_bytes().max(page)
}

/// The geometry for an image of `room` blocks. It uses as many of them as `resize2fs` would.
pub(crate) fn choose_geometry(
    settings: &Settings,
    room: u64,
    inodes: InodeCount,
) -> Result<Geometry, DoesNotFit> {
    let plain = usable_groups(settings, room, inodes);
    let is_settled = |geometry: &Geometry| last_group::resized(geometry, room) == geometry.blocks;
    if settings.options.ignores_resize2fs || plain.as_ref().is_ok_and(is_settled) {
        return plain;
    }
    let blocks = last_group::whole_pages(room, settings.block_size);
    let full = lay_out(settings, blocks, inodes, None)?;
    let missing = last_group::shortfall(&full);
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
        let per_group = last_group::table_that_outweighs(tail) * u64::from(cut.inodes_per_block());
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
    lay_out(settings, room, inodes, None).map_or(0, |full| last_group::shortfall(&full))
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
