//! The finished plan.

use super::groups::{self, GroupPlan};
use super::identity::{self, Identity};
use super::inventory::{Inventory, Role};
use super::node::Named;
use super::placement::Placement;
use super::regions::{self, Region};
use super::settings::Settings;
use super::sizing::{Counts, Fit};
use super::{journal, quota, superblock};
use crate::format::checksum::Crc;
use crate::format::fanout::Fanout;
use crate::format::geometry::Geometry;
use crate::format::superblock::Superblock;
use crate::format::units::{BlockSize, InodeNumber};
use crate::{Feature, QuotaKind, Summary, Warning};
use std::collections::BTreeMap;
use std::fmt;
use uuid::Uuid;

/// An image whose every byte is decided, made by [`plan`](crate::plan()). It refers to the content
/// of its tree, and can be written any number of times.
pub struct Layout<'tree> {
    pub(crate) summary: Summary,
    pub(crate) block_size: BlockSize,
    pub(crate) superblock: Box<Superblock>,
    pub(crate) journal_superblock: Option<Box<crate::format::journal::Superblock>>,
    pub(crate) regions: Vec<Region>,
    /// Absent from a journal device.
    pub(crate) filesystem: Option<Filesystem<'tree>>,
    pub(crate) external_journal: Option<Box<Layout<'static>>>,
    pub(super) warnings: Vec<Warning>,
}

pub(crate) struct Filesystem<'t> {
    /// With the features as written.
    pub settings: Settings,
    pub geometry: Geometry,
    pub inventory: Inventory<'t>,
    pub placement: Placement,
    pub groups: Vec<GroupPlan>,
    pub quota_files: BTreeMap<QuotaKind, Vec<u8>>,
}

impl Filesystem<'_> {
    pub fn free_blocks(&self) -> u64 {
        self.placement.space.free() * self.geometry.cluster_blocks
    }

    pub fn extent_tree(&self, number: InodeNumber) -> Fanout {
        let extents = self.placement.of(number).extents.len();
        self.inventory.demands[number.index()].extent_tree(extents, self.geometry.block_size)
    }

    /// The bytes of an inode's data and map.
    pub fn own_bytes(&self, number: InodeNumber) -> u64 {
        let map = self.placement.of(number).map_blocks.len() as u64;
        (self.inventory.demands[number.index()].clusters + map) * self.settings.cluster_bytes()
    }

    /// The bytes that a node is charged, in its inode and its quota. What holds its extended
    /// attributes counts in full even when shared.
    pub fn charged_bytes(&self, number: InodeNumber, named: &Named<'_>) -> u64 {
        let cluster = self.settings.cluster_bytes();
        let xattrs = named.xattrs.as_ref().map_or(0, |xattrs| {
            let values = xattrs.split.outside_values().map(|len| len.next_multiple_of(cluster));
            values.sum::<u64>() + u64::from(xattrs.block.is_some()) * cluster
        });
        self.own_bytes(number) + xattrs
    }

    fn summary(&self, size_bytes: u64, counts: Counts, uuid: Uuid) -> Summary {
        let (geometry, free) = (&self.geometry, self.free_blocks());
        let block = geometry.block_size.bytes();
        Summary {
            size_bytes,
            used_bytes: (geometry.blocks - free) * block,
            available_bytes: free.saturating_sub(counts.reserved + counts.withheld) * block,
            block_size: self.settings.options.block_size,
            blocks: geometry.blocks,
            free_blocks: free,
            reserved_blocks: counts.reserved,
            inode_size: geometry.inode_size,
            inodes: geometry.inodes(),
            free_inodes: geometry.inodes() - self.inventory.len(),
            groups: geometry.group_count(),
            blocks_per_group: geometry.blocks_per_group,
            inodes_per_group: geometry.inodes_per_group,
            reserved_descriptor_blocks: geometry.reserved_descriptor_blocks(),
            journal_bytes: self.inventory.demands[InodeNumber::JOURNAL.index()].end().0 * block,
            features: self.settings.features,
            uuid,
            hash_seed: self.inventory.hash_seed,
        }
    }
}

impl<'t> Layout<'t> {
    pub(super) fn of_filesystem(
        mut settings: Settings,
        mut inventory: Inventory<'t>,
        fit: Fit,
        identity: &Identity,
    ) -> Self {
        let Fit { size_bytes, features, geometry, tables, placement, sized, counts } = fit;
        settings.features = features;
        if !features.has(Feature::ResizeInode) {
            inventory.roles[InodeNumber::RESIZE.index()] = Role::Unused;
        }
        for (number, demand) in sized {
            inventory.demands[number.index()] = demand;
        }
        let groups = groups::plan(&settings, &geometry, tables, &inventory, &placement.space);
        let mut fs = Filesystem {
            settings,
            geometry,
            inventory,
            placement,
            groups,
            quota_files: BTreeMap::new(),
        };
        for kind in fs.settings.quota_kinds() {
            let file =
                quota::file(&fs.inventory, kind, |number, named| fs.charged_bytes(number, named));
            fs.quota_files.insert(kind, file);
        }

        let s = &fs.settings;
        let mut superblock = superblock::of_filesystem(&fs, counts);
        let uuid = s.options.uuid.unwrap_or_else(|| identity.uuid(&superblock));
        superblock.uuid = uuid.into_bytes();
        if s.has(Feature::MetadataCsumSeed) {
            superblock.checksum_seed = Crc::of_filesystem(uuid).0.into();
        }
        let external_journal = s.options.external_journal.then(|| {
            let own = s.options.journal_device.unwrap_or_else(|| identity::journal_uuid(uuid));
            superblock.journal_uuid = own.into_bytes();
            journal::device(s, own, Some(uuid), counts.journal).into()
        });
        Self {
            summary: fs.summary(size_bytes, counts, uuid),
            block_size: s.block_size,
            superblock: superblock.into(),
            journal_superblock: (s.has_internal_journal())
                .then(|| journal::superblock(s, uuid, 0, counts.journal).into()),
            regions: regions::of(&fs),
            filesystem: Some(fs),
            external_journal,
            warnings: Vec::new(),
        }
    }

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

    /// The image of the journal, if [`Options::external_journal`](crate::Options::external_journal)
    /// asked for one. The filesystem cannot be mounted without it.
    pub fn external_journal(&self) -> Option<&Layout<'static>> {
        self.external_journal.as_deref()
    }
}

impl fmt::Debug for Layout<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Layout").field("summary", &self.summary).finish_non_exhaustive()
    }
}
