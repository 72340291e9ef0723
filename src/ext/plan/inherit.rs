//! The options that a base image implies.
//!
//! An option that always has a value gets the base's from [`options_of`], for the caller to change.
//! One that may be left to the planner is filled in later by [`fill`], and only if it still applies.

use super::geometry::MIN_CLUSTERS_PER_GROUP;
use super::reuse::Reuse;
use super::settings::Settings;
use crate::ext::format::geometry::Backups;
use crate::ext::format::inode::BASE_SIZE;
use crate::ext::format::superblock::{self, Superblock};
use crate::ext::format::{journal, mmp, orphan};
use crate::ext::options::{CREATORS, ERROR_BEHAVIOURS, HASHES, MOUNT_DEFAULTS};
use crate::ext::survey::Survey;
use crate::util::{fit, join64};
use crate::{Feature, Features, MountDefault, Options, Percent, Size};
use uuid::Uuid;

/// The options that give the base's settings.
pub(crate) fn options_of(survey: &Survey) -> Options {
    let (sb, geometry, usual) = (&survey.superblock, &survey.geometry, Options::default());
    let features = writable(sb.features());
    let has_small_inodes = geometry.inode_size as usize == BASE_SIZE;
    let creator_os = decode(CREATORS, |os| os as u32 == sb.creator_os.get(), usual.creator_os);
    Options {
        size: Size::Exact(survey.size_bytes),
        revision_0: sb.revision == 0 && features == Features::default(),
        errors: decode(ERROR_BEHAVIOURS, |known| known as u16 == sb.errors.get(), usual.errors),
        default_mount_options: mount_defaults(sb, features).collect(),
        mount_options: text(&sb.mount_options, 63),
        max_mount_count: Some(sb.max_mount_count.get()).filter(|n| (1..=32_767).contains(n)),
        check_interval: sb.check_interval.get(),
        reserved_uid: sb.reserved_uid_lo.get(),
        reserved_gid: sb.reserved_gid_lo.get(),
        last_mounted: text(&sb.last_mounted, 63),
        creator_os,
        label: label(sb),
        uuid: Some(Uuid::from_bytes(sb.uuid)),
        block_size: fit(geometry.block_size.bytes()),
        features,
        inode_size: geometry.inode_size,
        reserved_percent: reserved_percent(survey),
        stride: sb.raid_stride.get(),
        stripe_width: sb.raid_stripe_width.get(),
        hash: decode(HASHES, |hash| hash as u8 == sb.default_hash, usual.hash),
        unsigned_hash: sb.flags.get() & superblock::FLAG_UNSIGNED_HASH != 0,
        hash_seed: Some(Uuid::from_bytes(sb.hash_seed)),
        keeps_idle_features: has_small_inodes && features.has(Feature::ExtraIsize),
        base: Some((features, creator_os)),
        ..usual
    }
}

fn decode<T: Copy>(known: &[(&str, T)], is_stored: impl Fn(T) -> bool, otherwise: T) -> T {
    known.iter().map(|&(_, value)| value).find(|&value| is_stored(value)).unwrap_or(otherwise)
}

/// A text field, as far as it is UTF-8 and no longer than `most` bytes.
fn text(field: &[u8], most: usize) -> String {
    let bytes = field[..most].split(|&byte| byte == 0).next().unwrap_or_default();
    bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid()).into()
}

pub(crate) fn label(sb: &Superblock) -> String {
    text(&sb.label, sb.label.len())
}

/// Other tools leave flags on that have lost their meaning, and flags off that others imply.
fn writable(mut features: Features) -> Features {
    use Feature::*;
    if features.has(MetadataCsum) {
        features.remove(UninitBg);
    } else {
        features.remove(MetadataCsumSeed);
    }
    if !features.has(HasJournal) {
        features.remove(FastCommit);
        features.remove(OrphanFile);
    }
    if features.has(InlineData) || features.has(EaInode) {
        features.insert(ExtAttr);
    }
    if features.has(ResizeInode) && features.has(SparseSuper2) {
        features.insert(SparseSuper);
    }
    features
}

fn mount_defaults(sb: &Superblock, features: Features) -> impl Iterator<Item = MountDefault> {
    const JOURNAL_MODE: u32 = MountDefault::JournalDataWriteback as u32;
    let stored = sb.default_mount_options.get();
    MOUNT_DEFAULTS.iter().map(|&(_, known)| known).filter(move |&known| match known as u32 {
        mode if mode & JOURNAL_MODE != 0 => {
            stored & JOURNAL_MODE == mode && features.has(Feature::HasJournal)
        }
        bit => stored & bit != 0,
    })
}

fn reserved_blocks(survey: &Survey) -> u64 {
    let sb = &survey.superblock;
    let high = if sb.features().has(Feature::Bit64) { sb.reserved_blocks_hi.get() } else { 0 };
    join64(sb.reserved_blocks_lo, high).min(survey.geometry.blocks / 2)
}

fn reserved_percent(survey: &Survey) -> Percent {
    Percent::giving(reserved_blocks(survey), survey.geometry.blocks).min(Percent::new(50))
}

