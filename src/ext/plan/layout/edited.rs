//! What an edit keeps of the structures that belong to no file: the fields of the superblocks that
//! nothing asked to change, and the groups if nothing in them has changed.

use crate::Feature;
use crate::ext::format::features::SHARED_BLOCKS;
use crate::ext::format::superblock::{
    FLAG_SIGNED_HASH, FLAG_UNSIGNED_HASH, STATE_ERRORS, Superblock,
};
use crate::ext::format::{InodeNumber, Word, journal};
use crate::ext::old::{OldImage, Standing};
use crate::ext::options::MOUNT_DEFAULTS;
use crate::ext::plan::filesystem::{Filesystem, Unchanged};
use crate::ext::plan::inherit;
use crate::ext::plan::inventory::Role;
use crate::ext::plan::inventory::directory::Form;
use zerocopy::IntoBytes;

/// Completes a superblock that was made as for a new image, and notes what is unchanged.
pub(super) fn keep(sb: &mut Superblock, fs: &mut Filesystem<'_>, old: &OldImage) {
    keep_fields(sb, fs, old);
    let (survey, was) = (&old.survey, &old.survey.superblock);
    let seed = |sb: &Superblock| (sb.filesystem_seed(), sb.features().has(Feature::MetadataCsum));
    let is_seed_same = seed(sb) == seed(was);
    let resize_inode = fs.geometry == survey.geometry
        && fs.placement.resize_block == survey.resize_block
        && fs.inventory.carried(InodeNumber::RESIZE.index()).is_some();
    let mmp = is_seed_same
        && fs.placement.mmp_block == survey.mmp_block
        && sb.mmp_interval == was.mmp_interval
        && fs.settings.time() == inherit::date(survey)
        && fs.geometry.block_size == survey.geometry.block_size;
    fs.unchanged = Unchanged { seed: is_seed_same, resize_inode, mmp, groups: false };

    // The counts in a superblock may be stale, and stay so if there is no other reason to write it.
    let mut as_counted = sb.clone();
    (as_counted.free_blocks_lo, as_counted.free_blocks_hi) =
        (was.free_blocks_lo, was.free_blocks_hi);
    (as_counted.free_inodes, as_counted.checksum) = (was.free_inodes, was.checksum);
    if as_counted.as_bytes() == was.as_bytes() && !old.was_recovered && is_allocation_same(fs, old)
    {
        (*sb, fs.unchanged.groups) = (as_counted, true);
        for (plan, old) in fs.groups.iter_mut().zip(&old.groups) {
            // The rest of a table that is not lazy is zeros in any case.
            if survey.lazy_inode_tables {
                plan.initialised_inodes = plan.initialised_inodes.max(old.written_inodes);
            }
            (plan.blocks_uninit, plan.inodes_uninit) = (old.blocks_uninit, old.inodes_uninit);
        }
    }
}

