//! Records the planner's decisions in a superblock, all but the UUID and what depends on it.

use crate::ext::format::geometry::{Backups, Descriptors};
use crate::ext::format::superblock::{self, Superblock};
use crate::ext::format::{InodeNumber, Word, inode, mmp};
use crate::ext::plan::filesystem::Filesystem;
use crate::ext::plan::inherit;
use crate::ext::plan::search::Counts;
use crate::ext::plan::settings::Settings;
use crate::ext::survey::Survey;
use crate::util::{Le16, Le32, fit, join64, padded, split64};
use crate::{Feature, Features, QuotaKind};
use zerocopy::FromZeros;

fn halves(value: u64) -> (Le32, Le32) {
    let (lo, hi) = split64(value);
    (lo.into(), hi.into())
}

/// A size as `s_log_block_size` and `s_log_cluster_size` store it: 0 for 1 KiB, 1 for 2 KiB, and so
/// on.
fn log_size(bytes: u64) -> Le32 {
    (bytes.ilog2() - 10).into()
}

/// The fields that a filesystem and a journal device have in common.
fn common(settings: &Settings, features: Features, blocks: u64) -> Superblock {
    let options = &settings.options;
    let (time, time_hi) = split64(settings.time());
    let mut sb = Superblock {
        magic: superblock::MAGIC.into(),
        state: superblock::STATE_CLEAN.into(),
        revision: u32::from(!options.revision_0).into(),
        log_block_size: log_size(settings.block_size.bytes()),
        feature_compat: features.word(Word::Compat).into(),
        feature_incompat: features.word(Word::Incompat).into(),
        feature_ro_compat: features.word(Word::RoCompat).into(),
        first_inode: InodeNumber::FIRST_ORDINARY.0.into(),
        inode_size: Le16::new(fit(options.inode_size)),
        write_time: time.into(),
        check_time: time.into(),
        mkfs_time: time.into(),
        write_time_hi: fit(time_hi),
        check_time_hi: fit(time_hi),
        mkfs_time_hi: fit(time_hi),
        // The count is signed, and -1 turns the check off.
        max_mount_count: options.max_mount_count.unwrap_or(u16::MAX).into(),
        check_interval: options.check_interval.into(),
        errors: (options.errors as u16).into(),
        creator_os: (options.creator_os as u32).into(),
        reserved_uid_lo: options.reserved_uid.into(),
        reserved_gid_lo: options.reserved_gid.into(),
        last_mounted: padded(options.last_mounted.as_bytes()),
        mount_options: padded(options.mount_options.as_bytes()),
        raid_stride: options.stride.into(),
        raid_stripe_width: options.stripe_width.into(),
        ..Superblock::new_zeroed()
    };
    (sb.blocks_count_lo, sb.blocks_count_hi) = halves(blocks);
    sb
}

pub(crate) fn of_journal_device(settings: &Settings, blocks: u64) -> Superblock {
    let mut sb = common(settings, Features::from_iter([Feature::JournalDev]), blocks);
    sb.log_cluster_size = sb.log_block_size;
    sb.first_data_block = Le32::new(fit(superblock::OFFSET / settings.block_size.bytes()));
    sb.blocks_per_group = settings.max_clusters_per_group().into();
    sb.clusters_per_group = sb.blocks_per_group;
    // A journal that is made along with its filesystem gets no label, or a search by label would
    // find both.
    if settings.has(Feature::JournalDev) {
        sb.label = padded(settings.options.label.as_bytes());
    }
    sb
}

