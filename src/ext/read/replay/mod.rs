//! Recovery in memory: what a kernel does when it mounts a filesystem that was not unmounted.
//!
//! Nothing is written. A block that the journal replaces is read from its copy in the log, so memory
//! follows the number of such blocks and not their bytes.
//!
//! They are not freed here. A deleted one has no name, so no reader meets it. A truncated one
//! already has its new size, and its map is cut at that size whenever it is read.

mod scan;

use super::site::{Site, require};
use super::storage::Patch;
use super::{Error, Image, Inode, Result, State, Structure, Unsupported};
use crate::Feature;
use crate::ext::format::features::{NEEDS_RECOVERY, ORPHAN_PRESENT};
use crate::ext::format::units::Block;
use crate::ext::format::{orphan, superblock};
use crate::util::bytes::{Le32, put};
use crate::util::num::fit;
use scan::Log;
use std::collections::BTreeSet;
use zerocopy::{FromBytes, Immutable, IntoBytes};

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

/// The numbers of the orphans of a replayed image.
pub(crate) type Orphans = BTreeSet<u32>;

impl Image {
    fn find_orphans(&self) -> Result<Orphans> {
        let mut orphans = Orphans::new();
        let (mut site, mut next) = (self.superblock_site(), self.superblock.last_orphan.get());
        while next != 0 {
            let inode = self.orphan(site, next)?;
            require!(site, orphans.insert(next), "the list of orphans loops back to inode {next}");
            (site, next) = (inode.site, inode.raw().dtime.get());
        }
        if !self.has(Feature::OrphanFile) {
            return Ok(orphans);
        }
        let file = self.inode(self.superblock.orphan_file_inode.get())?;
        for (_, physical) in self.map(&file)?.blocks() {
            let site = file.site_of(Structure::OrphanBlock, physical);
            let block = self.block(site)?;
            let sound = orphan::tail_matches(file.seed, physical, &block);
            require!(site, sound, "its magic number or checksum is wrong");
            let slots = <[Le32]>::ref_from_bytes(&block).unwrap_or_default().iter();
            for number in slots.take(orphan::slots(self.geometry.block_size)).filter(|&&n| n != 0) {
                orphans.insert(self.orphan(site, number.get())?.number);
            }
        }
        Ok(orphans)
    }

    /// The inode that the structure at `site` calls an orphan.
    fn orphan(&self, site: Site, number: u32) -> Result<Inode> {
        let ordinary = self.first_ordinary_inode()..=self.geometry.inodes();
        require!(site, ordinary.contains(&number), "inode {number} cannot be an orphan");
        self.inode_even_if_deleted(number)
    }

    /// How many blocks and inodes recovery frees.
    pub(in crate::ext::read) fn freed_with_orphans(&self) -> Result<(u64, u32)> {
        let (mut clusters, mut inodes) = (0, 0);
        for &number in &self.orphans {
            let inode = self.inode_even_if_deleted(number)?;
            let stored = self.stored_map(&inode)?;
            clusters += stored.clusters(&self.geometry);
            if inode.links == 0 {
                let own_xattrs = self.xattr_block(&inode)?.is_some_and(|(users, _)| users == 1);
                clusters += stored.nodes.len() as u64 + u64::from(own_xattrs);
                inodes += 1;
            } else {
                clusters -= self.map(&inode)?.clusters(&self.geometry);
            }
        }
        Ok((clusters.saturating_mul(self.geometry.cluster_blocks), inodes))
    }
}
