//! The finished plan, and where its space goes.

use crate::ext::format::extent::Extent;
use crate::ext::format::superblock::Superblock;
use crate::ext::format::units::BlockSize;
use crate::ext::plan::filesystem::Filesystem;
use crate::ext::plan::inventory::Role;
use crate::ext::plan::regions::Region;
use crate::ext::space_map::group_overhead;
use crate::{Purpose, SpaceMap, Summary, Warning};
use std::fmt;

/// An image whose every byte is decided, made by [`plan`](crate::plan()). It refers to the content
/// of its tree, and can be written any number of times.
pub struct Layout<'tree> {
    pub(crate) summary: Summary,
    pub(crate) block_size: BlockSize,
    pub(crate) superblock: Box<Superblock>,
    pub(crate) journal_superblock: Option<Box<crate::ext::format::journal::Superblock>>,
    pub(crate) regions: Vec<Region>,
    /// A journal device has none.
    pub(crate) filesystem: Option<Filesystem<'tree>>,
    pub(crate) external_journal: Option<Box<Layout<'static>>>,
    pub(in crate::ext::plan) warnings: Vec<Warning>,
}

impl Layout<'_> {
    /// The size, the counts and the identity of the image.
    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    /// What was left out or is seldom meant: the warnings of the tree, as
    /// [`Tree::warnings`](crate::Tree::warnings) gives them, then those about the tree's root
    /// directory and the options.
    pub fn warnings(&self) -> Vec<Warning> {
        self.warnings.clone()
    }

    pub(crate) fn warnings_mut(&mut self) -> &mut Vec<Warning> {
        &mut self.warnings
    }

    /// The image of the journal, if [`Options::external_journal`](crate::Options::external_journal)
    /// asked for one. The filesystem cannot be mounted without it.
    pub fn external_journal(&self) -> Option<&Layout<'static>> {
        self.external_journal.as_deref()
    }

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

impl fmt::Debug for Layout<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Layout").field("summary", &self.summary).finish_non_exhaustive()
    }
}
