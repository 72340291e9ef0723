//! The inodes that recovery must free or truncate, from the linked list and from the orphan file.
//!
//! They are not freed here. A deleted one has no name, so no reader meets it. A truncated one
//! already has its new size, and its map is cut at that size whenever it is read.

use crate::Feature;
use crate::ext::format::orphan;
use crate::ext::read::site::{Site, require};
use crate::ext::read::{Image, Inode, Result, Structure};
use crate::util::bytes::Le32;
use std::collections::BTreeSet;
use zerocopy::FromBytes;

/// The numbers of the orphans of a replayed image.
pub(crate) type Orphans = BTreeSet<u32>;

impl Image {
    pub(super) fn find_orphans(&self) -> Result<Orphans> {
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