/// The base's own count of reserved blocks, which no share may give exactly, if neither the share
/// nor the number of blocks has changed.
pub(crate) fn same_reserve(settings: &Settings, survey: &Survey, blocks: u64) -> Option<u64> {
    let is_same = blocks == survey.geometry.blocks
        && settings.options.reserved_percent == reserved_percent(survey);
    is_same.then(|| reserved_blocks(survey))
}

/// `s_mkfs_time`.
pub(crate) fn date(survey: &Survey) -> u64 {
    join64(survey.superblock.mkfs_time, survey.superblock.mkfs_time_hi)
}

/// Fills in the options that were left to the planner. The settings have been validated already,
/// so each value is taken only if the planner can work with it.
pub(crate) fn fill(settings: &mut Settings, reuse: Reuse<'_>) {
    fill_settings(settings, reuse.survey);
    if let Some(survey) = Reuse::blocks(Some(reuse), settings) {
        fill_lengths(settings, survey);
    }
}

fn fill_settings(settings: &mut Settings, survey: &Survey) {
    let (sb, geometry) = (&survey.superblock, &survey.geometry);
    let (old, new) = (sb.features(), settings.features);
    let both = |feature| old.has(feature) && new.has(feature);
    let same_blocks = geometry.block_size == settings.block_size;
    let options = &mut settings.options;
    if !options.uuid_covers_content {
        options.uuid.get_or_insert(Uuid::from_bytes(sb.uuid));
    }
    options.hash_seed.get_or_insert(Uuid::from_bytes(sb.hash_seed));
    options.date.get_or_insert(date(survey).min(options.source_date_epoch.unwrap_or(u64::MAX)));
    options.lazy_inode_tables |= survey.lazy_inode_tables && new.has_group_checksums();
    options.casefold_strict |=
        both(Feature::Casefold) && sb.encoding_flags.get() & superblock::ENCODING_STRICT != 0;
    if both(Feature::Bigalloc) && same_blocks {
        let bytes = geometry.cluster_blocks * geometry.block_size.bytes();
        options.cluster_size.get_or_insert(fit(bytes));
    }
    if both(Feature::FlexBg) && sb.log_groups_per_flex < 32 {
        options.groups_per_flex.get_or_insert(1 << sb.log_groups_per_flex);
    }
    if both(Feature::Bit64) {
        options.descriptor_size.get_or_insert(fit(geometry.descriptor_size));
    }
    if let (true, Backups::Listed(groups)) = (both(Feature::SparseSuper2), geometry.backups) {
        // A small filesystem has fewer backups than were asked for.
        let count = groups.iter().filter(|group| group.0 != 0).count();
        if count + 1 < geometry.group_count() as usize {
            options.backups.get_or_insert(fit(count));
        }
    }
    if both(Feature::Quota) && old.has(Feature::Project) == new.has(Feature::Project) {
        options.quota_types.get_or_insert_with(|| survey.quota_files.keys().copied().collect());
    }
    if both(Feature::Mmp) && (1..=mmp::MAX_INTERVAL).contains(&sb.mmp_interval.get()) {
        options.mmp_interval.get_or_insert(sb.mmp_interval.get());
    }
    let wants_internal = options.journal_size.or(options.journal_location).is_some();
    if both(Feature::HasJournal)
        && survey.journal.is_none()
        && (options.external_journal || !wants_internal)
    {
        options.journal_device.get_or_insert(Uuid::from_bytes(sb.journal_uuid));
    }
}

/// The lengths that the policy would otherwise choose by the size of the image.
fn fill_lengths(settings: &mut Settings, survey: &Survey) {
    let (size, geometry) = (settings.block_size, &survey.geometry);
    // A length counts only as far as blocks stand behind it.
    let blocks_of = |id| {
        let base_inode = survey.inode(id);
        let mapped: u64 = base_inode.extents.iter().map(|extent| u64::from(extent.len)).sum();
        mapped.min(base_inode.len / size.bytes())
    };
    if let Some((id, fast_commit)) = survey.journal
        && settings.options.journal_size.is_none()
        && let log = blocks_of(id).saturating_sub(fast_commit)
        && (journal::MIN_BLOCKS..=journal::MAX_BLOCKS).contains(&log)
    {
        settings.options.journal_size = Some(log * size.bytes());
        if settings.has(Feature::FastCommit) && fast_commit > 0 {
            settings.options.fast_commit_size.get_or_insert(fast_commit * size.bytes());
        }
    }
    if let Some(blocks) = survey.orphan_file.map(blocks_of)
        && (1..=orphan::max_blocks(size)).contains(&blocks)
    {
        settings.options.orphan_file_size.get_or_insert(blocks * size.bytes());
    }
    let per_group = geometry.clusters_per_group();
    if per_group.is_multiple_of(8)
        && (MIN_CLUSTERS_PER_GROUP..settings.max_clusters_per_group().into()).contains(&per_group)
    {
        settings.options.blocks_per_group.get_or_insert(fit(per_group));
    }
}
