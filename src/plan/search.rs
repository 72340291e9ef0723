//! Finds the size of an image. A size counts as enough only once everything has been placed in it,
//! so a size that is computed, or named in an error, is never refused afterwards.

use super::does_not_fit::DoesNotFit;
use super::geometry::{self, choose_geometry};
use super::inventory::demand::Demand;
use super::inventory::{Fill, Inventory};
use super::placement::data::{Placement, place_data};
use super::placement::tables::place_tables;
use super::policy::journal;
use super::policy::spare::{self, Generosity, InodeCount};
use super::settings::Settings;
use crate::format::geometry::{Geometry, Tables};
use crate::format::units::InodeNumber;
use crate::{Error, Feature, Features, Free, OptionError, Result, Size};

/// The most sizes that are tried on the way up. The step doubles every eight tries, so this many
/// get past any possible size.
const MAX_TRIES: u32 = 256;

/// A size that works, and everything placed in it.
pub struct Fit {
    pub size_bytes: u64,
    pub features: Features,
    pub geometry: Geometry,
    pub tables: Vec<Tables>,
    pub placement: Placement,
    /// The journal and the orphan file, whose lengths follow from the size.
    pub sized: Vec<(InodeNumber, Demand)>,
    pub counts: Counts,
}

/// The numbers behind `df`, in blocks.
#[derive(Clone, Copy, Debug)]
pub struct Counts {
    /// Group metadata and the internal journal, which `df` leaves out of the size.
    pub overhead: u64,
    /// The blocks that only root may use.
    pub reserved: u64,
    /// The blocks that the kernel withholds even from root, so that it can always finish splitting
    /// an extent.
    pub withheld: u64,
    /// The length of the journal's log, whether the journal is internal or external.
    pub journal: u64,
}

struct Search<'a> {
    settings: &'a Settings,
    inventory: &'a Inventory<'a>,
    content_clusters: u64,
    needed_inodes: u64,
    free: Option<Free>,
}

/// Runs the geometry and placement stages on one size after another, and returns the one that the
/// options ask for.
pub fn choose_size(settings: &Settings, inventory: &Inventory<'_>) -> Result<Fit> {
    let content_clusters = inventory.least_clusters();
    let content_bytes = content_clusters.saturating_mul(settings.cluster_bytes());
    let search = Search {
        settings,
        inventory,
        content_clusters,
        needed_inodes: u64::from(inventory.len())
            + u64::from(settings.options.free_inodes.unwrap_or(0)),
        free: spare::free_space(settings, content_bytes),
    };
    let fit = match settings.options.size {
        Size::Auto => search.smallest_above(
            content_bytes,
            spare::auto_size_step(settings),
            Generosity::FULL,
        )?,
        Size::Min => {
            search.smallest_above(content_bytes, geometry::size_step(settings), Generosity::NONE)?
        }
        Size::Exact(size) => search.exact(size, content_bytes)?,
    };
    // The search assumed that there are enough inodes. A count in the options must really give that
    // many.
    if let Some(asked) = spare::asked_inodes(settings, fit.size_bytes) {
        let count = InodeCount { least: asked.max(1), wanted: asked };
        let room = match settings.options.ignores_resize2fs {
            true => fit.geometry.blocks,
            false => fit.size_bytes / settings.block_size.bytes(),
        };
        let given = choose_geometry(settings, room, count)
            .map_or(asked, |geometry| geometry.inodes().into());
        let needed = search.needed_inodes.max(inventory.numbers.highest().0.into());
        if given < needed {
            return Err(Error::TooFewInodes { available: given, needed });
        }
    }
    Ok(fit)
}