/// Whether the same inodes and blocks are in use as before.
fn is_allocation_same(fs: &Filesystem<'_>, old: &OldImage) -> bool {
    let (survey, inventory, placement) = (&old.survey, &fs.inventory, &fs.placement);
    let stays = |(row, (number, role)): (usize, (InodeNumber, &Role<'_>))| {
        inventory.carried(row).is_some_and(|(same, base_inode, _)| {
            let is_resize = matches!(role, Role::Resize) && fs.unchanged.resize_inode;
            base_inode.number == number && same.xattrs && (is_resize || placement.in_place.has(row))
        })
    };
    let mut xattr_blocks = inventory.xattrs.blocks.iter().zip(&placement.xattr_blocks);
    fs.geometry == survey.geometry
        && fs.settings.options.lazy_inode_tables == survey.lazy_inode_tables
        && fs.groups.iter().map(|plan| &plan.tables).eq(&survey.tables)
        && inventory.roles.len() == survey.inodes.len()
        && inventory.iter().enumerate().all(stays)
        && xattr_blocks.all(|(shared, &block)| shared.base_block == Some(block))
}

fn keep_fields(sb: &mut Superblock, fs: &Filesystem<'_>, old: &OldImage) {
    let (survey, was) = (&old.survey, &old.survey.superblock);
    let (options, before) = (&fs.settings.options, inherit::options_of(survey));
    let (has, had) = (fs.settings.features, before.features);
    let neither = |feature| !has.has(feature) && !had.has(feature);
    macro_rules! keep {
        ($($condition:expr => $($field:ident),+;)+) => { $(if $condition { $(sb.$field = was.$field;)+ })+ };
    }
    let journal = InodeNumber::JOURNAL.index();
    let is_journal_same =
        fs.placement.in_place.has(journal) && matches!(fs.inventory.roles[journal], Role::Journal);
    let lacks_journal = !fs.settings.has_internal_journal() && survey.journal.is_none();
    let is_geometry_same = fs.geometry == survey.geometry;
    keep! {
        true => state, minor_revision, group_number, compression_algorithms, preallocation, padding,
            snapshot, error_log, error_log_hi, reserved;
        has == had => feature_compat, feature_incompat, feature_ro_compat;
        has == had && options.revision_0 == before.revision_0 => revision;
        sb.revision == 0 && was.revision == 0 => first_inode, inode_size;
        keeps_reserved_inodes(fs, old) => first_inode;
        options.errors == before.errors => errors;
        options.creator_os == before.creator_os => creator_os;
        options.max_mount_count == before.max_mount_count => max_mount_count;
        options.last_mounted == before.last_mounted => last_mounted;
        options.mount_options == before.mount_options => mount_options;
        options.hash == before.hash => default_hash;
        options.inode_size == before.inode_size => min_extra_isize, want_extra_isize;
        options.default_mount_options == before.default_mount_options => default_mount_options;
        is_geometry_same => log_cluster_size, clusters_per_group, reserved_descriptor_blocks;
        is_geometry_same && (is_journal_same || lacks_journal) => overhead_clusters;
        is_journal_same || lacks_journal => journal_backup_type, journal_block_map, journal_size_lo, journal_size_hi;
        is_journal_same || neither(Feature::HasJournal) => journal_uuid, journal_device;
        neither(Feature::Bit64) => descriptor_size, blocks_count_hi, reserved_blocks_hi;
        neither(Feature::MetadataCsum) => checksum_type, checksum;
        neither(Feature::MetadataCsumSeed) => checksum_seed;
        neither(Feature::FlexBg) => log_groups_per_flex;
        neither(Feature::MetaBg) => first_meta_bg;
        neither(Feature::SparseSuper2) => backup_groups;
        neither(Feature::Encrypt) => encryption_algorithms, encryption_salt;
        neither(Feature::Casefold) => encoding, encoding_flags;
        neither(Feature::Mmp) => mmp_block, mmp_interval;
        neither(Feature::Quota) => user_quota_inode, group_quota_inode, project_quota_inode;
        neither(Feature::OrphanFile) => orphan_file_inode;
    }
    let known = MOUNT_DEFAULTS.iter().fold(0, |bits, &(_, bit)| bits | bit as u32);
    sb.default_mount_options |= was.default_mount_options.get() & !known;
    sb.lost_found_inode = fs.inventory.new_number(InodeNumber(was.lost_found_inode.get())).0.into();
    keep_hash_flags(sb, fs, was);
    keep_unknown_features(sb, fs, old);
    // A new journal cannot hold the old one's error, so that moves as it does at a mount.
    let journal_failed = old.journal_superblock.as_ref().is_some_and(|it| it.errno != 0);
    if journal_failed && journal_superblock(fs, sb).is_none() {
        sb.state |= STATE_ERRORS;
    }
}

/// Whether the inodes that are reserved beyond the usual ten are still there.
fn keeps_reserved_inodes(fs: &Filesystem<'_>, old: &OldImage) -> bool {
    let is_reserved =
        |row| fs.inventory.carried(row).is_some_and(|(_, _, it)| it.standing == Standing::Reserved);
    old.survey.superblock.first_inode.get() > InodeNumber::FIRST_ORDINARY.0
        && is_reserved(InodeNumber::FIRST_ORDINARY.index())
}

/// An old image may leave open whether hashes are signed. A new htree settles it.
fn keep_hash_flags(sb: &mut Superblock, fs: &Filesystem<'_>, was: &Superblock) {
    const SIGN: u32 = FLAG_SIGNED_HASH | FLAG_UNSIGNED_HASH;
    let mut directories = fs.inventory.nodes().filter_map(|(_, named)| named.directory());
    let is_same = (sb.flags.get() ^ was.flags.get()) & FLAG_UNSIGNED_HASH == 0
        && (was.flags.get() & SIGN != 0
            || !directories.any(|it| matches!(it.form, Form::Indexed(_))));
    sb.flags = if is_same { was.flags } else { sb.flags | (was.flags.get() & !SIGN) };
}

/// A kernel may write to a filesystem whose compatible features it does not know, and so may an edit
/// that leaves their blocks alone. Of the unknown read-only features, only `shared_blocks` stays true.
fn keep_unknown_features(sb: &mut Superblock, fs: &Filesystem<'_>, old: &OldImage) {
    let was = &old.survey.superblock;
    let (compatible, read_only) = (was.other_flags(Word::Compat), was.other_flags(Word::RoCompat));
    sb.feature_compat &= !compatible;
    sb.feature_ro_compat &= !read_only;
    if old.foreign_blocks.is_empty() || fs.placement.in_place.has_foreign_blocks {
        sb.feature_compat |= compatible;
    }
    if fs.inventory.keeps_maps {
        sb.feature_ro_compat |= read_only & SHARED_BLOCKS;
    }
}

/// The superblock of a journal that an edit keeps, with its features, sequence number and error.
pub(super) fn journal_superblock(
    fs: &Filesystem<'_>,
    sb: &Superblock,
) -> Option<Box<journal::Superblock>> {
    let (old, row) = (fs.inventory.old?, InodeNumber::JOURNAL.index());
    let is_kept = matches!(fs.inventory.roles[row], Role::Journal) && fs.inventory.same(row).body;
    let mut header = old.journal_superblock.clone().filter(|_| is_kept)?;
    if sb.uuid != old.survey.superblock.uuid {
        header.uuid = sb.uuid;
        header.set_checksum();
    }
    // Linux discards a log that the filesystem does not ask to have replayed.
    if header.start != 0 {
        header.end_log(header.sequence.get());
    }
    Some(header)
}
