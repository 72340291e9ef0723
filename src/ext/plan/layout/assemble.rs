//! Makes the layout of a filesystem from the size that the search has found.

use super::finished::Layout;
use super::{journal, superblock};
use crate::ext::format::checksum::Crc;
use crate::ext::format::units::InodeNumber;
use crate::ext::plan::filesystem::Filesystem;
use crate::ext::plan::identity::{self, Identity};
use crate::ext::plan::inventory::{Inventory, Role, quota};
use crate::ext::plan::placement::tables;
use crate::ext::plan::regions;
use crate::ext::plan::search::{Counts, Fit};
use crate::ext::plan::settings::Settings;
use crate::ext::survey::Survey;
use crate::{Feature, Summary};
use std::collections::BTreeMap;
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
    if !features.has(Feature::ResizeInode) {
        let row = inventory.row(InodeNumber::RESIZE);
        inventory.roles[row] = Role::Unused;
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
    };
    for kind in fs.settings.quota_kinds() {
        let file =
            quota::file(&fs.inventory, kind, |number, named| fs.charged_bytes(number, named));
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
    Layout {
        summary: summary(&fs, size_bytes, counts, uuid),
        block_size: settings.block_size,
        superblock: superblock.into(),
        journal_superblock: (settings.has_internal_journal())
            .then(|| journal::superblock(settings, uuid, 0, counts.journal).into()),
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
