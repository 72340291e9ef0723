//! The values that each option can take.

use super::{Result, journal_modes};
use crate::format::{journal, mmp, orphan, time};
use crate::plan::geometry::MIN_CLUSTERS_PER_GROUP;
use crate::plan::settings::Settings;
use crate::text::HumanSize;
use crate::{Feature, Free, Inodes, OptionError, Percent, Size};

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

/// Refuses a value, if there is one, since other options leave no place for it.
fn forbid(option: &str, value: Option<impl ToString>, expected: &str) -> Result {
    value.map_or(Ok(()), |value| Err(OptionError::value(option, value, expected)))
}

fn power_of_two(option: &str, value: impl Into<Option<u32>>, min: u32, max: u32) -> Result {
    let valid = |value: u32| value.is_power_of_two() && (min..=max).contains(&value);
    require(option, value, valid, &format!("a power of two from {min} to {max}"))
}

pub fn geometry(s: &Settings) -> Result {
    let o = &s.options;
    // The superblock gives an inode's size 16 bits.
    let max_inode = if o.revision_0 { 128 } else { o.block_size.min(1 << 15) };
    power_of_two("inode-size", o.inode_size, 128, max_inode)?;
    // A group's blocks are counted in 32 bits, and e2fsck takes clusters of up to 512 MiB.
    let max_cluster = (1 << 29)
        .min(u64::from(o.block_size) * (1 << 31) / u64::from(s.block_size.bits().min(1 << 16)));
    power_of_two("cluster-size", o.cluster_size, o.block_size, crate::num::fit(max_cluster))?;
    power_of_two("groups-per-flex", o.groups_per_flex, 1, 1 << 31)?;
    power_of_two("descriptor-size", o.descriptor_size.map(u32::from), 32, 1024)?;
    let (min, max) = (MIN_CLUSTERS_PER_GROUP, s.max_clusters_per_group().into());
    let valid = |count: u32| count.is_multiple_of(8) && (min..=max).contains(&count.into());
    let expected = format!("a multiple of 8 from {min} to {max}");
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
pub fn exact_counts(s: &Settings) -> Result {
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
    let reserve = o.reserved_descriptor_blocks.filter(|_| o.grow_to.is_some());
    forbid("reserved-descriptor-blocks", reserve, "none, since grow-to decides them")
}

pub fn others(s: &Settings) -> Result {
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
    if s.has(Feature::HasJournal) && !s.has_internal_journal() {
        forbid("journal-location", o.journal_location, "none, since the journal is external")?;
    }
    if o.journal_device.is_some() && !o.external_journal {
        forbid("journal-size", o.journal_size, "none, since the journal exists already")?;
    }
    let several = (journal_modes(s) > 1).then_some("several journal modes");
    forbid("default-mount-options", several, "one")?;
    let no_kinds = o.quota_types.as_ref().is_some_and(|kinds| kinds.is_empty());
    let no_kinds = (no_kinds && !o.keeps_idle_features).then_some("none");
    forbid("quota-types", no_kinds, "some of user, group and project")?;
    let valid = |seconds: u16| (1..=mmp::MAX_INTERVAL).contains(&seconds);
    require("mmp-interval", o.mmp_interval, valid, &format!("1 to {}", mmp::MAX_INTERVAL))?;
    require("max-mount-count", o.max_mount_count, |n: u16| n <= 32_767, "at most 32767")?;
    let expected = format!("at most {}", time::SUPERBLOCK_MAX);
    require("date", o.date, |t: u64| t <= time::SUPERBLOCK_MAX, &expected)?;
    require("SOURCE_DATE_EPOCH", o.source_date_epoch, |t: u64| t <= time::SUPERBLOCK_MAX, &expected)
}
