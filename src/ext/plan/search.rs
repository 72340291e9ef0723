//! Finds the size of an image. A size counts as enough only once everything has been placed in it,
//! so a size that is computed, or named in an error, is never refused afterwards.
//!
//! The search calls the stages, and no stage knows of it.
//!
//! It tries a size by running the geometry and placement stages for it.

use super::geometry::{self, DoesNotFit, choose_geometry, kept};
use super::inherit;
use super::inventory::demand::Demand;
use super::inventory::{Fill, Inventory};
use super::placement::Claims;
use super::placement::data::{Placement, place_data};
use super::placement::in_place::{InPlace, clusters_saved};
use super::placement::tables::place_tables;
use super::policy::{self, Generosity, InodeCount, journal};
use super::reuse::{Reuse, Scope};
use super::settings::Settings;
use crate::ext::format::geometry::Tables;
use crate::ext::format::{Geometry, InodeNumber};
use crate::ext::survey::Survey;
use crate::{Error, Feature, Features, Free, OptionError, Result, Size};

/// The most sizes that are tried on the way up. The step doubles every eight tries, so this many
/// get past any possible size.
const MAX_TRIES: u32 = 256;

/// Runs the geometry and placement stages on one size after another, and returns the one that the
/// options ask for.
pub(crate) fn choose_size(
    settings: &Settings,
    inventory: &Inventory<'_>,
    reuse: Option<Reuse<'_>>,
) -> Result<Fit> {
    let search = Search::new(settings, inventory, reuse);
    let content_bytes = search.content_bytes;
    let fit = match settings.options.size {
        Size::Auto => search.smallest_above(
            content_bytes,
            policy::auto_size_step(settings),
            Generosity::FULL,
        )?,
        Size::Min => {
            search.smallest_above(content_bytes, geometry::size_step(settings), Generosity::NONE)?
        }
        Size::Exact(size) => search.exact(size, content_bytes)?,
    };
    // The search assumed that there are enough inodes. A count in the options must really give that
    // many.
    if let Some(asked) = policy::asked_inodes(settings, fit.size_bytes) {
        let count = InodeCount { least: asked.max(1), wanted: asked };
        let room = match settings.options.ignores_resize2fs {
            true => fit.geometry.blocks,
            false => fit.size_bytes / settings.block_size.bytes(),
        };
        let given = choose_geometry(settings, room, count)
            .map_or(asked, |geometry| geometry.inodes().into());
        let (needed, available) = (search.least_inodes(), fit.geometry.inodes().into());
        if search.kept_groups().is_none() && given < needed {
            return Err(Error::TooFewInodes { available: given, needed });
        }
        // The groups of a base must have the count that was asked for, rounded up.
        let step = u64::from(fit.geometry.inodes_per_block().max(8) * fit.geometry.group_count());
        if search.kept_groups().is_some()
            && ![given, asked.next_multiple_of(step)].contains(&available)
        {
            return Err(Error::TooFewInodes { available, needed: asked });
        }
    }
    Ok(fit)
}

impl Search<'_> {
    /// Fits the content in `size` bytes, or fails with an error that names the next size that
    /// works.
    fn exact(&self, size: u64, content_bytes: u64) -> Result<Fit> {
        // Nothing gives way in the groups of a base.
        let tries = if self.kept_groups().is_some() { 1 } else { usize::MAX };
        for generosity in Generosity::descending().take(tries) {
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
        let room = size / settings.block_size.bytes();
        match self.kept_groups() {
            _ if settings.options.ignores_resize2fs => 0,
            Some(base) => kept::gap_to_next_group(settings, &base.geometry, room),
            None => geometry::gap_to_next_group(settings, room, inodes),
        }
    }
}

/// A size that works, and everything placed in it.
pub(crate) struct Fit {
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
pub(crate) struct Counts {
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

/// What is the same for every size that is tried.
pub(crate) struct Search<'a> {
    pub settings: &'a Settings,
    inventory: &'a Inventory<'a>,
    reuse: Option<Reuse<'a>>,
    content_clusters: u64,
    pub content_bytes: u64,
    /// The inodes in use, and the free ones that the options ask for.
    pub needed_inodes: u64,
    pub free: Option<Free>,
}

impl<'a> Search<'a> {
    pub(crate) fn new(
        settings: &'a Settings,
        inventory: &'a Inventory<'a>,
        reuse: Option<Reuse<'a>>,
    ) -> Self {
        let content_clusters = inventory.least_clusters().saturating_sub(clusters_saved(inventory));
        let content_bytes = content_clusters.saturating_mul(settings.cluster_bytes());
        let free_inodes = settings.options.free_inodes.unwrap_or(0);
        let needed_inodes = u64::from(inventory.len()) + u64::from(free_inodes);
        let free = policy::free_space(settings, content_bytes);
        Self { settings, inventory, reuse, content_clusters, content_bytes, needed_inodes, free }
    }

    /// The base image, if its groups are kept.
    fn kept_groups(&self) -> Option<&'a Survey> {
        Reuse::within(self.reuse, Scope::Groups)
    }

