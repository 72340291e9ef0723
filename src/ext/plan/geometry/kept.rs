//! The groups of a base image, at its own size or at another.

use super::{DoesNotFit, backups, check_reach, choose_descriptors, features_for};
use crate::ext::format::geometry::{Backups, Descriptors};
use crate::ext::format::{Geometry, Group, superblock};
use crate::ext::plan::geometry;
use crate::ext::plan::settings::Settings;
use crate::ext::survey::Survey;
use crate::{Feature, OptionError};

/// The features that decide what lies at the head of a group, and where its tables may be.
const SHAPING: [Feature; 5] = [
    Feature::ResizeInode,
    Feature::MetaBg,
    Feature::SparseSuper,
    Feature::SparseSuper2,
    Feature::FlexBg,
];

/// Whether the settings describe the base's groups, apart from their number.
pub(crate) fn is_asked_for(settings: &Settings, survey: &Survey) -> bool {
    let (base, options) = (&survey.geometry, &settings.options);
    let mut old = survey.superblock.features();
    let mut new = match choose_descriptors(settings, base) {
        Ok(descriptors) => features_for(settings, &Geometry { descriptors, ..base.clone() }),
        Err(_) => settings.features,
    };
    for features in [&mut old, &mut new] {
        if features.has(Feature::SparseSuper2) {
            features.insert(Feature::SparseSuper);
        }
    }
    let log_flex = if old.has(Feature::FlexBg) { survey.superblock.log_groups_per_flex } else { 0 };
    SHAPING.iter().all(|&feature| old.has(feature) == new.has(feature))
        && (settings.block_size, settings.cluster_blocks())
            == (base.block_size, base.cluster_blocks)
        && options.inode_size == base.inode_size
        && u32::from(settings.descriptor_size()) == base.descriptor_size
        && settings.groups_per_flex().ilog2() == u32::from(log_flex)
        && options.blocks_per_group.is_none_or(|n| u64::from(n) == base.clusters_per_group())
}

/// Whether the serializers can write the base's groups. The reader accepts more than that.
pub(crate) fn is_writable(settings: &Settings, base: &Geometry) -> bool {
    let step = base.inodes_per_block().max(8);
    let most_reserved = match settings.has(Feature::ResizeInode) {
        true => base.block_size.pointers(),
        false => 0,
    };
    let table_exists = match base.descriptors {
        Descriptors::Converted { table_blocks } => table_blocks <= base.descriptor_blocks(),
        Descriptors::Table { .. } | Descriptors::MetaGroups => true,
    };
    base.first_block.0 == u64::from(settings.cluster_bytes() == superblock::OFFSET)
        && base.blocks.is_multiple_of(base.cluster_blocks)
        && base.inodes_per_group.is_multiple_of(step)
        && base.inodes_per_group <= 65_536 - step
        && base.clusters_per_group().is_multiple_of(8)
        && base.clusters_per_group() <= settings.max_clusters_per_group().into()
        && base.reserved_descriptor_blocks() <= most_reserved
        && table_exists
}

/// The base's groups in an image of `size_bytes` that has `room` blocks, with at least `inodes`
/// inodes. Groups are added or removed at the end, as `resize2fs` would.
pub(crate) fn geometry(
    settings: &Settings,
    survey: &Survey,
    (size_bytes, room): (u64, u64),
    inodes: u64,
) -> Result<Geometry, DoesNotFit> {
    let base = &survey.geometry;
    let blocks = if size_bytes == survey.size_bytes && settings.options.blocks.is_none() {
        base.blocks
    } else {
        let full = with_blocks(settings, base, room - room % base.cluster_blocks)?;
        match settings.options.ignores_resize2fs {
            true => full.blocks,
            false => geometry::resized(&full, room),
        }
    };
    let geometry = with_blocks(settings, base, blocks)?;
    let least_groups = inodes.div_ceil(base.inodes_per_group.into());
    if u64::from(geometry.group_count()) < least_groups {
        let reach = base.first_block.0 + (least_groups - 1) * base.blocks_per_group + 1;
        return Err(DoesNotFit::Short(reach.saturating_sub(room).max(1)));
    }
    for group in [Group(0), geometry.last_group()] {
        let (head, end) = (geometry.head(group).end(), geometry.blocks_of(group).end);
        if head > end {
            return Err(DoesNotFit::Short(head - end));
        }
    }
    Ok(geometry)
}

/// If `room` blocks lose their last group, how many more it takes to keep that group.
pub(crate) fn gap_to_next_group(settings: &Settings, base: &Geometry, room: u64) -> u64 {
    with_blocks(settings, base, room).map_or(0, |full| geometry::shortfall(&full))
}

fn with_blocks(settings: &Settings, base: &Geometry, blocks: u64) -> Result<Geometry, DoesNotFit> {
    if blocks <= base.first_block.0 {
        return Err(DoesNotFit::Short(2 * base.cluster_blocks));
    }
    check_reach(settings, blocks, base.blocks_per_group)?;
    let mut geometry = Geometry { blocks, ..base.clone() };
    let groups = geometry.group_count();
    if groups.checked_mul(base.inodes_per_group).is_none() {
        return Err(OptionError::TOO_MANY_INODES.into());
    }
    let wanted = backups(settings, groups);
    let count = |backups| match backups {
        Backups::Listed(listed) => listed.iter().filter(|group| group.0 != 0).count(),
        Backups::Every | Backups::Sparse => 0,
    };
    if groups != base.group_count() || count(wanted) != count(base.backups) {
        geometry.backups = wanted;
    }
    geometry.descriptors = descriptors(settings, base, &geometry)?;
    Ok(geometry)
}

/// The table of descriptors grows into the reserved GDT blocks and gives blocks back to them, so
/// that nothing after them has to move.
fn descriptors(
    settings: &Settings,
    base: &Geometry,
    geometry: &Geometry,
) -> Result<Descriptors, OptionError> {
    let options = &settings.options;
    let table = geometry.descriptor_blocks();
    let is_asked = options.grow_to.or(options.reserved_descriptor_blocks).is_some();
    let reservable = settings.has(Feature::ResizeInode) && geometry.blocks <= u32::MAX.into();
    Ok(match base.descriptors {
        Descriptors::MetaGroups => Descriptors::MetaGroups,
        Descriptors::Converted { table_blocks } => {
            Descriptors::Converted { table_blocks: table_blocks.min(table) }
        }
        Descriptors::Table { reserved_blocks } => {
            match (base.descriptor_blocks() + reserved_blocks).checked_sub(table) {
                Some(left) if reservable && !is_asked => {
                    Descriptors::Table { reserved_blocks: left.min(base.block_size.pointers()) }
                }
                _ => choose_descriptors(settings, geometry)?,
            }
        }
    })
}
