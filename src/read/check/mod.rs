//! Checks a whole image: each structure on its own, and then that they agree with each other.

mod groups;
mod index;
mod inodes;
mod names;
mod special;
mod verity;

use super::error::Site;
use super::group::Descriptor;
use super::{Damage, Error, FileType, Image, Result};
use crate::format::units::Block;
use crate::space_map::group_overhead;
use crate::{Feature, Purpose, SpaceMap};
use std::collections::BTreeMap;
use std::ops::Range;

/// An image that is noise would otherwise give a finding for each of its inodes.
const MOST_FINDINGS: usize = 100;

#[derive(Default)]
struct Findings(Vec<Damage>);

impl Findings {
    /// Keeps damage and goes on. Any other error, or too much damage, ends the check.
    fn note<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(Error::Damaged(damage)) if self.0.len() + 1 < MOST_FINDINGS => {
                self.0.push(damage);
                Ok(None)
            }
            other => other.map(Some),
        }
    }
}

/// Blocks in use, and the inode that uses them unless they are the filesystem's own.
struct Claim {
    blocks: Range<Block>,
    purpose: Purpose,
    owner: Option<u32>,
}

/// An inode in use.
struct Used {
    site: Site,
    file_type: FileType,
    /// What must refer to it, and how many times.
    references: References,
    /// The inode that a directory's `..` names.
    parent: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum References {
    Names(u16),
    Xattrs(u64),
    Superblock,
}

struct Link {
    site: Site,
    directory: u32,
    inode: u32,
    file_type: u8,
}

/// What one pass over the groups and the inodes finds.
struct Census<'a> {
    image: &'a Image,
    /// Whether to check content, and not only find who owns each block.
    thorough: bool,
    descriptors: Vec<Descriptor>,
    claims: Vec<Claim>,
    claimed: u64,
    inodes: BTreeMap<u32, Used>,
    links: Vec<Link>,
    xattr_blocks: BTreeMap<Block, inodes::SharedBlock>,
    /// How many attributes refer to each inode that holds a value.
    values: BTreeMap<u32, u64>,
}

impl<'a> Census<'a> {
    fn take(image: &'a Image, thorough: bool, findings: &mut Findings) -> Result<Self> {
        let g = &image.geometry;
        let mut census = Self {
            image,
            thorough,
            descriptors: Vec::new(),
            claims: Vec::new(),
            claimed: 0,
            inodes: BTreeMap::new(),
            links: Vec::new(),
            xattr_blocks: BTreeMap::new(),
            values: BTreeMap::new(),
        };
        for group in g.groups() {
            let descriptor = image.descriptor(group)?;
            for (blocks, purpose) in group_overhead(g, group, descriptor.tables) {
                census.claim(blocks, purpose, None);
            }
            census.require_room(descriptor.site)?;
            census.descriptors.push(descriptor);
        }
        if image.has(Feature::Mmp) {
            let site = image.mmp_site();
            image.block(site)?;
            census.claim(site.block..site.block + 1, Purpose::OtherMetadata, None);
        }
        for group in g.groups() {
            census.add_inode_table(group, findings)?;
        }
        census.claims.sort_unstable_by_key(|claim| (claim.blocks.start, claim.owner));
        Ok(census)
    }

    fn claim(&mut self, blocks: Range<Block>, purpose: Purpose, owner: Option<u32>) {
        if !blocks.is_empty() {
            self.claimed += blocks.end - blocks.start;
            self.claims.push(Claim { blocks, purpose, owner });
        }
    }

    /// Bounds the work when many structures claim the same blocks. The slack lets a few through,
    /// to be named one by one.
    fn require_room(&self, site: Site) -> Result<()> {
        match self.claimed <= 2 * self.image.geometry.blocks {
            true => Ok(()),
            false => Err(site.damage("far more blocks are in use than the filesystem has")),
        }
    }
}

impl Image {
    /// Checks every checksum and backup, and that bitmaps, counts and links agree with the tree.
    /// Gives the damage, up to 100 findings; none means that the image is sound.
    ///
    /// # Errors
    /// The image must be readable, have only known features, and not need recovery.
    pub fn check(&self) -> Result<Vec<Damage>> {
        self.require_known_allocation()?;
        if let Some(reason) = self.pending_recovery() {
            return Err(Error::NeedsRecovery(reason));
        }
        let mut findings = Findings::default();
        match self.check_into(&mut findings) {
            Err(Error::Damaged(damage)) => findings.0.push(damage),
            other => other?,
        }
        Ok(findings.0)
    }

    fn check_into(&self, findings: &mut Findings) -> Result<()> {
        let census = Census::take(self, true, findings)?;
        // What an unreadable inode owns and names is unknown, so every total would be off.
        if findings.0.is_empty() {
            census.check_overlaps(findings)?;
            census.check_bitmaps(findings)?;
            census.check_references(findings)?;
            findings.note(self.check_journal())?;
            findings.note(self.check_orphan_file())?;
        }
        findings.note(self.check_mmp())?;
        for group in self.geometry.groups().skip(1) {
            findings.note(census.check_backups(group))?;
        }
        Ok(())
    }

    /// What each block is for, by the word of the inodes.
    ///
    /// # Errors
    /// Descriptors, inodes and their maps must be sound.
    pub fn space_map(&self) -> Result<SpaceMap> {
        let mut findings = Findings::default();
        let census = Census::take(self, false, &mut findings);
        if let Some(damage) = findings.0.into_iter().next() {
            return Err(damage.into());
        }
        let used = census?.claims.into_iter().map(|claim| (claim.blocks, claim.purpose)).collect();
        let flex = if self.has(Feature::FlexBg) { self.superblock.log_groups_per_flex } else { 0 };
        Ok(SpaceMap::new(&self.geometry, flex, used))
    }
}
