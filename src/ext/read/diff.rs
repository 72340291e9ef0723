//! Explains why two images are not the same bytes.

use super::compare::{PIECE, compare, mismatch};
use super::difference::{Difference, Differences, Field};
use super::{Image, Result};
use crate::block::{BlockDevice, BlockDeviceExt};
use crate::ext::format::superblock::Superblock;
use crate::util::{Escaped, fit, join64};
use crate::{Feature, Summary};

/// The name of a number that is compared, and the function that reads it.
type Figure<T> = (&'static str, fn(&T) -> u64);

const GEOMETRY: &[Figure<Summary>] = &[
    ("size in bytes", |summary| summary.size_bytes),
    ("block size", |summary| summary.block_size.into()),
    ("blocks", |summary| summary.blocks),
    ("reserved blocks", |summary| summary.reserved_blocks),
    ("blocks per group", |summary| summary.blocks_per_group),
    ("inodes", |summary| summary.inodes.into()),
    ("inode size", |summary| summary.inode_size.into()),
    ("reserved descriptor blocks", |summary| summary.reserved_descriptor_blocks),
    ("journal bytes", |summary| summary.journal_bytes),
];

const SETTINGS: &[Figure<Superblock>] = &[
    ("revision", |sb| sb.revision.get().into()),
    ("log2 of cluster KiB", |sb| sb.log_cluster_size.get().into()),
    ("log2 of groups per flex group", |sb| sb.log_groups_per_flex.into()),
    ("behaviour on errors", |sb| sb.errors.get().into()),
    ("creator OS", |sb| sb.creator_os.get().into()),
    ("reserved uid", |sb| sb.reserved_uid_lo.get().into()),
    ("reserved gid", |sb| sb.reserved_gid_lo.get().into()),
    ("mounts between checks", |sb| sb.max_mount_count.get().into()),
    ("seconds between checks", |sb| sb.check_interval.get().into()),
    ("default mount flags", |sb| sb.default_mount_options.get().into()),
    ("directory hash", |sb| sb.default_hash.into()),
    ("superblock flags", |sb| sb.flags.get().into()),
    ("RAID stride", |sb| sb.raid_stride.get().into()),
    ("RAID stripe width", |sb| sb.raid_stripe_width.get().into()),
];

const TIMES: &[Figure<Superblock>] = &[
    ("time of creation", |sb| join64(sb.mkfs_time, sb.mkfs_time_hi)),
    ("time of the last write", |sb| join64(sb.write_time, sb.write_time_hi)),
    ("time of the last mount", |sb| join64(sb.mount_time, sb.mount_time_hi)),
    ("time of the last check", |sb| join64(sb.check_time, sb.check_time_hi)),
];

fn figures<T>(differences: &mut Differences<'_>, field: Field, table: &[Figure<T>], both: [&T; 2]) {
    for (name, figure) in table {
        differences.contrast(field, name, both.map(figure), |n| n);
    }
}

impl Image {
    /// The reasons why `other` is not the same bytes as this image, sorted by cause. The list is
    /// empty only if the two are identical.
    ///
    /// # Errors
    /// Fails if the images differ and a file in either cannot be read.
    pub fn diff(&self, other: &Self) -> Result<Vec<Difference>> {
        self.diff_ignoring(other, &[])
    }

    /// As [`Image::diff`], without the differences in these fields. Of the times and the placement of
    /// a file, only the first difference that is not ignored is reported.
    ///
    /// # Errors
    /// As for [`Image::diff`].
    pub fn diff_ignoring(&self, other: &Self, ignored: &[Field]) -> Result<Vec<Difference>> {
        let Some(at) = first_other_byte(self, other)? else { return Ok(Vec::new()) };
        let mut differences = Differences { path: None, found: Vec::new() };
        let (a, b) = (self.summary()?, other.summary()?);
        for &feature in Feature::ALL {
            let on = [a.features, b.features].map(|features| features.has(feature));
            differences
                .contrast(Field::Features, feature.name(), on, |on| if on { "on" } else { "off" });
        }
        let superblocks = [&*self.superblock, &*other.superblock];
        figures(&mut differences, Field::Geometry, GEOMETRY, [&a, &b]);
        figures(&mut differences, Field::Settings, SETTINGS, superblocks);
        figures(&mut differences, Field::SuperblockTimes, TIMES, superblocks);
        differences.contrast(Field::Label, "label", [self.label(), other.label()], |label| {
            format!("`{}`", Escaped(label))
        });
        differences.contrast(Field::Uuid, "UUID", [a.uuid, b.uuid], |id| id);
        differences.contrast(Field::HashSeed, "hash seed", [a.hash_seed, b.hash_seed], |id| id);
        differences.contrast(
            Field::State,
            "state",
            [self.state().name(), other.state().name()],
            |name| name,
        );
        differences.found.extend(compare(self.names(), other.names(), ignored)?);
        if differences.found.is_empty() {
            differences.add(Field::Bytes, format_args!("the first is {}", self.describe_byte(at)));
        }
        differences.found.retain(|difference| !ignored.contains(&difference.field));
        differences.found.sort_by_key(|difference| difference.cause);
        Ok(differences.found)
    }

    /// The error that [`Image::diff`] would meet in this image. It tells which of two images is at
    /// fault.
    pub(crate) fn obstacle_to_diff(&self) -> Option<super::Error> {
        self.summary().and_then(|_| compare(self.names(), self.names(), &[])).err()
    }

    fn describe_byte(&self, at: u64) -> String {
        let block = at / self.geometry.block_size.bytes();
        let map = self.space_map().ok();
        match map.and_then(|map| map.runs().find(|(blocks, _)| blocks.contains(&block))) {
            Some((_, purpose)) => format!("byte {at}, in block {block} ({})", purpose.words()),
            None => format!("byte {at}, in block {block}"),
        }
    }
}

/// The first offset at which two devices differ, which may be the end of the shorter.
pub(crate) fn first_other_byte(a: &dyn BlockDevice, b: &dyn BlockDevice) -> Result<Option<u64>> {
    let (mut at, end) = (0, a.size().min(b.size()));
    let (mut left, mut right) = (Vec::new(), Vec::new());
    loop {
        at = a.next_data(at).min(b.next_data(at));
        if at >= end {
            return Ok((a.size() != b.size()).then_some(end));
        }
        let len = PIECE.min(end - at);
        left.resize(fit(len), 0);
        right.resize(fit(len), 0);
        a.read_at(at, &mut left)?;
        b.read_at(at, &mut right)?;
        if let Some(offset) = mismatch(&left, &right) {
            return Ok(Some(at + offset));
        }
        at += len;
    }
}
