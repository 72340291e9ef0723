//! The rules that options must keep, so that the kernel mounts the result and e2fsck accepts it:
//! the values that each option can take, and which features and settings need or exclude each
//! other.

use super::geometry::MIN_CLUSTERS_PER_GROUP;
use super::settings::Settings;
use crate::Feature::{self, *};
use crate::diag::error::Setting::{self, Given};
use crate::ext::format::inode::LARGE_FILE;
use crate::ext::format::{block_map, journal, mmp, orphan, time};
use crate::util::HumanSize;
use crate::{
    CreatorOs, Free, Inodes, MountDefault, OptionError, OptionName, Percent, QuotaKind, Size,
};

pub(crate) fn check(settings: &Settings) -> Result {
    settings.options.check_drawn()?;
    geometry(settings)?;
    others(settings)?;
    exact_counts(settings)?;
    exclusions(settings)?;
    pairs(settings)?;
    requirements(settings)
}

pub(crate) type Result = std::result::Result<(), OptionError>;

/// How many of the default mount options choose a journal mode.
fn journal_modes(settings: &Settings) -> usize {
    use MountDefault::{JournalData, JournalDataOrdered, JournalDataWriteback};
    let modes = [JournalData, JournalDataOrdered, JournalDataWriteback];
    modes.iter().filter(|mode| settings.options.default_mount_options.contains(mode)).count()
}

/// Checks a value, if there is one.
fn require<T: ToString + Copy>(
    option: OptionName,
    value: impl Into<Option<T>>,
    valid: impl Fn(T) -> bool,
    expected: &str,
) -> Result {
    match value.into() {
        Some(value) if !valid(value) => Err(OptionError::invalid(option, value, expected)),
        _ => Ok(()),
    }
}

/// Refuses a value, if there is one, because other options rule it out.
fn forbid(option: OptionName, value: Option<impl ToString>, expected: &str) -> Result {
    value.map_or(Ok(()), |value| Err(OptionError::invalid(option, value, expected)))
}

fn power_of_two(option: OptionName, value: impl Into<Option<u32>>, min: u32, max: u32) -> Result {
    let valid = |value: u32| value.is_power_of_two() && (min..=max).contains(&value);
    require(option, value, valid, &format!("a power of two from {min} to {max}"))
}

pub(crate) fn geometry(settings: &Settings) -> Result {
    let options = &settings.options;
    // `s_inode_size` has 16 bits.
    let max_inode = if options.revision_0 { 128 } else { options.block_size.min(1 << 15) };
    power_of_two(OptionName::InodeSize, options.inode_size, 128, max_inode)?;
    // A group's blocks are counted in 32 bits, and e2fsck takes clusters of up to 512 MiB.
    let max_cluster = (1 << 29).min(
        u64::from(options.block_size) * (1 << 31)
            / u64::from(settings.block_size.bits().min(1 << 16)),
    );
    power_of_two(
        OptionName::ClusterSize,
        options.cluster_size,
        options.block_size,
        crate::util::num::fit(max_cluster),
    )?;
    power_of_two(OptionName::GroupsPerFlex, options.groups_per_flex, 1, 1 << 31)?;
    power_of_two(OptionName::DescriptorSize, options.descriptor_size.map(u32::from), 32, 1024)?;
    let (min, max) = (MIN_CLUSTERS_PER_GROUP, settings.max_clusters_per_group().into());
    let valid = |count: u32| count.is_multiple_of(8) && (min..=max).contains(&count.into());
    let expected = format!("a multiple of 8 from {min} to {max}");
    require(OptionName::BlocksPerGroup, options.blocks_per_group, valid, &expected)?;
    require(OptionName::Backups, options.backups, |count: u8| count <= 2, "0, 1 or 2")?;
    if let Inodes::BytesPer(bytes) = options.inodes {
        let min = u64::from(options.inode_size * 2).max(1024);
        require(
            OptionName::BytesPerInode,
            bytes,
            |bytes: u64| bytes >= min,
            &format!("{min} or more"),
        )?;
    }
    let reserved = options.reserved_percent;
    require(
        OptionName::ReservedPercent,
        reserved,
        |share: Percent| share <= Percent::new(50),
        "at most 50",
    )?;
    if let Some(Free::Share(share)) = options.free {
        let valid = |share: Percent| share.of(1000) + reserved.of(1000) <= 950;
        require(
            OptionName::Free,
            share,
            valid,
            &format!("at most 95% less the reserved {reserved}"),
        )?;
    }
    Ok(())
}

/// Checks the counts that replace what the planner would work out from the size.
fn exact_counts(settings: &Settings) -> Result {
    let options = &settings.options;
    let whole = match options.size {
        Size::Exact(bytes) => Some(bytes / settings.block_size.bytes()),
        _ => None,
    };
    let within = |count: u64| count > 0 && Some(count) <= whole;
    require(OptionName::Blocks, options.blocks, within, "no more than an exact size holds")?;
    // e2fsck treats a larger `s_r_blocks_count` as damage.
    let half = options.blocks.or(whole).map(|blocks| blocks / 2);
    let expected = "at most half of the blocks of an exact size";
    require(
        OptionName::ReservedBlocks,
        options.reserved_blocks,
        |count: u64| Some(count) <= half,
        expected,
    )?;
    let reserve = options.reserved_descriptor_blocks.filter(|_| options.grow_to.is_some());
    forbid(
        OptionName::ReservedDescriptorBlocks,
        reserve,
        "none, since the size to grow to decides them",
    )
}

