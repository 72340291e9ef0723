//! That no block has two owners, and that bitmaps and counts agree with what is in use.

use super::bitmap::Bitmap;
use super::{Census, Claim, Findings};
use crate::Feature;
use crate::format::Le16;
use crate::format::group::bitmap_checksum;
use crate::format::units::{Group, InodeNumber};
use crate::read::site::{Site, require};
use crate::read::{FileType, Result, Structure};

fn owner(claim: &Claim) -> String {
    claim.owner.map_or_else(|| claim.purpose.words(), |inode| format!("inode {inode}"))
}

impl Census<'_> {
    pub(super) fn check_overlaps(&self, findings: &mut Findings) -> Result<()> {
        let g = &self.image.geometry;
        let mut furthest: Option<&Claim> = None;
        // A bad block may lie anywhere, even in a backup.
        let bad = Some(InodeNumber::BAD_BLOCKS.0);
        for claim in self.claims.iter().filter(|claim| claim.owner != bad) {
            if let Some(before) = furthest {
                let one_cluster = g.covering(&claim.blocks).start < g.covering(&before.blocks).end;
                if claim.blocks.start < before.blocks.end
                    || (one_cluster && claim.owner != before.owner)
                {
                    let site = Site {
                        structure: Structure::Data,
                        block: claim.blocks.start,
                        inode: claim.owner,
                    };
                    let problem =
                        format!("the block belongs to both {} and {}", owner(before), owner(claim));
                    findings.add(site, problem)?;
                }
            }
            furthest =
                furthest.filter(|before| before.blocks.end > claim.blocks.end).or(Some(claim));
        }
        Ok(())
    }

    pub(super) fn check_bitmaps(&self, findings: &mut Findings) -> Result<()> {
        let g = &self.image.geometry;
        let (mut claims, mut inside) = (self.claims.iter().peekable(), Vec::<&Claim>::new());
        for group in g.groups() {
            let blocks = g.blocks_of(group);
            inside.retain(|claim| claim.blocks.end > blocks.start);
            while let Some(claim) = claims.next_if(|claim| claim.blocks.start < blocks.end) {
                inside.push(claim);
            }
            findings.note(self.check_blocks(group, &inside))?;
            findings.note(self.check_inodes(group))?;
        }
        Ok(())
    }

    fn stored_bitmap(&self, site: Site, bits: u64, checksum: [Le16; 2]) -> Result<Vec<u8>> {
        let stored = self.image.block(site)?;
        if let Some(seed) = self.image.checksums() {
            // A 32-byte descriptor keeps only the low half.
            let halves = if self.image.has(Feature::Bit64) { 2 } else { 1 };
            let expected = bitmap_checksum(seed, &stored, bits);
            site.require_checksum(expected[..halves] == checksum[..halves])?;
        }
        Ok(stored)
    }

    fn check_blocks(&self, group: Group, claims: &[&Claim]) -> Result<()> {
        let (g, d, n) = (&self.image.geometry, &self.descriptors[group.index()], group.0);
        let clusters = g.clusters_of(group);
        let mut right = Bitmap::new(g.block_size.len(), clusters.end - clusters.start);
        for covered in claims.iter().map(|claim| g.covering(&claim.blocks)) {
            let (start, end) = (covered.start.max(clusters.start), covered.end.min(clusters.end));
            right.set(start - clusters.start..end - clusters.start);
        }
        if d.blocks_uninit {
            require!(
                d.site,
                claims.iter().all(|claim| claim.owner.is_none()),
                "group {n} is marked uninitialised, and holds data"
            );
        } else {
            let site = Site::new(Structure::BlockBitmap, d.block_bitmap);
            let stored =
                self.stored_bitmap(site, g.clusters_per_group(), d.block_bitmap_checksum)?;
            right.check(site, &stored, |bit| {
                format!("block {}", (clusters.start.0 + bit) * g.cluster_blocks)
            })?;
        }
        require!(
            d.site,
            d.free_clusters == right.free(),
            "group {n} counts {} free blocks, and has {}",
            d.free_clusters,
            right.free()
        );
        Ok(())
    }

    fn check_inodes(&self, group: Group) -> Result<()> {
        let (g, d, n) = (&self.image.geometry, &self.descriptors[group.index()], group.0);
        let (before, count) = (n * g.inodes_per_group, g.inodes_per_group);
        let (mut right, mut directories) = (Bitmap::new(g.block_size.len(), count.into()), 0);
        let reserved = (self.image.first_ordinary_inode() - 1).saturating_sub(before).min(count);
        right.set(0..reserved.into());
        for (number, used) in self.inodes.range(before + 1..=before + count) {
            let bit = u64::from(number - before - 1);
            right.set(bit..bit + 1);
            directories += u32::from(used.file_type == FileType::Directory);
        }
        if !d.inodes_uninit {
            let site = Site::new(Structure::InodeBitmap, d.inode_bitmap);
            let stored = self.stored_bitmap(site, count.into(), d.inode_bitmap_checksum)?;
            right.check(site, &stored, |bit| format!("inode {}", u64::from(before) + bit + 1))?;
        }
        require!(
            d.site,
            d.free_inodes == right.free(),
            "group {n} counts {} free inodes, and has {}",
            d.free_inodes,
            right.free()
        );
        require!(
            d.site,
            d.directories == directories,
            "group {n} counts {} directories, and has {directories}",
            d.directories
        );
        Ok(())
    }
}
