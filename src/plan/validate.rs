//! The rules that options must keep, so that the kernel mounts the result and e2fsck accepts it.

use super::settings::Settings;
use crate::Feature::{self, *};
use crate::format::{block_map, journal, mmp, orphan, time};
use crate::text::HumanSize;
use crate::{CreatorOs, Free, Inodes, MountDefault, OptionError, Percent, QuotaKind, Size};

type Result = std::result::Result<(), OptionError>;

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

pub fn check(settings: &Settings) -> Result {
    geometry_values(settings)?;
    other_values(settings)?;
    exact_counts(settings)?;
    exclusions(settings)?;
    features(settings)?;
    requirements(settings)
}

fn features(s: &Settings) -> Result {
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
    if s.has(ResizeInode) && !s.has(LargeFile) && reach >= super::limit::LARGE_FILE {
        return Err(OptionError::Needs(ResizeInode, LargeFile));
    }
    Ok(())
}

/// Settings that belong to a feature.
fn requirements(s: &Settings) -> Result {
    let o = &s.options;
    let journal = if s.has(JournalDev) { JournalDev } else { HasJournal };
    let growth = if s.has(MetaBg) { MetaBg } else { ResizeInode };
    let rules = [
        (o.cluster_size.is_some(), "cluster-size", Bigalloc),
        (o.flex_groups.is_some(), "flex-groups", FlexBg),
        (o.packed_metadata, "packed-metadata", FlexBg),
        (s.descriptor_size() > 32, "a descriptor-size above 32", Bit64),
        (o.backups.is_some(), "backups", SparseSuper2),
        (o.grow_to.is_some(), "grow-to", growth),
        (o.reserved_descriptor_blocks.is_some(), "reserved-descriptor-blocks", ResizeInode),
        (o.fast_commit_size.is_some(), "fast-commit-size", FastCommit),
        (o.journal_size.is_some(), "journal-size", journal),
        (
            o.journal_size >= Some(super::limit::LARGE_FILE) && s.has_internal_journal(),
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
fn exclusions(s: &Settings) -> Result {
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

fn journal_modes(s: &Settings) -> usize {
    use MountDefault::{JournalData, JournalDataOrdered, JournalDataWriteback};
    let modes = [JournalData, JournalDataOrdered, JournalDataWriteback];
    modes.iter().filter(|mode| s.options.default_mount_options.contains(mode)).count()
}

/// Checks a value, if there is one.
fn require<T: ToString + Copy>(
    option: &str,
    value: impl Into<Option<T>>,
    valid: impl Fn(T) -> bool,
    expected: &str,
) -> Result {
    match value.into() {
        Some(value) if !valid(value) => Err(OptionError::value(option, value, expected)),
        _ => Ok(()),
    }
}

fn power_of_two(option: &str, value: impl Into<Option<u32>>, min: u32, max: u32) -> Result {
    let valid = |value: u32| value.is_power_of_two() && (min..=max).contains(&value);
    require(option, value, valid, &format!("a power of two from {min} to {max}"))
}

fn geometry_values(s: &Settings) -> Result {
    let o = &s.options;
    // The superblock gives an inode's size 16 bits.
    let max_inode = if o.revision_0 { 128 } else { o.block_size.min(1 << 15) };
    power_of_two("inode-size", o.inode_size, 128, max_inode)?;
    // A group's blocks are counted in 32 bits, and e2fsck takes clusters of up to 512 MiB.
    let max_cluster = (1 << 29)
        .min(u64::from(o.block_size) * (1 << 31) / u64::from(s.block_size.bits().min(1 << 16)));
    power_of_two("cluster-size", o.cluster_size, o.block_size, crate::num::fit(max_cluster))?;
    power_of_two("flex-groups", o.flex_groups, 1, 1 << 31)?;
    power_of_two("descriptor-size", o.descriptor_size.map(u32::from), 32, 1024)?;
    let max = s.max_clusters_per_group();
    let valid = |count: u32| count.is_multiple_of(8) && (256..=max).contains(&count);
    let expected = format!("a multiple of 8 from 256 to {max}");
    require("blocks-per-group", o.blocks_per_group, valid, &expected)?;
    require("backups", o.backups, |count: u8| count <= 2, "0, 1 or 2")?;
    if let Inodes::BytesPer(bytes) = o.inodes {
        let min = u64::from(o.inode_size * 2).max(1024);
        require("bytes-per-inode", bytes, |bytes: u64| bytes >= min, &format!("{min} or more"))?;
    }
    let reserved = o.reserved_percent;
    require("reserved-percent", reserved, |p: Percent| p <= Percent::new(50), "at most 50")?;
    if let Some(Free::Share(share)) = o.free {
        let valid = |share: Percent| share.of(1000) + reserved.of(1000) <= 950;
        require("free", share, valid, &format!("at most 95% less the reserved {reserved}"))?;
    }
    Ok(())
}

/// Counts that stand in for what the planner would work out from the size.
fn exact_counts(s: &Settings) -> Result {
    let o = &s.options;
    let whole = match o.size {
        Size::Exact(bytes) => Some(bytes / s.block_size.bytes()),
        _ => None,
    };
    let within = |count: u64| count > 0 && Some(count) <= whole;
    require("blocks", o.blocks, within, "no more than an exact size holds")?;
    // e2fsck takes a larger reserve for damage.
    let half = o.blocks.or(whole).map(|blocks| blocks / 2);
    let expected = "at most half of the blocks of an exact size";
    require("reserved-blocks", o.reserved_blocks, |count: u64| Some(count) <= half, expected)?;
    let (reserve, alone) = (o.reserved_descriptor_blocks, |_: u64| o.grow_to.is_none());
    require("reserved-descriptor-blocks", reserve, alone, "none, since grow-to decides them")
}

fn other_values(s: &Settings) -> Result {
    let o = &s.options;
    let texts = [
        ("label", &o.label, 16),
        ("last-mounted", &o.last_mounted, 63),
        ("mount-options", &o.mount_options, 63),
    ];
    for (option, text, max) in texts {
        let valid = |text: &String| text.len() <= max && !text.contains('\0');
        require(option, text, valid, &format!("at most {max} bytes of text"))?;
    }
    let sizes = [
        ("journal-size", o.journal_size, journal::MIN_BLOCKS, journal::MAX_BLOCKS),
        ("fast-commit-size", o.fast_commit_size, 1, journal::MAX_BLOCKS),
        ("orphan-file-size", o.orphan_file_size, 1, orphan::max_blocks(s.block_size)),
    ];
    for (option, bytes, min, max) in sizes {
        let [min, max] = [min, max].map(|blocks| blocks * s.block_size.bytes());
        let expected = format!("a size from {} to {}", HumanSize(min), HumanSize(max));
        require(option, bytes, |bytes: u64| (min..=max).contains(&bytes), &expected)?;
    }
    let (internal, made) =
        (s.has_internal_journal(), o.journal_device.is_none() || o.external_journal);
    let only_internal = "none, since the journal is external";
    require(
        "journal-location",
        o.journal_location,
        |_: u64| internal || !s.has(HasJournal),
        only_internal,
    )?;
    require(
        "journal-size",
        o.journal_size,
        |_: u64| made,
        "none, since the journal exists already",
    )?;
    require(
        "default-mount-options",
        "several journal modes",
        |_: &str| journal_modes(s) <= 1,
        "one",
    )?;
    require(
        "quota-types",
        "none",
        |_: &str| o.quota_types.as_ref().is_none_or(|kinds| !kinds.is_empty()),
        "some of user, group and project",
    )?;
    require(
        "mmp-interval",
        o.mmp_interval,
        |n: u16| (1..=mmp::MAX_INTERVAL).contains(&n),
        "1 to 300",
    )?;
    require("max-mount-count", o.max_mount_count, |n: u16| n <= 32_767, "at most 32767")?;
    let expected = format!("at most {}", time::SUPERBLOCK_MAX);
    require("date", o.date, |t: u64| t <= time::SUPERBLOCK_MAX, &expected)?;
    require("SOURCE_DATE_EPOCH", o.source_date_epoch, |t: u64| t <= time::SUPERBLOCK_MAX, &expected)
}
