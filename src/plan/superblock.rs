//! Records the planner's decisions in a superblock, all but the UUID and what depends on it.

use super::layout::Filesystem;
use super::settings::Settings;
use super::sizing::Counts;
use crate::format::features::Word;
use crate::format::geometry::Backups;
use crate::format::superblock::{self, Superblock};
use crate::format::units::InodeNumber;
use crate::format::{Le16, Le32, inode, mmp, padded};
use crate::num::{fit, split64};
use crate::{Feature, Features, QuotaKind};
use zerocopy::FromZeros;

fn halves(value: u64) -> (Le32, Le32) {
    let (lo, hi) = split64(value);
    (lo.into(), hi.into())
}

/// The logarithm that the format stores for a size: 0 is 1 KiB.
fn log_size(bytes: u64) -> Le32 {
    (bytes.ilog2() - 10).into()
}

/// What a filesystem and a journal device have in common.
fn common(s: &Settings, features: Features, blocks: u64) -> Superblock {
    let o = &s.options;
    let (time, time_hi) = split64(s.time());
    let mut sb = Superblock {
        magic: superblock::MAGIC.into(),
        state: superblock::STATE_CLEAN.into(),
        revision: u32::from(!o.revision_0).into(),
        log_block_size: log_size(s.block_size.bytes()),
        feature_compat: features.word(Word::Compat).into(),
        feature_incompat: features.word(Word::Incompat).into(),
        feature_ro_compat: features.word(Word::RoCompat).into(),
        first_inode: InodeNumber::FIRST_ORDINARY.0.into(),
        inode_size: Le16::new(fit(o.inode_size)),
        write_time: time.into(),
        check_time: time.into(),
        mkfs_time: time.into(),
        write_time_hi: fit(time_hi),
        check_time_hi: fit(time_hi),
        mkfs_time_hi: fit(time_hi),
        // The count is signed, and -1 turns the check off.
        max_mount_count: o.max_mount_count.unwrap_or(u16::MAX).into(),
        check_interval: o.check_interval.into(),
        errors: (o.errors as u16).into(),
        creator_os: (o.creator_os as u32).into(),
        reserved_uid_lo: o.reserved_uid.into(),
        reserved_gid_lo: o.reserved_gid.into(),
        last_mounted: padded(o.last_mounted.as_bytes()),
        mount_options: padded(o.mount_options.as_bytes()),
        raid_stride: o.stride.into(),
        raid_stripe_width: o.stripe_width.into(),
        ..Superblock::new_zeroed()
    };
    (sb.blocks_count_lo, sb.blocks_count_hi) = halves(blocks);
    sb
}

pub fn of_journal_device(s: &Settings, blocks: u64) -> Superblock {
    let mut sb = common(s, Features::from_iter([Feature::JournalDev]), blocks);
    sb.log_cluster_size = sb.log_block_size;
    sb.first_data_block = Le32::new(fit(superblock::OFFSET / s.block_size.bytes()));
    sb.blocks_per_group = s.max_clusters_per_group().into();
    sb.clusters_per_group = sb.blocks_per_group;
    // A filesystem's own journal must not answer to its label.
    if s.has(Feature::JournalDev) {
        sb.label = padded(s.options.label.as_bytes());
    }
    sb
}

pub fn of_filesystem(fs: &Filesystem<'_>, counts: Counts) -> Superblock {
    let (s, geometry, o) = (&fs.settings, &fs.geometry, &fs.settings.options);
    let hash_sign =
        if o.unsigned_hash { superblock::FLAG_UNSIGNED_HASH } else { superblock::FLAG_SIGNED_HASH };
    let mut sb = Superblock {
        inodes_count: geometry.inodes().into(),
        free_inodes: (geometry.inodes() - fs.inventory.len()).into(),
        first_data_block: Le32::new(fit(geometry.first_block.0)),
        log_cluster_size: log_size(s.cluster_bytes()),
        blocks_per_group: Le32::new(fit(geometry.blocks_per_group)),
        clusters_per_group: Le32::new(fit(geometry.clusters_per_group())),
        inodes_per_group: geometry.inodes_per_group.into(),
        reserved_descriptor_blocks: Le16::new(fit(geometry.reserved_descriptor_blocks())),
        log_groups_per_flex: fit(s.groups_per_flex().ilog2()),
        // Zero has the kernel work it out.
        overhead_clusters: u32::try_from(counts.overhead / geometry.cluster_blocks)
            .unwrap_or(0)
            .into(),
        label: padded(o.label.as_bytes()),
        hash_seed: fs.inventory.hash_seed.into_bytes(),
        default_hash: o.hash as u8,
        flags: hash_sign.into(),
        default_mount_options: o
            .default_mount_options
            .iter()
            .fold(0, |bits, &bit| bits | bit as u32)
            .into(),
        ..common(s, s.features, geometry.blocks)
    };
    (sb.reserved_blocks_lo, sb.reserved_blocks_hi) = halves(counts.reserved);
    (sb.free_blocks_lo, sb.free_blocks_hi) = halves(fs.free_blocks());
    if s.has_large_inodes() {
        (sb.min_extra_isize, sb.want_extra_isize) =
            (inode::EXTRA_SIZE.into(), inode::EXTRA_SIZE.into());
    }
    if let Backups::Listed(groups) = geometry.backups {
        sb.backup_groups = groups.map(|group| group.0.into());
    }
    add_features(&mut sb, fs);
    sb
}

/// The fields that belong to one feature each.
fn add_features(sb: &mut Superblock, fs: &Filesystem<'_>) {
    let (s, o) = (&fs.settings, &fs.settings.options);
    if s.has(Feature::Bit64) {
        sb.descriptor_size = s.descriptor_size().into();
    }
    if s.has(Feature::MetadataCsum) {
        sb.checksum_type = superblock::CHECKSUM_CRC32C;
    }
    if s.has_internal_journal() {
        sb.journal_inode = InodeNumber::JOURNAL.0.into();
    }
    if s.has(Feature::Encrypt) {
        sb.encryption_algorithms = superblock::ENCRYPTION_ALGORITHMS;
    }
    if s.has(Feature::Casefold) {
        sb.encoding = superblock::ENCODING_UTF8_12_1.into();
        sb.encoding_flags = if o.casefold_strict { superblock::ENCODING_STRICT } else { 0 }.into();
    }
    if let Some(block) = fs.placement.mmp_block {
        sb.mmp_block = block.0.into();
        sb.mmp_interval = o.mmp_interval.unwrap_or(mmp::DEFAULT_INTERVAL).into();
    }
    let number = |inode: Option<InodeNumber>| Le32::new(inode.map_or(0, |inode| inode.0));
    let quota = |kind, inode| number(s.quota_kinds().contains(&kind).then_some(inode));
    sb.user_quota_inode = quota(QuotaKind::User, InodeNumber::USER_QUOTA);
    sb.group_quota_inode = quota(QuotaKind::Group, InodeNumber::GROUP_QUOTA);
    sb.project_quota_inode = number(fs.inventory.project_quota);
    sb.orphan_file_inode = number(fs.inventory.orphan_file);
    sb.journal_uuid = o.journal_device.unwrap_or_default().into_bytes();
}
