//! Recovery in memory: what a kernel does when it mounts a filesystem that was not unmounted.
//!
//! Nothing is written. A block that the journal replaces is read from its copy in the log, so memory
//! follows the number of such blocks and not their bytes.

mod log;
mod orphans;
mod scan;

pub(super) use orphans::Orphans;

use super::site::require;
use super::storage::Patch;
use super::{Error, Image, Result, State, Unsupported};
use crate::Feature;
use crate::ext::format::features::{NEEDS_RECOVERY, ORPHAN_PRESENT};
use crate::ext::format::superblock;
use crate::ext::format::units::Block;
use crate::util::bytes::put;
use crate::util::num::fit;
use log::Log;
use zerocopy::{Immutable, IntoBytes};

impl Image {
    /// The image as it is after recovery: committed transactions are replayed, files that were
    /// deleted while open are gone, and truncations are complete. All that happens in memory. An
    /// image that needs no recovery is returned as it is.
    ///
    /// # Errors
    /// Fails if a committed transaction or the list of orphans is damaged, if the journal is
    /// external, or if it holds a fast commit.
    pub fn replayed(self) -> Result<Self> {
        let State::NeedsRecovery(_) = self.state() else { return Ok(self) };
        // Linux too ignores the log unless the superblock asks for its recovery.
        let has_log = self.superblock.feature_incompat.get() & NEEDS_RECOVERY != 0
            && self.has(Feature::HasJournal);
        let mut image = if has_log { self.with_log_replayed()? } else { self };
        image.orphans = image.find_orphans()?;

        let mut sb = image.superblock.clone();
        sb.feature_incompat &= !NEEDS_RECOVERY;
        sb.feature_ro_compat &= !ORPHAN_PRESENT;
        sb.last_orphan = 0.into();
        sb.set_checksum();
        let within = superblock::OFFSET % image.geometry.block_size.bytes();
        image.change_block(image.superblock_site().block, fit(within), &*sb)?;
        Ok(Self { superblock: sb, ..image })
    }

    fn with_log_replayed(mut self) -> Result<Self> {
        let journal = self.journal()?.ok_or(Error::Unsupported(Unsupported::ExternalJournal))?;
        let log = Log::open(&self, &journal)?;
        if log.is_empty() {
            return Ok(self);
        }
        let committed = scan::committed(&log)?;
        let (place, emptied) = log.emptied(committed.next_sequence);
        let (size, was_whole) = (self.geometry.block_size, self.storage.len == self.storage.room);
        for (target, patch) in committed.patches {
            self.storage.patch(target.0 * size.bytes(), size.bytes(), patch);
        }
        self.change_block(place, 0, &emptied)?;

        // The superblock may have been replaced too, and the filesystem may have grown.
        let Self { mut storage, partition, .. } = self;
        let is_bare = was_whole && storage.start == 0;
        storage.len = storage.room;
        let mut image = Self { partition, ..Self::new(storage)? };
        let same = image.geometry.block_size == size;
        require!(image.superblock_site(), same, "the journal changes its block size");
        if !is_bare {
            image.storage.len = image.filesystem_bytes();
        }
        Ok(image)
    }

    fn change_block<T>(&mut self, block: Block, offset: usize, value: &T) -> Result<()>
    where
        T: IntoBytes + Immutable,
    {
        let (at, size) = (self.geometry.offset_of(block), self.geometry.block_size);
        let mut bytes = vec![0; size.len()];
        self.storage.read(at, &mut bytes)?;
        put(&mut bytes, offset, value);
        self.storage.patch(at, size.bytes(), Patch::Bytes(bytes.into()));
        Ok(())
    }
}
