//! Finds the size of an image. One function decides whether a size is enough, by placing
//! everything in it, so a size that is computed or named in an error is never then refused.

use super::demand::Demand;
use super::geometry::{self, InodeCount};
use super::inventory::Inventory;
use super::journal;
use super::placement::Placement;
use super::settings::Settings;
use super::tables;
use crate::format::geometry::{Descriptors, Geometry, Tables};
use crate::format::orphan;
use crate::format::units::InodeNumber;
use crate::{Error, Feature, Features, Free, Inodes, OptionError, Result, Size};

const MIB: u64 = 1 << 20;
const USUAL_BYTES_PER_INODE: u64 = 16 * 1024;
/// The steps towards a size double every few tries, so this many pass any size that there can be.
const MAX_TRIES: u32 = 256;

/// Why a size does not work.
pub enum Miss {
    /// About this many more blocks are needed.
    Short(u64),
    Fatal(OptionError),
}

impl From<OptionError> for Miss {
    fn from(error: OptionError) -> Self {
        Self::Fatal(error)
    }
}

/// A size that works, and everything placed in it.
pub struct Fit {
    pub size_bytes: u64,
    pub features: Features,
    pub geometry: Geometry,
    pub tables: Vec<Tables>,
    pub placement: Placement,
    pub sized: Vec<(InodeNumber, Demand)>,
    pub counts: Counts,
}

/// The numbers behind `df`, in blocks.
#[derive(Clone, Copy, Debug)]
pub struct Counts {
    /// Group metadata and the internal journal, which `df` leaves out of the size.
    pub overhead: u64,
    pub reserved: u64,
    /// What the kernel withholds from everyone, to finish splitting extents.
    pub withheld: u64,
    /// The log of the journal, internal or not.
    pub journal: u64,
}

/// What gives way when an exact size is tight.
#[derive(Clone, Copy)]
struct Comfort {
    /// The journal suits the size of the image, and not merely the content.
    usual_journal: bool,
    /// How many times the spare inodes are halved.
    halvings: u32,
}

impl Comfort {
    const FULL: Self = Self { usual_journal: true, halvings: 0 };
    const NONE: Self = Self { usual_journal: false, halvings: 63 };

    fn descending() -> impl Iterator<Item = Self> {
        let middle = (0..8).map(|halvings| Self { usual_journal: false, halvings });
        [Self::FULL].into_iter().chain(middle).chain([Self::NONE])
    }
}

struct Sizer<'a> {
    s: &'a Settings,
    inventory: &'a Inventory<'a>,
    content_clusters: u64,
    needed_inodes: u64,
    free: Option<Free>,
}

pub fn choose(s: &Settings, inventory: &Inventory<'_>) -> Result<Fit> {
    let content_clusters = inventory.least_clusters();
    let content_bytes = content_clusters.saturating_mul(s.cluster_bytes());
    let modest =
        (s.options.size == Size::Auto).then(|| Free::Bytes((content_bytes / 10).max(4 * MIB)));
    let sizer = Sizer {
        s,
        inventory,
        content_clusters,
        needed_inodes: u64::from(inventory.len()) + u64::from(s.options.free_inodes.unwrap_or(0)),
        free: s.options.free.or(modest),
    };
    let fit = match s.options.size {
        Size::Auto => {
            sizer.smallest_above(content_bytes, s.cluster_bytes().max(MIB), Comfort::FULL)?
        }
        Size::Min => sizer.smallest_above(content_bytes, s.size_unit(), Comfort::NONE)?,
        Size::Exact(size) => sizer.exact(size, content_bytes)?,
    };
    // The size was found as if there were enough inodes; an explicit count must really give them.
    if let Some(asked) = sizer.asked_inodes(fit.size_bytes) {
        let count = InodeCount { least: asked.max(1), wanted: asked };
        let room = match s.options.ignores_resize2fs {
            true => fit.geometry.blocks,
            false => fit.size_bytes / s.block_size.bytes(),
        };
        let given = geometry::choose(s, room, count).map_or(asked, |g| g.inodes().into());
        if given < sizer.needed_inodes {
            return Err(Error::TooFewInodes { available: given, needed: sizer.needed_inodes });
        }
    }
    Ok(fit)
}

