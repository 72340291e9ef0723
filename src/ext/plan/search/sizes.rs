//! Chooses which sizes to try.

use super::attempt::{Fit, Search};
use crate::ext::plan::does_not_fit::DoesNotFit;
use crate::ext::plan::geometry::{self, choose_geometry, kept};
use crate::ext::plan::inventory::Inventory;
use crate::ext::plan::policy::spare::{self, Generosity, InodeCount};
use crate::ext::plan::settings::Settings;
use crate::ext::plan::taken::Taken;
use crate::{Error, OptionError, Result, Size};

/// The most sizes that are tried on the way up. The step doubles every eight tries, so this many
/// get past any possible size.
const MAX_TRIES: u32 = 256;

/// Runs the geometry and placement stages on one size after another, and returns the one that the
/// options ask for.
pub(crate) fn choose_size(
    settings: &Settings,
    inventory: &Inventory<'_>,
    taken: Option<Taken<'_>>,
) -> Result<Fit> {
    let search = Search::new(settings, inventory, taken);
    let content_bytes = search.content_bytes;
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
