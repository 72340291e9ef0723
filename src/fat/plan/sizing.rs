//! Chooses the size, the width and the cluster size.
//!
//! A [`Shape`] is one width with one cluster size. The sizes at which it holds the tree form one
//! range, so the least size, and the next size that works, are found without a search.

use super::inventory::Item;
use super::settings::{MAX_CLUSTER_SIZE, Settings};
use crate::diag::error::Lift;
use crate::fat::format::{ENTRY_LEN, FIRST_CLUSTER, Geometry, Width};
use crate::util::fit;
use crate::{Error, FatLimit, Free, Limit, OptionError, Result, Size};
use std::ops::RangeInclusive;

const MIB: u64 = 1 << 20;
const FATS: u64 = 2;
/// From this size on, FAT32 is the first choice, as it is for mkfs.fat and Windows.
const FAT32_FROM: u64 = 512 * MIB;
/// The usual length of the root directory of FAT12 and FAT16. It is longer only if it must be.
const ROOT_ENTRIES: u64 = 512;
/// A longer root directory is a multiple of this, which fills sectors of any size.
const ROOT_STEP: u64 = 128;
const MAX_ROOT_ENTRIES: u64 = u16::MAX as u64 / ROOT_STEP * ROOT_STEP;

/// The counts of clusters that are written. Drivers disagree about the width of a volume that has
/// about 4085 or 65,525 of them, and the specification advises staying 16 away from both.
fn cluster_counts(width: Width) -> RangeInclusive<u64> {
    match width {
        Width::Fat12 => 1..=4084 - 16,
        Width::Fat16 => 4085 + 16..=65_524 - 16,
        Width::Fat32 => 65_525 + 16..=0x0FFF_FFF4 - 16,
    }
}

/// The first number in `range` for which `is_enough` holds. It must hold for all later ones too.
fn least(range: RangeInclusive<u64>, is_enough: impl Fn(u64) -> bool) -> Option<u64> {
    let (mut low, mut high) = range.into_inner();
    while low < high {
        let middle = low.midpoint(high);
        (low, high) = if is_enough(middle) { (low, middle) } else { (middle + 1, high) };
    }
    (low == high && is_enough(low)).then_some(low)
}

#[derive(Clone, Copy, Debug)]
struct Shape {
    width: Width,
    sector_size: u64,
    cluster_size: u64,
    root_entries: u64,
}

impl Shape {
    fn fat_len(&self, clusters: u64) -> u64 {
        self.width.table_len(u64::from(FIRST_CLUSTER) + clusters).next_multiple_of(self.sector_size)
    }

    /// The bytes between the reserved sectors and the first cluster.
    fn tables_len(&self, clusters: u64) -> u64 {
        FATS * self.fat_len(clusters) + self.root_entries * ENTRY_LEN
    }

    /// The least size with this many clusters. They start on a multiple of their size, so that none
    /// lies across two pages of a flash memory.
    fn size_for(&self, clusters: u64) -> u64 {
        let reserved = self.sector_size * if self.width == Width::Fat32 { 32 } else { 1 };
        let data_start = (reserved + self.tables_len(clusters)).next_multiple_of(self.cluster_size);
        data_start + clusters * self.cluster_size
    }

    /// The largest size. Past its most clusters a shape takes a little more, as reserved sectors, so
    /// that there is no gap before the least size of the next width.
    fn max_size(&self) -> u64 {
        let most = *cluster_counts(self.width).end();
        let spare = (most / 64 * self.cluster_size).min(16 * MIB);
        (self.size_for(most) + spare).min((1 << 32) * self.sector_size - 1)
    }

    /// The sizes at which `used` clusters fit and leave `free`.
    fn sizes(&self, used: u64, free: Option<Free>) -> Option<RangeInclusive<u64>> {
        let clusters = least(cluster_counts(self.width), |clusters| {
            let wanted = match free {
                None => 0,
                Some(Free::Bytes(bytes)) => bytes.div_ceil(self.cluster_size),
                Some(Free::Share(share)) => share.of_rounded_up(clusters),
            };
            clusters >= used.saturating_add(wanted)
        })?;
        Some(self.size_for(clusters)..=self.max_size()).filter(|sizes| !sizes.is_empty())
    }

    /// The volume fills `size`, since some boot ROMs compare it with its partition. Readers count
    /// the clusters for themselves, so any room for one that the FAT lacks becomes reserved sectors.
    fn geometry(&self, size: u64) -> Geometry {
        let counts = cluster_counts(self.width);
        let clusters = least(counts.clone(), |clusters| self.size_for(clusters + 1) > size);
        let clusters = clusters.unwrap_or(*counts.end());
        let data_start = (size / self.cluster_size - clusters) * self.cluster_size;
        let sectors = |bytes: u64| fit(bytes / self.sector_size);
        Geometry {
            width: self.width,
            sector_size: fit(self.sector_size),
            sectors_per_cluster: sectors(self.cluster_size),
            reserved_sectors: sectors(data_start - self.tables_len(clusters)),
            fats: fit(FATS),
            fat_sectors: sectors(self.fat_len(clusters)),
            root_entries: fit(self.root_entries),
            sectors: sectors(size),
        }
    }

