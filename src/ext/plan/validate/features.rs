//! Which features and settings need or exclude each other.

use super::shared::{Result, journal_modes};
use crate::Feature::{self, *};
use crate::diag::error::Setting::{self, Given};
use crate::ext::format::block_map;
use crate::ext::format::inode::LARGE_FILE;
use crate::ext::plan::settings::Settings;
use crate::{CreatorOs, Inodes, OptionError, OptionName, QuotaKind};

/// The first feature of each pair needs the second.
const NEEDS: &[(Feature, Feature)] = &[
    (Bit64, Extent),
    (Bigalloc, Extent),
    (Verity, Extent),
    (ResizeInode, SparseSuper),
    (MetadataCsumSeed, MetadataCsum),
    (FastCommit, HasJournal),
    (OrphanFile, HasJournal),
    (InlineData, ExtAttr),
    (EaInode, ExtAttr),
    (LargeDir, DirIndex),
];

const CONFLICTS: &[(Feature, Feature)] = &[(MetaBg, ResizeInode), (UninitBg, MetadataCsum)];

/// Refuses a feature that lacks one that it needs, and two features that conflict.
pub(crate) fn pairs(settings: &Settings) -> Result {
    for &(feature, needed) in NEEDS {
        if settings.has(feature) && !settings.has(needed) {
            return Err(OptionError::Needs(feature, needed));
        }
    }
    for &(first, second) in CONFLICTS {
        if settings.has(first) && settings.has(second) {
            return Err(OptionError::Conflict(first, second));
        }
    }
    if settings.has(JournalDev)
        && let Some(other) = settings.features.iter().find(|&other| other != JournalDev)
    {
        return Err(OptionError::Conflict(JournalDev, other));
    }
    // The resize inode's size is the reach of its doubly indirect block, which can make it a large
    // file.
    let reach =
        block_map::Indirect::roots(settings.block_size)[2].first.0 * settings.block_size.bytes();
    if settings.has(ResizeInode) && !settings.has(LargeFile) && reach >= LARGE_FILE {
        return Err(OptionError::Needs(ResizeInode, LargeFile));
    }
    Ok(())
}

/// Refuses a setting whose feature is off.
pub(crate) fn requirements(settings: &Settings) -> Result {
    let options = &settings.options;
    let journal = if settings.has(JournalDev) { JournalDev } else { HasJournal };
    let growth = if settings.has(MetaBg) { MetaBg } else { ResizeInode };
    let rules = [
        (options.cluster_size.is_some(), Given(OptionName::ClusterSize), Bigalloc),
        (options.groups_per_flex.is_some(), Given(OptionName::GroupsPerFlex), FlexBg),
        (options.packed_metadata, Given(OptionName::PackedMetadata), FlexBg),
        (settings.descriptor_size() > 32, Setting::LargeDescriptors, Bit64),
        (options.backups.is_some(), Given(OptionName::Backups), SparseSuper2),
        (options.grow_to.is_some(), Given(OptionName::GrowTo), growth),
        (
            options.reserved_descriptor_blocks.is_some(),
            Given(OptionName::ReservedDescriptorBlocks),
            ResizeInode,
        ),
        (options.fast_commit_size.is_some(), Given(OptionName::FastCommitSize), FastCommit),
        (options.journal_size.is_some(), Given(OptionName::JournalSize), journal),
        (
            options.journal_size >= Some(LARGE_FILE) && settings.has_internal_journal(),
            Setting::LargeJournal,
            LargeFile,
        ),
        (options.lazy_journal, Given(OptionName::LazyJournal), journal),
        (
            options.lazy_inode_tables && !settings.has(UninitBg),
            Given(OptionName::LazyInodeTables),
            MetadataCsum,
        ),
        (options.journal_location.is_some(), Given(OptionName::JournalLocation), HasJournal),
        (options.external_journal, Given(OptionName::ExternalJournal), HasJournal),
        (options.journal_device.is_some(), Given(OptionName::JournalDevice), HasJournal),
        (options.journal_user.is_some(), Given(OptionName::JournalUser), JournalDev),
        (journal_modes(settings) > 0, Setting::DefaultJournalMode, HasJournal),
        (options.quota_types.is_some(), Given(OptionName::QuotaTypes), Quota),
        (settings.quota_kinds().contains(&QuotaKind::Project), Setting::ProjectQuota, Project),
        (options.orphan_file_size.is_some(), Given(OptionName::OrphanFileSize), OrphanFile),
        (options.mmp_interval.is_some(), Given(OptionName::MmpInterval), Mmp),
        (options.casefold_strict, Given(OptionName::CasefoldStrict), Casefold),
    ];
    match rules.into_iter().find(|&(set, _, feature)| set && !settings.has(feature)) {
        Some((_, setting, feature)) => Err(OptionError::SettingNeeds(setting.key(), feature)),
        None => Ok(()),
    }
}

/// Refuses a feature that a setting rules out.
pub(crate) fn exclusions(settings: &Settings) -> Result {
    let options = &settings.options;
    let is_for_files = options.free.is_some()
        || options.free_inodes.is_some()
        || options.inodes != Inodes::Auto
        || options.blocks_per_group.is_some()
        || options.hash_seed.is_some();
    let rules: [(bool, Setting, &[Feature]); 6] = [
        (is_for_files, Setting::ForFiles, &[JournalDev]),
        (options.revision_0, Setting::Revision0, Feature::ALL),
        (!settings.has_large_inodes(), Setting::SmallInodes, &[InlineData, Project]),
        (settings.descriptor_size() == 32, Setting::SmallDescriptors, &[Bit64]),
        // The kernel keeps no inode checksums for other systems.
        (options.creator_os != CreatorOs::Linux, Setting::CreatorNotLinux, &[MetadataCsum]),
        // The Hurd has its own use for the inode fields that these need.
        (
            options.creator_os == CreatorOs::Hurd,
            Setting::CreatorHurd,
            &[Filetype, Bit64, HugeFile, EaInode, Casefold],
        ),
    ];
    for (set, setting, features) in rules {
        if set && let Some(&feature) = features.iter().find(|&&feature| settings.has(feature)) {
            return Err(OptionError::SettingExcludes(setting.key(), feature));
        }
    }
    Ok(())
}