    /// The fewest inodes that hold the tree, and let every inode of the base keep its number.
    fn least_inodes(&self) -> u64 {
        self.needed_inodes.max(self.inventory.used().highest().0.into())
    }

    /// The policy's count, raised if need be so that every inode number that is kept exists.
    pub(crate) fn inode_count(&self, size: u64, generosity: Generosity) -> InodeCount {
        let base = Reuse::within(self.reuse, Scope::Files);
        let before = base.map(|survey| (survey.geometry.inodes(), survey.size_bytes));
        let count = policy::inodes(self.settings, size, self.needed_inodes, before, generosity);
        InodeCount { least: count.least.max(self.inventory.used().highest().0.into()), ..count }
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
        let kept_blocks = |number| {
            let carried = self.inventory.carried(self.inventory.row(number));
            carried.filter(|(same, ..)| same.body).and_then(|(_, old, _)| old.solid_blocks())
        };
        let journal = settings.has_internal_journal().then(|| {
            // After its superblock a journal must be zeros, or old transactions could be replayed.
            let end = kept_blocks(InodeNumber::JOURNAL)
                .unwrap_or(log + journal::fast_commit_blocks(settings, log));
            (
                InodeNumber::JOURNAL,
                Demand::new(settings, [(0..1, Fill::Data), (1..end, Fill::Zeros)]),
            )
        });
        let orphans = (self.inventory.orphan_file).map(|number| {
            let blocks =
                kept_blocks(number).unwrap_or(journal::orphan_file_blocks(settings, blocks));
            (number, Demand::solid(settings, blocks))
        });
        (log, journal.into_iter().chain(orphans).collect())
    }

    /// Runs the geometry and placement stages for one size.
    pub(crate) fn attempt(
        &self,
        size_bytes: u64,
        generosity: Generosity,
    ) -> Result<Fit, DoesNotFit> {
        crate::diag::cancel::check().map_err(DoesNotFit::Fatal)?;
        let (settings, cluster_blocks) = (self.settings, self.settings.cluster_blocks());
        // An exact count of blocks applies only to the exact size, and not to the larger sizes that
        // are tried so that an error can name one.
        let asked =
            settings.options.blocks.filter(|_| settings.options.size == Size::Exact(size_bytes));
        let blocks = asked.unwrap_or(size_bytes / settings.block_size.bytes());
        let geometry = match self.kept_groups() {
            Some(base) => {
                kept::geometry(settings, base, (size_bytes, blocks), self.least_inodes())?
            }
            None => choose_geometry(settings, blocks, self.inode_count(size_bytes, generosity))?,
        };
        let features = geometry::features_for(settings, &geometry);
        let kept_tables = self.kept_groups().filter(|_| !settings.options.packed_metadata);
        let forced = self.inventory.overrides.map_or(&[][..], |it| &it.tables);
        let (tables, mut space) =
            place_tables(settings, &geometry, kept_tables.map_or(forced, |base| &base.tables))?;
        let (journal, sized) = self.sized(&geometry, generosity);

        let clusters = geometry.blocks / cluster_blocks;
        let room: u64 = space.iter().map(|range| range.end - range.start).sum();
        let internal = sized.iter().find(|(number, _)| *number == InodeNumber::JOURNAL);
        let counts = Counts {
            overhead: (clusters - room + internal.map_or(0, |(_, demand)| demand.clusters()))
                * cluster_blocks,
            reserved: (settings.options.reserved_blocks)
                .or_else(|| inherit::same_reserve(settings, self.reuse?.survey, geometry.blocks))
                .unwrap_or_else(|| settings.options.reserved_percent.of(geometry.blocks)),
            withheld: if settings.has(Feature::Extent) { geometry.withheld_blocks() } else { 0 },
            journal,
        };
        let keep_free = self.keep_free(&geometry, counts).div_ceil(cluster_blocks);
        let short = |needed: u64, available: u64| match needed.saturating_sub(available) {
            0 => Ok(()),
            clusters => Err(DoesNotFit::Short(clusters.saturating_mul(cluster_blocks))),
        };
        // A count rules out most sizes that are too small, at less cost than placing everything.
        let singles = [Feature::ResizeInode, Feature::Mmp].map(|f| u64::from(features.has(f)));
        let least = sized.iter().map(|(_, demand)| demand.least_clusters()).chain(singles);
        short(least.chain([self.content_clusters, keep_free]).fold(0, u64::saturating_add), room)?;
        if let (Some(location), Some((_, demand))) = (settings.options.journal_location, internal) {
            short(location / settings.cluster_bytes() + demand.clusters(), clusters)?;
        }

        let resize_inode = features.has(Feature::ResizeInode);
        let in_place = InPlace::take(self.inventory, &mut space);
        let space = match Reuse::blocks(self.reuse, settings) {
            Some(base) => {
                Claims::wanted(settings, features, base, self.inventory, &sized, &in_place)
                    .grant(space)
            }
            None => (Claims::default(), space),
        };
        let placement = place_data(settings, self.inventory, &sized, resize_inode, in_place, space)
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