    /// Of the shapes that suit a size, the one with the lowest rank is taken.
    fn rank(&self, size: u64, prefers_fat32: bool) -> (u8, u64) {
        match self.width {
            Width::Fat32 => {
                // Clusters have 4 KiB up to 8 GiB, and then double with the size up to 32 KiB.
                let usual = size.div_ceil(2 * MIB).next_power_of_two().clamp(4 << 10, 32 << 10);
                let is_first = prefers_fat32 || size >= FAT32_FROM;
                (if is_first { 0 } else { 3 }, usual.abs_diff(self.cluster_size))
            }
            Width::Fat16 => (1, self.cluster_size),
            Width::Fat12 => (2, self.cluster_size),
        }
    }
}

/// Every shape that the settings allow, for a root directory with this many entries.
fn shapes(settings: &Settings, root_entries: u64) -> Result<Vec<Shape>> {
    let root_room = match root_entries {
        ..=ROOT_ENTRIES => ROOT_ENTRIES,
        _ => (root_entries + ROOT_STEP).next_multiple_of(ROOT_STEP).min(MAX_ROOT_ENTRIES),
    };
    let can_grow = !matches!(settings.size, Size::Exact(_));
    let needs_fat32 = root_entries > root_room;
    let widths = match settings.width {
        Some(Width::Fat12 | Width::Fat16) if needs_fat32 => {
            let limit = FatLimit::RootSize { entries: root_entries, max: MAX_ROOT_ENTRIES };
            return Err(Error::Entry { path: "/".into(), limit: Limit::Fat(limit) });
        }
        Some(width) => vec![width],
        None if needs_fat32 || (settings.prefers_fat32 && can_grow) => vec![Width::Fat32],
        None => vec![Width::Fat12, Width::Fat16, Width::Fat32],
    };
    let cluster_sizes = match (settings.cluster_size, settings.width) {
        (Some(size), _) => size..=size,
        // Only a narrow FAT that was asked for may need clusters that the specification lacks.
        (None, Some(Width::Fat12 | Width::Fat16)) => settings.sector_size..=MAX_CLUSTER_SIZE,
        (None, _) => settings.sector_size..=MAX_CLUSTER_SIZE / 2,
    };
    let of_width = |width| {
        (cluster_sizes.start().ilog2()..=cluster_sizes.end().ilog2()).map(move |power| Shape {
            width,
            sector_size: settings.sector_size.into(),
            cluster_size: 1 << power,
            root_entries: if width == Width::Fat32 { 0 } else { root_room },
        })
    };
    Ok(widths.into_iter().flat_map(of_width).collect())
}

/// The size of the image, and the geometry of the volume in it. The first item is the root.
pub(super) fn choose(settings: &Settings, items: &[Item<'_>]) -> Result<(u64, Geometry)> {
    let shapes = shapes(settings, items[0].len() / ENTRY_LEN)?;
    let free = settings.free.or(settings.size.free_space(items.iter().map(Item::len).sum()));
    let with_sizes = |shape: &Shape| {
        let in_clusters = &items[usize::from(shape.width != Width::Fat32)..];
        let used = in_clusters.iter().map(|item| item.len().div_ceil(shape.cluster_size)).sum();
        Some((*shape, shape.sizes(used, free)?))
    };
    let fitting: Vec<_> = shapes.iter().filter_map(with_sizes).collect();

    let (from, step) = match settings.size {
        Size::Auto => (0, MIB),
        Size::Min => (0, 1),
        Size::Exact(size) => (size, 1),
    };
    let first_of = |(_, sizes): &(Shape, RangeInclusive<u64>)| {
        Some(from.max(sizes.start().next_multiple_of(step))).filter(|size| sizes.contains(size))
    };
    let Some(size) = fitting.iter().filter_map(first_of).min() else {
        let lift = match (settings.width, settings.cluster_size) {
            (Some(Width::Fat12 | Width::Fat16), _) => Lift::WiderFat,
            (_, Some(..MAX_CLUSTER_SIZE)) => Lift::LargerClusters,
            _ => Lift::UseExt,
        };
        let max = shapes.iter().map(Shape::max_size).fold(0, u64::max);
        return Err(OptionError::too_large(max, lift).into());
    };
    if matches!(settings.size, Size::Exact(_)) && size != from {
        let keeps_free = free.is_some();
        return Err(Error::TooSmall { size: from, needed: size, journal: 0, keeps_free });
    }
    let suitable = fitting.iter().filter(|(_, sizes)| sizes.contains(&size));
    let best = suitable.min_by_key(|(shape, _)| shape.rank(size, settings.prefers_fat32));
    Ok((size, best.expect("the size was taken from one of them").0.geometry(size)))
}