impl Sizer<'_> {
    fn exact(&self, size: u64, content_bytes: u64) -> Result<Fit> {
        for comfort in Comfort::descending() {
            match self.attempt(size, comfort) {
                Ok(fit) => return Ok(fit),
                Err(Miss::Short(_)) => {}
                Err(Miss::Fatal(error)) => return Err(error.into()),
            }
        }
        let fit =
            self.smallest_above(size.max(content_bytes), self.s.size_unit(), Comfort::NONE)?;
        let journal = if self.s.has_internal_journal() { fit.counts.journal } else { 0 };
        Err(Error::TooSmall {
            size,
            needed: fit.size_bytes,
            journal: journal * self.s.block_size.bytes(),
            keeps_free: self.free.is_some(),
        })
    }

    /// The size that works, in whole units, when one unit less does not. `too_small` does not.
    fn smallest_above(&self, too_small: u64, unit: u64, comfort: Comfort) -> Result<Fit> {
        let attempt = |units: u64| match self.attempt(units.saturating_mul(unit), comfort) {
            Ok(fit) => Ok(Ok(fit)),
            Err(Miss::Short(blocks)) => {
                let blocks = blocks.max(self.useless_growth(units.saturating_mul(unit), comfort));
                Ok(Err(blocks.saturating_mul(self.s.block_size.bytes()).div_ceil(unit)))
            }
            Err(Miss::Fatal(error)) => Err(error),
        };
        let mut low = too_small / unit;
        let (mut high, mut tries) = (low + 1, 0);
        let mut best = loop {
            match attempt(high)? {
                Ok(fit) => break fit,
                Err(_) if tries == MAX_TRIES => {
                    return Err(OptionError::NO_ROOM_FOR_INODE_TABLES.into());
                }
                Err(short) => {
                    let step = short.max(1).saturating_mul(1 << (tries / 8));
                    (low, high, tries) = (high, high.saturating_add(step), tries + 1);
                }
            }
        };
        // The last step is usually exact, so its neighbour is tried before halving.
        let mut probe = high - 1;
        while probe > low {
            match attempt(probe)? {
                Ok(fit) => (best, high) = (fit, probe),
                Err(_) => low = probe,
            }
            probe = low.midpoint(high);
        }
        Ok(best)
    }

    /// The blocks that can be added to a size to no effect, since the last group is left off.
    fn useless_growth(&self, size: u64, comfort: Comfort) -> u64 {
        let (s, inodes) = (self.s, self.inode_count(size, comfort));
        match s.options.ignores_resize2fs {
            true => 0,
            false => geometry::gap_to_next_group(s, size / s.block_size.bytes(), inodes),
        }
    }

    fn asked_inodes(&self, size: u64) -> Option<u64> {
        match self.s.options.inodes {
            Inodes::Auto => None,
            Inodes::Count(count) => Some(count.into()),
            Inodes::BytesPer(bytes) => Some(size / bytes),
        }
    }

    fn inode_count(&self, size: u64, comfort: Comfort) -> InodeCount {
        let needed = self.needed_inodes;
        if let Some(asked) = self.asked_inodes(size) {
            return InodeCount { least: asked.max(needed), wanted: asked };
        }
        let ratio =
            USUAL_BYTES_PER_INODE.max(self.s.cluster_bytes()).max(4 * self.s.inode_size() as u64);
        let modest = needed / 10 + 64;
        let spare = (size / ratio).saturating_sub(needed).max(modest);
        InodeCount {
            least: needed + (modest >> comfort.halvings),
            wanted: needed + (spare >> comfort.halvings),
        }
    }

    /// The length of the journal's log, and the inodes whose length follows from the size.
    fn sized(&self, geometry: &Geometry, comfort: Comfort) -> (u64, Vec<(InodeNumber, Demand)>) {
        let (s, blocks) = (self.s, geometry.blocks);
        let content = self.content_clusters.saturating_mul(s.cluster_blocks());
        let log = journal::log_blocks(s, if comfort.usual_journal { blocks } else { content });
        let log = log.max(journal::log_for_growth(s, geometry));
        let journal =
            s.has_internal_journal().then(|| (InodeNumber::JOURNAL, journal::demand(s, log)));
        let orphans = self.inventory.orphan_file.map(|number| {
            let usual = (blocks / 4096).clamp(32, orphan::max_blocks(s.block_size));
            let len =
                s.options.orphan_file_size.map_or(usual, |bytes| s.block_size.blocks_for(bytes));
            (number, Demand::solid(s, len))
        });
        (log, journal.into_iter().chain(orphans).collect())
    }

    fn attempt(&self, size_bytes: u64, comfort: Comfort) -> Result<Fit, Miss> {
        let (s, ratio) = (self.s, self.s.cluster_blocks());
        let inodes = self.inode_count(size_bytes, comfort);
        // A size that is tried to name the one needed must not be held to the blocks asked for.
        let asked = s.options.blocks.filter(|_| s.options.size == Size::Exact(size_bytes));
        let blocks = asked.unwrap_or(size_bytes / s.block_size.bytes());
        let geometry = geometry::choose(s, blocks, inodes)?;
        let features = features_for(s, &geometry);
        let (tables, space) =
            tables::place(s, &geometry).ok_or(Miss::Short(geometry.inode_table_blocks()))?;
        let (journal, sized) = self.sized(&geometry, comfort);

        let clusters = geometry.blocks / ratio;
        let room: u64 = space.iter().map(|range| range.end - range.start).sum();
        let internal = sized.iter().find(|(number, _)| *number == InodeNumber::JOURNAL);
        let counts = Counts {
            overhead: (clusters - room + internal.map_or(0, |(_, demand)| demand.clusters)) * ratio,
            reserved: (s.options.reserved_blocks)
                .unwrap_or_else(|| s.options.reserved_percent.of(geometry.blocks)),
            withheld: if s.has(Feature::Extent) { geometry.withheld_blocks() } else { 0 },
            journal,
        };
        let keep_free = self.keep_free(&geometry, counts).div_ceil(ratio);
        let short = |needed: u64, available: u64| match needed.saturating_sub(available) {
            0 => Ok(()),
            clusters => Err(Miss::Short(clusters.saturating_mul(ratio))),
        };
        let singles = [Feature::ResizeInode, Feature::Mmp].map(|f| u64::from(features.has(f)));
        let least = sized.iter().map(|(_, demand)| demand.least_clusters()).chain(singles);
        short(least.chain([self.content_clusters, keep_free]).fold(0, u64::saturating_add), room)?;
        if let (Some(location), Some((_, demand))) = (s.options.journal_location, internal) {
            short(location / s.cluster_bytes() + demand.clusters, clusters)?;
        }

        let resize_inode = features.has(Feature::ResizeInode);
        let placement = Placement::new(s, self.inventory, &sized, resize_inode, space)
            .ok_or(Miss::Short(ratio))?;
        short(keep_free, placement.space.free())?;
        Ok(Fit { size_bytes, features, geometry, tables, placement, sized, counts })
    }

    /// The blocks that must be free for an ordinary user to see the free space asked for.
    fn keep_free(&self, geometry: &Geometry, counts: Counts) -> u64 {
        let wanted = match self.free {
            None => 0,
            Some(Free::Bytes(bytes)) => self.s.block_size.blocks_for(bytes),
            Some(Free::Share(share)) => {
                let size = geometry.blocks.saturating_sub(counts.overhead);
                share.of(size) + u64::from(share != crate::Percent::default())
            }
        };
        if wanted == 0 { 0 } else { wanted + counts.reserved + counts.withheld }
    }
}

/// Descriptors that outgrow a group, or blocks past 2^32, leave no place for the resize inode.
fn features_for(s: &Settings, geometry: &Geometry) -> Features {
    let mut features = s.features;
    let meta_groups = geometry.descriptors == Descriptors::MetaGroups;
    if meta_groups {
        features.insert(Feature::MetaBg);
    }
    if meta_groups || geometry.blocks > u32::MAX.into() {
        features.remove(Feature::ResizeInode);
    }
    features
}
