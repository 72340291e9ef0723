//! That no block has two owners, and that bitmaps, counts and backups agree with what is in use.

use super::inodes::BAD_BLOCKS;
use super::{Census, Claim, Findings};
use crate::Feature;
use crate::format::geometry::Descriptors;
use crate::format::superblock::{self, Superblock};
use crate::format::units::{Block, Group};
use crate::format::zero_extended;
use crate::num::fit;
use crate::read::error::{Site, require};
use crate::read::{FileType, Result};
use std::ops::Range;

/// A bitmap as it should be.
struct Bitmap {
    bytes: Vec<u8>,
    /// The bits that stand for something. The rest are padding, and set.
    bits: u64,
}

impl Bitmap {
    fn new(len: usize, bits: u64) -> Self {
        let mut bitmap = Self { bytes: vec![0; len], bits };
        bitmap.set(bits..len as u64 * 8);
        bitmap
    }

    fn set(&mut self, bits: Range<u64>) {
        let mut bit = bits.start;
        while bit < bits.end {
            let count = (8 - bit % 8).min(bits.end - bit);
            self.bytes[fit::<usize, _>(bit / 8)] |= (0xFF >> (8 - count)) << (bit % 8);
            bit += count;
        }
    }

    fn free(&self) -> u32 {
        self.bytes.iter().map(|byte| byte.count_zeros()).sum()
    }

    /// `name` says what a bit stands for.
    fn check(&self, site: Site, stored: &[u8], name: impl Fn(u64) -> String) -> Result<()> {
        let mut pairs = (0u64..).zip(self.bytes.iter().zip(stored));
        let Some((at, (right, found))) = pairs.find(|(_, (a, b))| a != b) else { return Ok(()) };
        let place = (right ^ found).trailing_zeros();
        let bit = at * 8 + u64::from(place);
        require!(site, bit < self.bits, "its padding is not set");
        Err(site.damage(match right >> place & 1 {
            1 => format!("{} is in use, and marked free", name(bit)),
            _ => format!("{} is marked in use, and nothing uses it", name(bit)),
        }))
    }
}

fn owner(claim: &Claim) -> String {
    claim
        .owner
        .map_or_else(|| claim.purpose.name().replace('_', " "), |inode| format!("inode {inode}"))
}

impl Census<'_> {
    pub(super) fn check_overlaps(&self, findings: &mut Findings) -> Result<()> {
        let g = &self.image.geometry;
        let mut furthest: Option<&Claim> = None;
        for claim in self.claims.iter().filter(|claim| claim.owner != Some(BAD_BLOCKS)) {
            if let Some(before) = furthest {
                let one_cluster = g.covering(&claim.blocks).start < g.covering(&before.blocks).end;
                if claim.blocks.start < before.blocks.end
                    || (one_cluster && claim.owner != before.owner)
                {
                    let site =
                        Site { structure: "data", block: claim.blocks.start, inode: claim.owner };
                    let problem =
                        format!("the block belongs to both {} and {}", owner(before), owner(claim));
                    findings.note::<()>(Err(site.damage(problem)))?;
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
            inside.extend(std::iter::from_fn(|| {
                claims.next_if(|claim| claim.blocks.start < blocks.end)
            }));
            findings.note(self.check_blocks(group, &inside))?;
            findings.note(self.check_inodes(group))?;
        }
        Ok(())
    }

    fn stored_bitmap(&self, site: Site, bits: u64, checksum: u32) -> Result<Vec<u8>> {
        let stored = self.image.block(site)?;
        if let Some(seed) = self.image.checksums() {
            let mask = if self.image.has(Feature::Bit64) { u32::MAX } else { 0xFFFF };
            site.sealed(seed.feed(&stored[..fit(bits / 8)]).0 & mask == checksum)?;
        }
        Ok(stored)
    }

    fn check_blocks(&self, group: Group, claims: &[&Claim]) -> Result<()> {
        let (g, d, n) = (&self.image.geometry, &self.descriptors[group.index()], group.0);
        let clusters = g.clusters_of(group);
        let mut right = Bitmap::new(g.block_size.len(), clusters.end - clusters.start);
        for covered in claims.iter().map(|claim| g.covering(&claim.blocks)) {
            right.set(
                covered.start.max(clusters.start) - clusters.start
                    ..covered.end.min(clusters.end) - clusters.start,
            );
        }
        if d.blocks_uninit {
            require!(
                d.site,
                claims.iter().all(|claim| claim.owner.is_none()),
                "group {n} is marked uninitialised, and holds data"
            );
        } else {
            let site = Site::new("block bitmap", d.tables[0]);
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
        right.set(
            0..(self.image.first_ordinary_inode() - 1).saturating_sub(before).min(count).into(),
        );
        for (number, used) in self.inodes.range(before + 1..=before + count) {
            let bit = u64::from(number - before - 1);
            right.set(bit..bit + 1);
            directories += u32::from(used.file_type == FileType::Directory);
        }
        if !d.inodes_uninit {
            let site = Site::new("inode bitmap", d.tables[1]);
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

    /// The kernel lets backups go stale, so only what never changes is compared with the original.
    pub(super) fn check_backups(&self, group: Group) -> Result<()> {
        let (image, g, head) = (self.image, &self.image.geometry, self.image.geometry.head(group));
        if let Some(block) = head.superblock {
            let site = Site::new("backup superblock", block);
            let backup: Superblock = zero_extended(&image.block(site)?);
            require!(site, backup.magic == superblock::MAGIC, "it has no magic number");
            site.sealed(
                image.checksums().is_none() || backup.checksum == backup.expected_checksum(),
            )?;
            let fixed = |sb: &Superblock| {
                (
                    sb.uuid,
                    sb.first_data_block,
                    sb.log_block_size,
                    sb.blocks_per_group,
                    sb.inodes_per_group,
                )
            };
            require!(
                site,
                fixed(&backup) == fixed(&image.superblock),
                "it describes another filesystem"
            );
        }
        // When growth turns on meta_bg, the kernel leaves the old table's new backups unwritten.
        if matches!(g.descriptors, Descriptors::Converted { table_blocks } if head.first_descriptor_block < table_blocks)
        {
            return Ok(());
        }
        for (place, block) in
            (head.first_descriptor_block..).zip(head.descriptors.start.0..head.descriptors.end.0)
        {
            let site = Site::new("backup descriptor", Block(block));
            let groups = (place * u64::from(g.descriptors_per_block())..g.group_count().into())
                .map(|n| Group(fit(n)));
            for (group, stored) in
                groups.zip(image.block(site)?.chunks_exact(g.descriptor_size as usize))
            {
                let same = image.decode_descriptor(group, site, stored)?.tables
                    == self.descriptors[group.index()].tables;
                require!(site, same, "it puts the tables of group {} elsewhere", group.0);
            }
        }
        Ok(())
    }
}
