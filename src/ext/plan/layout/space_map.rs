//! Where the space of a layout goes.

use super::finished::Layout;
use crate::ext::format::extent::Extent;
use crate::ext::plan::inventory::Role;
use crate::ext::space_map::group_overhead;
use crate::{Purpose, SpaceMap};

impl Layout<'_> {
    /// What each block will be for: the same that the reader finds in the written image.
    pub fn space_map(&self) -> SpaceMap {
        let Some(fs) = &self.filesystem else {
            let runs = vec![(0..self.summary.blocks, Purpose::Journal)];
            return SpaceMap {
                runs,
                first_block: 0,
                backup_groups: Vec::new(),
                groups_per_flex: 1,
            };
        };
        let (mut used, placement) = (Vec::new(), &fs.placement);
        for (group, plan) in fs.geometry.groups().zip(&fs.groups) {
            used.extend(group_overhead(&fs.geometry, group, plan.tables));
        }
        let single = |&block| (block..block + 1, Purpose::OtherMetadata);
        for (number, role) in fs.inventory.iter() {
            let purpose = match role {
                Role::Node(named) if named.directory().is_some() => Purpose::Directories,
                Role::Node(_) => Purpose::Data,
                Role::Journal => Purpose::Journal,
                Role::Unused
                | Role::Resize
                | Role::Quota(_)
                | Role::OrphanFile
                | Role::XattrValue(_) => Purpose::OtherMetadata,
            };
            let placed = fs.placed(number);
            for blocks in placed.extents.iter().map(Extent::span) {
                // Files follow each other, so joining them here saves most of the list.
                match used.last_mut() {
                    Some((last, of)) if (last.end, *of) == (blocks.start, purpose) => {
                        last.end = blocks.end
                    }
                    _ => used.push((blocks, purpose)),
                }
            }
            used.extend(placed.map_blocks.iter().map(single));
        }
        let others = placement
            .xattr_blocks
            .iter()
            .chain(&placement.resize_block)
            .chain(&placement.mmp_block);
        used.extend(others.map(single));
        SpaceMap::new(&fs.geometry, self.superblock.log_groups_per_flex, used)
    }
}