pub(crate) fn of_filesystem(fs: &Filesystem<'_>, counts: Counts) -> Superblock {
    let (settings, geometry, options) = (&fs.settings, &fs.geometry, &fs.settings.options);
    let hash_sign = if options.unsigned_hash {
        superblock::FLAG_UNSIGNED_HASH
    } else {
        superblock::FLAG_SIGNED_HASH
    };
    let mut sb = Superblock {
        inodes_count: geometry.inodes().into(),
        free_inodes: (geometry.inodes() - fs.inventory.len()).into(),
        first_data_block: Le32::new(fit(geometry.first_block.0)),
        log_cluster_size: log_size(settings.cluster_bytes()),
        blocks_per_group: Le32::new(fit(geometry.blocks_per_group)),
        clusters_per_group: Le32::new(fit(geometry.clusters_per_group())),
        inodes_per_group: geometry.inodes_per_group.into(),
        reserved_descriptor_blocks: Le16::new(fit(geometry.reserved_descriptor_blocks())),
        log_groups_per_flex: fit(settings.groups_per_flex().ilog2()),
        // If the count does not fit the field, zero tells the kernel to work it out.
        overhead_clusters: u32::try_from(counts.overhead / geometry.cluster_blocks)
            .unwrap_or(0)
            .into(),
        label: padded(options.label.as_bytes()),
        hash_seed: fs.inventory.hash_seed.into_bytes(),
        default_hash: options.hash as u8,
        flags: hash_sign.into(),
        default_mount_options: options
            .default_mount_options
            .iter()
            .fold(0, |bits, &bit| bits | bit as u32)
            .into(),
        ..common(settings, settings.features, geometry.blocks)
    };
    (sb.reserved_blocks_lo, sb.reserved_blocks_hi) = halves(counts.reserved);
    (sb.free_blocks_lo, sb.free_blocks_hi) = halves(fs.free_blocks());
    if settings.has_large_inodes() {
        (sb.min_extra_isize, sb.want_extra_isize) =
            (inode::EXTRA_SIZE.into(), inode::EXTRA_SIZE.into());
    }
    if let Backups::Listed(groups) = geometry.backups {
        sb.backup_groups = groups.map(|group| group.0.into());
    }
    if let Descriptors::Converted { table_blocks } = geometry.descriptors {
        sb.first_meta_bg = Le32::new(fit(table_blocks));
    }
    add_features(&mut sb, fs);
    sb
}

/// The fields that belong to one feature each.
fn add_features(sb: &mut Superblock, fs: &Filesystem<'_>) {
    let (settings, options) = (&fs.settings, &fs.settings.options);
    if settings.has(Feature::Bit64) {
        sb.descriptor_size = settings.descriptor_size().into();
    }
    if settings.has(Feature::MetadataCsum) {
        sb.checksum_type = superblock::CHECKSUM_CRC32C;
    }
    if settings.has_internal_journal() {
        sb.journal_inode = InodeNumber::JOURNAL.0.into();
    }
    if settings.has(Feature::Encrypt) {
        sb.encryption_algorithms = superblock::ENCRYPTION_ALGORITHMS;
    }
    if settings.has(Feature::Casefold) {
        sb.encoding = superblock::ENCODING_UTF8_12_1.into();
        sb.encoding_flags =
            if options.casefold_strict { superblock::ENCODING_STRICT } else { 0 }.into();
    }
    if let Some(block) = fs.placement.mmp_block {
        sb.mmp_block = block.0.into();
        sb.mmp_interval = options.mmp_interval.unwrap_or(mmp::DEFAULT_INTERVAL).into();
    }
    let number = |inode: Option<InodeNumber>| Le32::new(inode.map_or(0, |inode| inode.0));
    let quota = |kind, inode| number(settings.quota_kinds().contains(&kind).then_some(inode));
    sb.user_quota_inode = quota(QuotaKind::User, InodeNumber::USER_QUOTA);
    sb.group_quota_inode = quota(QuotaKind::Group, InodeNumber::GROUP_QUOTA);
    sb.project_quota_inode = number(fs.inventory.project_quota);
    sb.orphan_file_inode = number(fs.inventory.orphan_file);
    sb.journal_uuid = options.journal_device.unwrap_or_default().into_bytes();
}

/// Copies the fields of a base's superblock that no option sets.
pub(crate) fn carry_over(sb: &mut Superblock, settings: &Settings, survey: &Survey) {
    let (old, options) = (&survey.superblock, &settings.options);
    let both = |feature| old.features().has(feature) && settings.has(feature);
    if settings.time() == inherit::date(survey) {
        let latest = options.source_date_epoch.unwrap_or(u64::MAX).max(settings.time());
        let clamped = |lo: Le32, hi: u8| {
            let (lo, hi) = split64(join64(lo, hi).min(latest));
            (Le32::new(lo), fit(hi))
        };
        (sb.write_time, sb.write_time_hi) = clamped(old.write_time, old.write_time_hi);
        (sb.check_time, sb.check_time_hi) = clamped(old.check_time, old.check_time_hi);
        (sb.mount_time, sb.mount_time_hi) = clamped(old.mount_time, old.mount_time_hi);
    }
    (sb.mount_count, sb.kibibytes_written) = (old.mount_count, old.kibibytes_written);
    // The option holds only as much of a label as is UTF-8.
    if options.label == inherit::label(old) {
        sb.label = old.label;
    }
    if both(Feature::Encrypt) {
        (sb.encryption_algorithms, sb.encryption_salt) =
            (old.encryption_algorithms, old.encryption_salt);
    }
    if both(Feature::MetadataCsumSeed) && sb.uuid == old.uuid {
        sb.checksum_seed = old.checksum_seed;
    }
    if options.journal_device.is_some() && sb.journal_uuid == old.journal_uuid {
        sb.journal_device = old.journal_device;
    }
}
