//! The figures of an image.

use super::{Image, Result};
use crate::util::num::join64;
use crate::{Feature, Summary};
use uuid::Uuid;

impl Image {
    /// The figures of the image. The free counts are summed over the groups, as the kernel does.
    ///
    /// # Errors
    /// Fails if a group descriptor or the journal's inode is damaged.
    pub fn summary(&self) -> Result<Summary> {
        let geometry = &self.geometry;
        let (mut free_blocks, mut free_inodes) = (0u64, 0);
        for group in geometry.groups() {
            let descriptor = self.descriptor(group)?;
            let free = u64::from(descriptor.free_clusters) * geometry.cluster_blocks;
            free_blocks = free_blocks.saturating_add(free);
            free_inodes += descriptor.free_inodes;
        }
        let (blocks, inodes) = self.freed_with_orphans()?;
        let (free_blocks, free_inodes) =
            (free_blocks.saturating_add(blocks), free_inodes.saturating_add(inodes));
        let journal_bytes = self.journal()?.map_or(0, |journal| journal.size);
        Ok(self.summary_with(free_blocks, free_inodes, journal_bytes))
    }

    /// The figures that the superblock alone gives. Its free counts may be stale.
    pub(crate) fn stated_summary(&self) -> Summary {
        let sb = &self.superblock;
        let high = if self.has(Feature::Bit64) { sb.free_blocks_hi.get() } else { 0 };
        let journal_bytes = match self.has(Feature::HasJournal) {
            true => join64(sb.journal_size_lo, sb.journal_size_hi),
            false => 0,
        };
        self.summary_with(join64(sb.free_blocks_lo, high), sb.free_inodes.get(), journal_bytes)
    }

    fn summary_with(&self, free_blocks: u64, free_inodes: u32, journal_bytes: u64) -> Summary {
        let (geometry, sb) = (&self.geometry, &self.superblock);
        let (free_blocks, free_inodes) =
            (free_blocks.min(geometry.blocks), free_inodes.min(geometry.inodes()));
        let high = if self.has(Feature::Bit64) { sb.reserved_blocks_hi.get() } else { 0 };
        let reserved_blocks = join64(sb.reserved_blocks_lo, high);
        Summary {
            size_bytes: self.storage.len,
            journal_bytes,
            uuid: Uuid::from_bytes(sb.uuid),
            hash_seed: Uuid::from_bytes(sb.hash_seed),
            ..Summary::of_filesystem(
                geometry,
                self.features,
                free_blocks,
                reserved_blocks,
                free_inodes,
            )
        }
    }
}