pub(crate) fn others(settings: &Settings) -> Result {
    let options = &settings.options;
    let texts = [
        (OptionName::Label, &options.label, 16),
        (OptionName::LastMounted, &options.last_mounted, 63),
        (OptionName::MountOptions, &options.mount_options, 63),
    ];
    for (option, text, max) in texts {
        let valid = |text: &String| text.len() <= max && !text.contains('\0');
        require(option, text, valid, &format!("at most {max} bytes of text"))?;
    }
    let sizes = [
        (OptionName::JournalSize, options.journal_size, journal::MIN_BLOCKS, journal::MAX_BLOCKS),
        (OptionName::FastCommitSize, options.fast_commit_size, 1, journal::MAX_BLOCKS),
        (
            OptionName::OrphanFileSize,
            options.orphan_file_size,
            1,
            orphan::max_blocks(settings.block_size),
        ),
    ];
    for (option, bytes, min, max) in sizes {
        let [min, max] = [min, max].map(|blocks| blocks * settings.block_size.bytes());
        let expected = format!("a size from {} to {}", HumanSize(min), HumanSize(max));
        require(option, bytes, |bytes: u64| (min..=max).contains(&bytes), &expected)?;
    }
    if settings.has(Feature::HasJournal) && !settings.has_internal_journal() {
        forbid(
            OptionName::JournalLocation,
            options.journal_location,
            "none, since the journal is external",
        )?;
    }
    if options.journal_device.is_some() && !options.external_journal {
        forbid(
            OptionName::JournalSize,
            options.journal_size,
            "none, since the journal exists already",
        )?;
    }
    let several = (journal_modes(settings) > 1).then_some("several journal modes");
    forbid(OptionName::DefaultMountOptions, several, "one")?;
    let no_kinds = options.quota_types.as_ref().is_some_and(|kinds| kinds.is_empty());
    let no_kinds = (no_kinds && !options.keeps_idle_features).then_some("none");
    forbid(OptionName::QuotaTypes, no_kinds, "some of user, group and project")?;
    let valid = |seconds: u16| (1..=mmp::MAX_INTERVAL).contains(&seconds);
    require(
        OptionName::MmpInterval,
        options.mmp_interval,
        valid,
        &format!("1 to {}", mmp::MAX_INTERVAL),
    )?;
    require(
        OptionName::MaxMountCount,
        options.max_mount_count,
        |count: u16| count <= 32_767,
        "at most 32767",
    )?;
    let expected = format!("at most {}", time::SUPERBLOCK_MAX);
    require(
        OptionName::Date,
        options.date,
        |seconds: u64| seconds <= time::SUPERBLOCK_MAX,
        &expected,
    )?;
    require(
        OptionName::SourceDateEpoch,
        options.source_date_epoch,
        |seconds: u64| seconds <= time::SUPERBLOCK_MAX,
        &expected,
    )
}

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

/// Whether the base too has `feature` without `needed`, and the planner can do without it.
fn is_inherited(settings: &Settings, feature: Feature, needed: Feature) -> bool {
    matches!(feature, Verity | LargeDir | ResizeInode)
        && settings.options.base.is_some_and(|(base, _)| base.has(feature) && !base.has(needed))
}

/// Refuses a feature that lacks one that it needs, and two features that conflict.
pub(crate) fn pairs(settings: &Settings) -> Result {
    for &(feature, needed) in NEEDS {
        if settings.has(feature)
            && !settings.has(needed)
            && !is_inherited(settings, feature, needed)
        {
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
    if settings.has(ResizeInode)
        && !settings.has(LargeFile)
        && reach >= LARGE_FILE
        && !is_inherited(settings, ResizeInode, LargeFile)
    {
        return Err(OptionError::Needs(ResizeInode, LargeFile));
    }
    Ok(())
}

/// Refuses a setting whose feature is off.
fn requirements(settings: &Settings) -> Result {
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
fn exclusions(settings: &Settings) -> Result {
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
    // Old versions of mke2fs gave the Hurd `filetype`, and e2fsck lets that pass.
    let is_inherited = |feature| {
        feature == Filetype
            && options.base.is_some_and(|(base, creator)| {
                base.has(feature) && creator == CreatorOs::Hurd && !options.revision_0
            })
    };
    for (set, setting, features) in rules {
        if set
            && let Some(&feature) =
                features.iter().find(|&&it| settings.has(it) && !is_inherited(it))
        {
            return Err(OptionError::SettingExcludes(setting.key(), feature));
        }
    }
    Ok(())
}
