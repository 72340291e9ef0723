//! Chooses between one table of group descriptors with reserved GDT blocks, and `meta_bg`.

use crate::diag::error::Lift;
use crate::ext::format::geometry::{Descriptors, Geometry};
use crate::ext::format::units::Block;
use crate::ext::plan::policy::growth;
use crate::ext::plan::settings::Settings;
use crate::{Feature, Features, OptionError};

const MAX_32_BIT: u64 = u32::MAX as u64;

/// One table followed by reserved GDT blocks, unless the table would take too much of a group.
pub(crate) fn choose_descriptors(
    settings: &Settings,
    geometry: &Geometry,
) -> Result<Descriptors, OptionError> {
    let group_bytes = geometry.offset_of(Block(geometry.blocks_per_group));
    let table = geometry.descriptor_blocks();
    let room = growth::most_descriptor_blocks(geometry)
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
    let Some(most) = most else { return Ok(Descriptors::MetaGroups) };
    let reserved_blocks = match settings.options.grow_to {
        Some(target) => reserve_for(target),
        None => reserve_for(growth::usual_target(geometry))
            .min(most)
            .min(growth::most_usual_reserve(geometry)),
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
