//! Puts the results of the stages together in a [`Layout`], with its superblocks and its summary.

mod edited;
mod journal;
mod superblock;

pub(super) use journal::of_journal_device;

use super::filesystem::{Filesystem, Unchanged};
use super::identity::{self, Identity};
use super::inventory::demand::Demand;
use super::inventory::{Inventory, Role, measure};
use super::placement::tables;
use super::regions::{self, Region};
use super::search::{Counts, Fit};
use super::settings::Settings;
use crate::ext::format::superblock::Superblock;
use crate::ext::format::{Block, BlockSize, Crc, Extent, InodeNumber};
use crate::ext::old::Standing;
use crate::ext::summary::group_overhead;
use crate::ext::survey::Survey;
use crate::{Feature, Purpose, SpaceMap, Summary, Warning};
use std::collections::BTreeMap;
use std::fmt;
use uuid::Uuid;

/// Completes the layout of a filesystem, once a size has been found in which everything fits.
pub(crate) fn of_filesystem<'t>(
    mut settings: Settings,
    mut inventory: Inventory<'t>,
    fit: Fit,
    base: Option<&Survey>,
    identity: &Identity,
) -> Layout<'t> {
    let Fit { size_bytes, features, geometry, tables, placement, sized, counts } = fit;
    settings.features = features;
    let [resize, bad_blocks] =
        [InodeNumber::RESIZE, InodeNumber::BAD_BLOCKS].map(InodeNumber::index);
    for (row, is_gone) in [
        (
            resize,
            matches!(inventory.roles[resize], Role::Resize) && !features.has(Feature::ResizeInode),
        ),
        (bad_blocks, placement.in_place.loses(&inventory, bad_blocks)),
    ] {
        if is_gone {
            (inventory.roles[row], inventory.demands[row]) = (Role::Unused, Demand::default());
            inventory.carried.get_mut(row).map(Option::take);
        }
    }
    for (number, demand) in sized {
        let row = inventory.row(number);
        inventory.demands[row] = demand;
    }
    let groups = tables::count(&settings, &geometry, tables, &inventory, &placement.space);
    let mut fs = Filesystem {
        settings,
        geometry,
        inventory,
        placement,
        groups,
        quota_files: BTreeMap::new(),
        boot_sector: base.and_then(|survey| survey.boot_sector.clone()),
        unchanged: Unchanged::default(),
    };
    for kind in fs.settings.quota_kinds() {
        let has_moved =
            fs.inventory.nodes().any(|(it, _)| !fs.placement.in_place.has(fs.inventory.row(it)));
        let (file, _) = measure::quota_file(&fs.inventory, kind, has_moved, |number, named| {
            fs.charged_bytes(number, named)
        });
        fs.quota_files.insert(kind, file);
    }

    let settings = &fs.settings;
    let mut superblock = superblock::of_filesystem(&fs, counts);
    let uuid = settings.options.uuid.unwrap_or_else(|| identity.uuid(&superblock));
    superblock.uuid = uuid.into_bytes();
    if settings.has(Feature::MetadataCsumSeed) {
        superblock.checksum_seed = Crc::of_filesystem(uuid).0.into();
    }
    if let Some(survey) = base {
        superblock::carry_over(&mut superblock, settings, survey);
    }
    let external_journal = settings.options.external_journal.then(|| {
        let own = settings.options.journal_device.unwrap_or_else(|| identity::journal_uuid(uuid));
        superblock.journal_uuid = own.into_bytes();
        journal::device(settings, own, Some(uuid), counts.journal).into()
    });
    if let Some(old) = fs.inventory.old {
        edited::keep(&mut superblock, &mut fs, old);
    }
    let settings = &fs.settings;
    let journal_superblock = settings.has_internal_journal().then(|| {
        let kept = edited::journal_superblock(&fs, &superblock);
        kept.unwrap_or_else(|| journal::superblock(settings, uuid, 0, counts.journal).into())
    });
    Layout {
        summary: summary(&fs, size_bytes, counts, uuid),
        block_size: settings.block_size,
        superblock: superblock.into(),
        journal_superblock,
        regions: regions::of(&fs),
        filesystem: Some(fs),
        external_journal,
        warnings: Vec::new(),
    }
}

fn summary(fs: &Filesystem<'_>, size_bytes: u64, counts: Counts, uuid: Uuid) -> Summary {
    let (geometry, features) = (&fs.geometry, fs.settings.features);
    let journal_blocks = fs.inventory.demand(InodeNumber::JOURNAL).end().0;
    let free_inodes = geometry.inodes() - fs.inventory.len();
    Summary {
        size_bytes,
        journal_bytes: journal_blocks * geometry.block_size.bytes(),
        uuid,
        hash_seed: fs.inventory.hash_seed,
        ..Summary::of_filesystem(geometry, features, fs.free_blocks(), counts.reserved, free_inodes)
    }
}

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

    /// Gives a new filesystem with no external journal another UUID, as if its options had that.
    pub(crate) fn set_uuid(&mut self, uuid: Uuid) {
        (self.summary.uuid, self.superblock.uuid) = (uuid, uuid.into_bytes());
        if self.summary.features.has(Feature::MetadataCsumSeed) {
            self.superblock.checksum_seed = Crc::of_filesystem(uuid).0.into();
        }
        self.journal_superblock.iter_mut().for_each(|it| it.uuid = uuid.into_bytes());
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
            let old = fs.inventory.carried(fs.inventory.row(number));
            let purpose = match role {
                _ if old.is_some_and(|(_, _, old)| old.standing == Standing::Reserved) => {
                    Purpose::OtherMetadata
                }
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
        let deferred = fs.inventory.deferred().blocks.iter();
        used.extend(deferred.map(|it| (Block(it.start)..Block(it.end), Purpose::Data)));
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
