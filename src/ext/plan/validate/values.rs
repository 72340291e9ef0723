//! The values that each option can take.

use super::shared::{Result, journal_modes};
use crate::ext::format::{journal, mmp, orphan, time};
use crate::ext::plan::geometry::MIN_CLUSTERS_PER_GROUP;
use crate::ext::plan::settings::Settings;
use crate::util::text::HumanSize;
use crate::{Feature, Free, Inodes, OptionError, OptionName, Percent, Size};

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
pub(crate) fn exact_counts(settings: &Settings) -> Result {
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