impl Search<'_> {
    /// Fits the content in `size` bytes, or fails with an error that names the next size that
    /// works.
    fn exact(&self, size: u64, content_bytes: u64) -> Result<Fit> {
        for generosity in Generosity::descending() {
            match self.attempt(size, generosity) {
                Ok(fit) => return Ok(fit),
                Err(DoesNotFit::Short(_)) => {}
                Err(DoesNotFit::Fatal(error)) => return Err(error),
            }
        }
        let fit = self.smallest_above(
            size.max(content_bytes),
            geometry::size_step(self.settings),
            Generosity::NONE,
        )?;
        let journal = if self.settings.has_internal_journal() { fit.counts.journal } else { 0 };
        Err(Error::TooSmall {
            size,
            needed: fit.size_bytes,
            journal: journal * self.settings.block_size.bytes(),
            keeps_free: self.free.is_some(),
        })
    }

    /// Finds a multiple of `unit` that works while one unit less does not. The size `too_small` is
    /// known not to work.
    fn smallest_above(&self, too_small: u64, unit: u64, generosity: Generosity) -> Result<Fit> {
        let attempt = |units: u64| match self.attempt(units.saturating_mul(unit), generosity) {
            Ok(fit) => Ok(Ok(fit)),
            Err(DoesNotFit::Short(blocks)) => {
                let blocks =
                    blocks.max(self.useless_growth(units.saturating_mul(unit), generosity));
                Ok(Err(blocks.saturating_mul(self.settings.block_size.bytes()).div_ceil(unit)))
            }
            Err(DoesNotFit::Fatal(error)) => Err(error),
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
        // The last step is usually exact, so the size just below is tried before the binary search.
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

    /// How many blocks could be added to a size without any gain, because the last group would
    /// still be dropped.
    fn useless_growth(&self, size: u64, generosity: Generosity) -> u64 {
        let (settings, inodes) = (self.settings, self.inode_count(size, generosity));
        match settings.options.ignores_resize2fs {
            true => 0,
            false => {
                geometry::gap_to_next_group(settings, size / settings.block_size.bytes(), inodes)
            }
        }
    }

    /// The policy's count, raised if need be so that every inode number that is taken exists.
    fn inode_count(&self, size: u64, generosity: Generosity) -> InodeCount {
        let count = spare::inodes(self.settings, size, self.needed_inodes, generosity);
        InodeCount { least: count.least.max(self.inventory.numbers.highest().0.into()), ..count }
    }

    /// The length of the journal's log, and the inodes whose length follows from the size.
    fn sized(
        &self,
        geometry: &Geometry,
        generosity: Generosity,
    ) -> (u64, Vec<(InodeNumber, Demand)>) {
        let (settings, blocks) = (self.settings, geometry.blocks);
        let content = self.content_clusters.saturating_mul(settings.cluster_blocks());
        let log = journal::log_blocks(
            settings,
            if generosity.journal_follows_size { blocks } else { content },
        );
        let log = log.max(journal::log_for_growth(settings, geometry));
        let journal = settings.has_internal_journal().then(|| {
            // After its superblock a journal must be zeros, or old transactions could be replayed.
            let end = log + journal::fast_commit_blocks(settings, log);
            (
                InodeNumber::JOURNAL,
                Demand::new(settings, [(0..1, Fill::Data), (1..end, Fill::Zeros)]),
            )
        });
        let orphans = (self.inventory.orphan_file).map(|number| {
            (number, Demand::solid(settings, journal::orphan_file_blocks(settings, blocks)))
        });
        (log, journal.into_iter().chain(orphans).collect())
    }

    /// Runs the geometry and placement stages for one size.
    fn attempt(&self, size_bytes: u64, generosity: Generosity) -> Result<Fit, DoesNotFit> {
        let (settings, cluster_blocks) = (self.settings, self.settings.cluster_blocks());
        let inodes = self.inode_count(size_bytes, generosity);
        // An exact count of blocks applies only to the exact size, and not to the larger sizes that
        // are tried so that an error can name one.
        let asked =
            settings.options.blocks.filter(|_| settings.options.size == Size::Exact(size_bytes));
        let blocks = asked.unwrap_or(size_bytes / settings.block_size.bytes());
        let geometry = choose_geometry(settings, blocks, inodes)?;
        let features = geometry::features_for(settings, &geometry);
        let (tables, space) = place_tables(settings, &geometry, self.inventory)?;
        let (journal, sized) = self.sized(&geometry, generosity);

        let clusters = geometry.blocks / cluster_blocks;
        let unclaimed: u64 = space.iter().map(|range| range.end - range.start).sum();
        let room = unclaimed + self.inventory.claims.clusters();
        let internal = sized.iter().find(|(number, _)| *number == InodeNumber::JOURNAL);
        let counts = Counts {
            overhead: (clusters - room + internal.map_or(0, |(_, demand)| demand.clusters))
                * cluster_blocks,
            reserved: (settings.options.reserved_blocks)
                .unwrap_or_else(|| settings.options.reserved_percent.of(geometry.blocks)),
            withheld: if settings.has(Feature::Extent) { geometry.withheld_blocks() } else { 0 },
            journal,
        };
        let keep_free = self.keep_free(&geometry, counts).div_ceil(cluster_blocks);
        let short = |needed: u64, available: u64| match needed.saturating_sub(available) {
            0 => Ok(()),
            clusters => Err(DoesNotFit::Short(clusters.saturating_mul(cluster_blocks))),
        };
        let singles = [Feature::ResizeInode, Feature::Mmp].map(|f| u64::from(features.has(f)));
        let least = sized.iter().map(|(_, demand)| demand.least_clusters()).chain(singles);
        short(least.chain([self.content_clusters, keep_free]).fold(0, u64::saturating_add), room)?;
        if let (Some(location), Some((_, demand))) = (settings.options.journal_location, internal) {
            short(location / settings.cluster_bytes() + demand.clusters, clusters)?;
        }

        let resize_inode = features.has(Feature::ResizeInode);
        let placement = place_data(settings, self.inventory, &sized, resize_inode, space)
            .ok_or(DoesNotFit::Short(cluster_blocks))?;
        short(keep_free, placement.space.free())?;
        Ok(Fit { size_bytes, features, geometry, tables, placement, sized, counts })
    }

    /// The blocks that must be free for an ordinary user to see the free space asked for.
    fn keep_free(&self, geometry: &Geometry, counts: Counts) -> u64 {
        let wanted = match self.free {
            None => 0,
            Some(Free::Bytes(bytes)) => self.settings.block_size.blocks_for(bytes),
            Some(Free::Share(share)) => {
                let size = geometry.blocks.saturating_sub(counts.overhead);
                share.of(size) + u64::from(share != crate::Percent::default())
            }
        };
        if wanted == 0 { 0 } else { wanted + counts.reserved + counts.withheld }
    }
}
