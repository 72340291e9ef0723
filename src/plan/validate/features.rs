//! Which features and settings need or exclude each other.

use super::{Result, journal_modes};
use crate::Feature::{self, *};
use crate::format::block_map;
use crate::format::inode::LARGE_FILE;
use crate::plan::settings::Settings;
use crate::{CreatorOs, Inodes, OptionError, QuotaKind};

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

pub fn pairs(s: &Settings) -> Result {
    if let Some(&(a, b)) = NEEDS.iter().find(|&&(a, b)| s.has(a) && !s.has(b)) {
        return Err(OptionError::Needs(a, b));
    }
    if let Some(&(a, b)) = CONFLICTS.iter().find(|&&(a, b)| s.has(a) && s.has(b)) {
        return Err(OptionError::Conflict(a, b));
    }
    if s.has(JournalDev)
        && let Some(other) = s.features.iter().find(|&other| other != JournalDev)
    {
        return Err(OptionError::Conflict(JournalDev, other));
    }
    // The resize inode is as long as a doubly indirect block reaches.
    let reach = block_map::Indirect::roots(s.block_size)[2].first.0 * s.block_size.bytes();
    if s.has(ResizeInode) && !s.has(LargeFile) && reach >= LARGE_FILE {
        return Err(OptionError::Needs(ResizeInode, LargeFile));
    }
    Ok(())
}

/// Settings that belong to a feature.
pub fn requirements(s: &Settings) -> Result {
    let o = &s.options;
    let journal = if s.has(JournalDev) { JournalDev } else { HasJournal };
    let growth = if s.has(MetaBg) { MetaBg } else { ResizeInode };
    let rules = [
        (o.cluster_size.is_some(), "cluster-size", Bigalloc),
        (o.groups_per_flex.is_some(), "groups-per-flex", FlexBg),
        (o.packed_metadata, "packed-metadata", FlexBg),
        (s.descriptor_size() > 32, "a descriptor-size above 32", Bit64),
        (o.backups.is_some(), "backups", SparseSuper2),
        (o.grow_to.is_some(), "grow-to", growth),
        (o.reserved_descriptor_blocks.is_some(), "reserved-descriptor-blocks", ResizeInode),
        (o.fast_commit_size.is_some(), "fast-commit-size", FastCommit),
        (o.journal_size.is_some(), "journal-size", journal),
        (
            o.journal_size >= Some(LARGE_FILE) && s.has_internal_journal(),
            "a journal of 2 GiB or more",
            LargeFile,
        ),
        (o.lazy_journal, "lazy-journal", journal),
        (o.lazy_inode_tables && !s.has(UninitBg), "lazy-inode-tables", MetadataCsum),
        (o.journal_location.is_some(), "journal-location", HasJournal),
        (o.external_journal, "external-journal", HasJournal),
        (o.journal_device.is_some(), "journal-device", HasJournal),
        (o.journal_user.is_some(), "journal-user", JournalDev),
        (journal_modes(s) > 0, "a default journal mode", HasJournal),
        (o.quota_types.is_some(), "quota-types", Quota),
        (s.quota_kinds().contains(&QuotaKind::Project), "project quota", Project),
        (o.orphan_file_size.is_some(), "orphan-file-size", OrphanFile),
        (o.mmp_interval.is_some(), "mmp-interval", Mmp),
        (o.casefold_strict, "casefold-strict", Casefold),
    ];
    match rules.into_iter().find(|&(set, _, feature)| set && !s.has(feature)) {
        Some((_, setting, feature)) => Err(OptionError::SettingNeeds(setting, feature)),
        None => Ok(()),
    }
}

/// Settings that rule features out.
pub fn exclusions(s: &Settings) -> Result {
    let o = &s.options;
    let shapes_files = o.free.is_some()
        || o.free_inodes.is_some()
        || o.inodes != Inodes::Auto
        || o.blocks_per_group.is_some()
        || o.hash_seed.is_some();
    let rules: [(bool, &str, &[Feature]); 6] = [
        (shapes_files, "a setting for inodes, groups or free space", &[JournalDev]),
        (o.revision_0, "revision 0", Feature::ALL),
        (!s.has_large_inodes(), "an inode-size of 128", &[InlineData, Project]),
        (s.descriptor_size() == 32, "a descriptor-size of 32", &[Bit64]),
        // The kernel keeps no inode checksums for other systems.
        (o.creator_os != CreatorOs::Linux, "a creator-os other than linux", &[MetadataCsum]),
        // The Hurd has its own use for the inode fields that these need.
        (
            o.creator_os == CreatorOs::Hurd,
            "creator-os hurd",
            &[Filetype, Bit64, HugeFile, EaInode, Casefold],
        ),
    ];
    for (set, setting, features) in rules {
        if set && let Some(&feature) = features.iter().find(|&&feature| s.has(feature)) {
            return Err(OptionError::SettingExcludes(setting, feature));
        }
    }
    Ok(())
}
