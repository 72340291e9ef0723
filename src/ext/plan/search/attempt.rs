//! Tries one size, by running the geometry and placement stages for it.

use crate::ext::format::geometry::{Geometry, Tables};
use crate::ext::format::units::InodeNumber;
use crate::ext::plan::does_not_fit::DoesNotFit;
use crate::ext::plan::geometry::{self, choose_geometry, kept};
use crate::ext::plan::inherit;
use crate::ext::plan::inventory::demand::Demand;
use crate::ext::plan::inventory::{Fill, Inventory};
use crate::ext::plan::placement::claims::Claims;
use crate::ext::plan::placement::data::{Placement, place_data};
use crate::ext::plan::placement::tables::place_tables;
use crate::ext::plan::policy::journal;
use crate::ext::plan::policy::spare::{self, Generosity, InodeCount};
use crate::ext::plan::settings::Settings;
use crate::ext::plan::taken::{Scope, Taken};
use crate::ext::survey::Survey;
use crate::{Feature, Features, Free, Size};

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
    taken: Option<Taken<'a>>,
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
        taken: Option<Taken<'a>>,
    ) -> Self {
        let content_clusters = inventory.least_clusters();
        let content_bytes = content_clusters.saturating_mul(settings.cluster_bytes());
        let free_inodes = settings.options.free_inodes.unwrap_or(0);
        let needed_inodes = u64::from(inventory.len()) + u64::from(free_inodes);
        let free = spare::free_space(settings, content_bytes);
        Self { settings, inventory, taken, content_clusters, content_bytes, needed_inodes, free }
    }

    /// The base image, if its groups are kept.
    pub(crate) fn kept_groups(&self) -> Option<&'a Survey> {
        Taken::within(self.taken, Scope::Groups)
    }

    /// The fewest inodes that hold the tree, and give every inode that is taken its number.
    pub(crate) fn least_inodes(&self) -> u64 {
        self.needed_inodes.max(self.inventory.numbers.highest().0.into())
    }

    /// The policy's count, raised if need be so that every inode number that is taken exists.
    pub(crate) fn inode_count(&self, size: u64, generosity: Generosity) -> InodeCount {
        let base = Taken::within(self.taken, Scope::Files);
        let before = base.map(|survey| (survey.geometry.inodes(), survey.size_bytes));
        let count = spare::inodes(self.settings, size, self.needed_inodes, before, generosity);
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
    pub(crate) fn attempt(
        &self,
        size_bytes: u64,
        generosity: Generosity,
    ) -> Result<Fit, DoesNotFit> {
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
        let (tables, space) =
            place_tables(settings, &geometry, kept_tables.map_or(&[], |base| &base.tables))?;
        let (journal, sized) = self.sized(&geometry, generosity);

        let clusters = geometry.blocks / cluster_blocks;
        let room: u64 = space.iter().map(|range| range.end - range.start).sum();
        let internal = sized.iter().find(|(number, _)| *number == InodeNumber::JOURNAL);
        let counts = Counts {
            overhead: (clusters - room + internal.map_or(0, |(_, demand)| demand.clusters()))
                * cluster_blocks,
            reserved: (settings.options.reserved_blocks)
                .or_else(|| inherit::same_reserve(settings, self.taken?.survey, geometry.blocks))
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
        let space = match Taken::blocks(self.taken, settings) {
            Some(base) => {
                Claims::wanted(settings, features, base, self.inventory, &sized).grant(space)
            }
            None => (Claims::default(), space),
        };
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
