//! Checks that no block has two owners, and that each group's bitmaps and counts agree with what is
//! in use.

use super::{Census, Claim, Findings};
use crate::ext::format::Group;
use crate::ext::format::group::bitmap_checksum;
use crate::ext::read::error::{Site, require};
use crate::ext::read::{FileType, Result, Structure};
use crate::util::{Le16, fit};
use crate::{Feature, Purpose};
use std::ops::Range;

fn owner(claim: &Claim) -> String {
    claim.owner.map_or_else(|| claim.purpose.words(), |inode| format!("inode {inode}"))
}

impl Census<'_> {
    pub(super) fn check_overlaps(&self, findings: &mut Findings) -> Result<()> {
        let geometry = &self.image.geometry;
        // The claims are sorted by start, so only the one that reaches furthest can be overlapped.
        let mut furthest: Option<&Claim> = None;
        for claim in &self.claims {
            if let Some(before) = furthest.filter(|before| !self.may_share(before, claim)) {
                let one_cluster =
                    geometry.covering(&claim.blocks).start < geometry.covering(&before.blocks).end;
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

    fn may_share(&self, a: &Claim, b: &Claim) -> bool {
        // The filesystem can do without a backup, and without a block that is kept for growth.
        let is_spare = |claim: &Claim| match claim.purpose {
            Purpose::Superblocks => claim.blocks.start > self.image.geometry.first_block,
            purpose => purpose == Purpose::GrowthReserve || claim.is_bad(),
        };
        (a.is_bad() && is_spare(b))
            || (b.is_bad() && is_spare(a))
            || (self.image.shares_blocks() && a.owner.is_some() && b.owner.is_some())
    }

    pub(super) fn check_bitmaps(&self, findings: &mut Findings) -> Result<()> {
        let geometry = &self.image.geometry;
        let (mut claims, mut inside) = (self.claims.iter().peekable(), Vec::<&Claim>::new());
        for group in geometry.groups() {
            let blocks = geometry.blocks_of(group);
            inside.retain(|claim| claim.blocks.end > blocks.start);
            while let Some(claim) = claims.next_if(|claim| claim.blocks.start < blocks.end) {
                inside.push(claim);
            }
            findings.record(self.check_descriptor(group))?;
            findings.record(self.check_blocks(group, &inside))?;
            findings.record(self.check_inodes(group))?;
        }
        Ok(())
    }

    fn check_descriptor(&self, group: Group) -> Result<()> {
        let (geometry, descriptor, n) =
            (&self.image.geometry, &self.descriptors[group.index()], group.0);
        let (site, own) = (descriptor.site, geometry.blocks_of(group));
        let table_end = descriptor.inode_table + (geometry.inode_table_blocks() - 1);
        let tables =
            [descriptor.block_bitmap, descriptor.inode_bitmap, descriptor.inode_table, table_end];
        let feature = Feature::FlexBg;
        let allowed = self.image.has(feature) || tables.iter().all(|block| own.contains(block));
        require!(site, allowed, "group {n} has tables in another group, without feature {feature}");
        require!(
            site,
            !descriptor.has_ignored_marks,
            "group {n} is marked uninitialised, and descriptors have no checksums"
        );
        let is_last = group == geometry.last_group();
        require!(site, !(is_last && descriptor.blocks_uninit), "the last group is uninitialised");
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
        let (geometry, descriptor, n) =
            (&self.image.geometry, &self.descriptors[group.index()], group.0);
        let clusters = geometry.clusters_of(group);
        let mut expected = Bitmap::new(geometry.block_size.len(), clusters.end - clusters.start);
        for covered in claims.iter().map(|claim| geometry.covering(&claim.blocks)) {
            let std::ops::Range { start, end } = crate::util::ranges::clipped(covered, &clusters);
            expected.set(start - clusters.start..end - clusters.start);
        }
        if descriptor.blocks_uninit {
            require!(
                descriptor.site,
                claims.iter().all(|claim| claim.owner.is_none()),
                "group {n} is marked uninitialised, and holds data"
            );
        } else {
            let site = Site::new(Structure::BlockBitmap, descriptor.block_bitmap);
            let stored = self.stored_bitmap(
                site,
                geometry.clusters_per_group(),
                descriptor.block_bitmap_checksum,
            )?;
            expected.check(site, &stored, |bit| {
                format!("block {}", (clusters.start.0 + bit) * geometry.cluster_blocks)
            })?;
        }
        require!(
            descriptor.site,
            descriptor.free_clusters == expected.free(),
            "group {n} counts {} free blocks, and has {}",
            descriptor.free_clusters,
            expected.free()
        );
        Ok(())
    }

    fn check_inodes(&self, group: Group) -> Result<()> {
        let (geometry, descriptor, n) =
            (&self.image.geometry, &self.descriptors[group.index()], group.0);
        let (before, count) = (n * geometry.inodes_per_group, geometry.inodes_per_group);
        let (mut expected, mut directories) =
            (Bitmap::new(geometry.block_size.len(), count.into()), 0);
        let reserved = (self.image.first_ordinary_inode() - 1).saturating_sub(before).min(count);
        expected.set(0..reserved.into());
        for (number, used) in self.inodes.range(before + 1..=before + count) {
            let bit = u64::from(number - before - 1);
            expected.set(bit..bit + 1);
            directories += u32::from(used.file_type == FileType::Directory);
        }
        if !descriptor.inodes_uninit {
            let site = Site::new(Structure::InodeBitmap, descriptor.inode_bitmap);
            let stored =
                self.stored_bitmap(site, count.into(), descriptor.inode_bitmap_checksum)?;
            expected
                .check(site, &stored, |bit| format!("inode {}", u64::from(before) + bit + 1))?;
        }
        require!(
            descriptor.site,
            descriptor.free_inodes == expected.free(),
            "group {n} counts {} free inodes, and has {}",
            descriptor.free_inodes,
            expected.free()
        );
        require!(
            descriptor.site,
            descriptor.directories == directories,
            "group {n} counts {} directories, and has {directories}",
            descriptor.directories
        );
        Ok(())
    }
}

/// A bitmap as it should be.
pub(crate) struct Bitmap {
    bytes: Vec<u8>,
    /// How many bits stand for a cluster or an inode. The rest are padding, and must be set.
    bits: u64,
}

impl Bitmap {
    pub(crate) fn new(len: usize, bits: u64) -> Self {
        let mut bitmap = Self { bytes: vec![0; len], bits };
        bitmap.set(bits..len as u64 * 8);
        bitmap
    }

    pub(crate) fn set(&mut self, bits: Range<u64>) {
        let mut bit = bits.start;
        while bit < bits.end {
            let count = (8 - bit % 8).min(bits.end - bit);
            self.bytes[fit::<usize, _>(bit / 8)] |= (0xFF >> (8 - count)) << (bit % 8);
            bit += count;
        }
    }

    pub(crate) fn free(&self) -> u32 {
        self.bytes.iter().map(|byte| byte.count_zeros()).sum()
    }

    /// Reports the first bit in which `stored` differs. `name` describes a bit for the message.
    pub(crate) fn check(
        &self,
        site: Site,
        stored: &[u8],
        name: impl Fn(u64) -> String,
    ) -> Result<()> {
        let mut pairs = (0u64..).zip(self.bytes.iter().zip(stored));
        let Some((at, (expected, found))) = pairs.find(|(_, (a, b))| a != b) else { return Ok(()) };
        let shift = (expected ^ found).trailing_zeros();
        let bit = at * 8 + u64::from(shift);
        require!(site, bit < self.bits, "its padding is not set");
        Err(site.damage(match expected >> shift & 1 {
            1 => format!("{} is in use, and marked free", name(bit)),
            _ => format!("{} is marked in use, and nothing uses it", name(bit)),
        }))
    }
}
