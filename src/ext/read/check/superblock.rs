//! Checks the fields of the superblock that are not needed to read files, but that e2fsck or the
//! kernel insist on.

use crate::Feature::{self, *};
use crate::ext::format::inode::BASE_SIZE;
use crate::ext::format::superblock::CHECKSUM_CRC32C;
use crate::ext::read::site::require;
use crate::ext::read::{Image, Result};
use crate::util::num::join64;

/// Each feature on the left requires the one on its right.
const NEEDS: [(Feature, Feature); 3] =
    [(Bit64, Extent), (Bigalloc, Extent), (MetadataCsumSeed, MetadataCsum)];
const CONFLICTS: [(Feature, Feature); 2] = [(MetaBg, ResizeInode), (UninitBg, MetadataCsum)];
/// The largest `s_log_groups_per_flex` that the kernel accepts.
const MAX_LOG_FLEX: u8 = 31;

impl Image {
    pub(super) fn check_superblock(&self) -> Result<()> {
        self.check_clusters()?;
        self.check_features()?;
        let (site, sb, geometry) = (self.superblock_site(), &self.superblock, &self.geometry);
        let high = if self.has(Bit64) { sb.reserved_blocks_hi.get() } else { 0 };
        let reserved = join64(sb.reserved_blocks_lo, high);
        require!(
            site,
            reserved <= geometry.blocks / 2,
            "it reserves {reserved} of {} blocks",
            geometry.blocks
        );
        let flex = sb.log_groups_per_flex;
        require!(site, flex <= MAX_LOG_FLEX, "a flex group cannot have 2^{flex} groups");
        let room = geometry.inode_size as usize - BASE_SIZE;
        for extra in [sb.min_extra_isize, sb.want_extra_isize].map(|n| usize::from(n.get())) {
            let fits = room == 0 || (extra <= room && extra.is_multiple_of(4));
            require!(site, fits, "an inode's extra fields cannot take {extra} bytes");
        }
        Ok(())
    }

    fn check_clusters(&self) -> Result<()> {
        let (site, sb, geometry) = (self.superblock_site(), &self.superblock, &self.geometry);
        // `s_first_data_block` is the cluster that holds the superblock.
        let (stated, right) = (geometry.first_block.0, site.block.0 / geometry.cluster_blocks);
        require!(site, stated == right, "its first data block is {stated}, and must be {right}");
        let agree = (self.has(Bigalloc) || sb.log_cluster_size == sb.log_block_size)
            && u64::from(sb.clusters_per_group.get()) == geometry.clusters_per_group();
        require!(site, agree, "its clusters do not agree with its blocks");
        Ok(())
    }

    fn check_features(&self) -> Result<()> {
        let (site, sb) = (self.superblock_site(), &self.superblock);
        for (feature, needed) in NEEDS {
            let sound = !self.has(feature) || self.has(needed);
            require!(site, sound, "it has feature {feature} without {needed}");
        }
        for (a, b) in CONFLICTS {
            require!(site, !(self.has(a) && self.has(b)), "it has both {a} and {b}");
        }
        let known = !self.has(MetadataCsum) || sb.checksum_type == CHECKSUM_CRC32C;
        require!(site, known, "its type of checksum is unknown");
        let owned = self.has(ResizeInode) || sb.reserved_descriptor_blocks == 0;
        require!(site, owned, "it has reserved GDT blocks without feature resize_inode");
        let named = match self.has(HasJournal) {
            true => sb.journal_inode != 0 || sb.journal_uuid != [0; 16],
            false => sb.journal_inode == 0,
        };
        require!(site, named, "its journal inode does not agree with feature has_journal");
        Ok(())
    }
}
