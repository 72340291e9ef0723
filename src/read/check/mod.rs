//! Checks a whole image: each structure on its own, and then that they agree with each other.

mod backups;
mod bitmap;
mod form;
mod groups;
mod index;
mod inodes;
mod names;
mod note;
mod quota;
mod special;
mod superblock;
mod verity;
mod xattrs;

pub use note::{Examination, Note};

use super::group::Descriptor;
use super::site::Site;
use super::{Damage, Error, FileType, Image, Result, State, Unsupported};
use crate::format::units::Block;
use crate::report::space_map::group_overhead;
use crate::{Feature, Purpose, SpaceMap};
use std::collections::BTreeMap;
use std::fmt::Display;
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

    /// Keeps damage that has been found, and goes on.
    fn add(&mut self, site: Site, problem: impl Display) -> Result<()> {
        self.note::<()>(Err(site.damage(problem))).map(drop)
    }

    /// Ends a check. Damage that cut it short is the last finding.
    fn finish<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(Error::Damaged(damage)) => {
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

/// An entry of a directory.
struct Link {
    site: Site,
    directory: u32,
    inode: u32,
    file_type: u8,
}

/// How far a census looks.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Depth {
    /// Only who owns each block.
    Ownership,
    /// Also whether what the blocks hold is sound.
    Content,
}

/// What one pass over the groups and the inodes finds.
struct Census<'a> {
    image: &'a Image,
    depth: Depth,
    descriptors: Vec<Descriptor>,
    claims: Vec<Claim>,
    /// The blocks of all claims together.
    claimed: u64,
    inodes: BTreeMap<u32, Used>,
    links: Vec<Link>,
    xattr_blocks: BTreeMap<Block, xattrs::SharedBlock>,
    /// How many attributes refer to each inode that holds a value.
    values: BTreeMap<u32, u64>,
    quota: quota::Ledger,
}

impl<'a> Census<'a> {
    fn take(image: &'a Image, depth: Depth, findings: &mut Findings) -> Result<Self> {
        let g = &image.geometry;
        let mut census = Self {
            image,
            depth,
            descriptors: Vec::new(),
            claims: Vec::new(),
            claimed: 0,
            inodes: BTreeMap::new(),
            links: Vec::new(),
            xattr_blocks: BTreeMap::new(),
            values: BTreeMap::new(),
            quota: quota::Ledger::new(image),
        };
        for group in g.groups() {
            let descriptor = image.descriptor(group)?;
            for (blocks, purpose) in group_overhead(g, group, descriptor.tables()) {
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
    /// Checks every checksum and backup, and that bitmaps, counts, links and quota agree with the tree.
    /// Gives the damage, up to 100 findings; none means that the image is sound.
    ///
    /// # Errors
    /// The image must be readable, have only known features, and not need recovery.
    pub fn check(&self) -> Result<Vec<Damage>> {
        self.examine().map(|found| found.damage)
    }

    /// [`Image::check`], with notes on what is unusual but sound.
    ///
    /// # Errors
    /// The image must be readable, have only known features, and not need recovery.
    pub fn examine(&self) -> Result<Examination> {
        if let Some(bit) = self.unknown_read_only_feature() {
            return Err(Error::Unsupported(Unsupported::ReadOnlyFeature(bit)));
        }
        if let State::NeedsRecovery(reason) = self.state() {
            return Err(Error::NeedsRecovery(reason));
        }
        let mut findings = Findings::default();
        let result = self.check_into(&mut findings);
        let notes = findings.finish(result)?.unwrap_or_default();
        Ok(Examination { damage: findings.0, notes })
    }

    fn check_into(&self, findings: &mut Findings) -> Result<Vec<Note>> {
        // Much else would seem wrong if the superblock is.
        self.check_superblock()?;
        let census = Census::take(self, Depth::Content, findings)?;
        // What an unreadable inode owns and names is unknown, so every total would be off.
        if findings.0.is_empty() {
            census.check_overlaps(findings)?;
            census.check_bitmaps(findings)?;
            census.check_references(findings)?;
            findings.note(self.check_journal())?;
            findings.note(self.check_orphan_file())?;
            census.quota.check(self, findings)?;
        }
        findings.note(self.check_mmp())?;
        Ok(Vec::from_iter(census.check_backups(findings)?))
    }

    /// What each block is for, by the word of the inodes.
    ///
    /// # Errors
    /// Descriptors, inodes and their maps must be sound.
    pub fn space_map(&self) -> Result<SpaceMap> {
        let (map, damage) = self.survey()?;
        match (damage.into_iter().next(), map) {
            (Some(first), _) => Err(first.into()),
            (None, map) => Ok(map.expect("only damage ends a census")),
        }
    }

    /// As much of the map as can be drawn, and the damage on the way. What a damaged inode owns
    /// counts as free, and without sound descriptors there is no map.
    pub(crate) fn survey(&self) -> Result<(Option<SpaceMap>, Vec<Damage>)> {
        let mut findings = Findings::default();
        let census = Census::take(self, Depth::Ownership, &mut findings);
        let flex = if self.has(Feature::FlexBg) { self.superblock.log_groups_per_flex } else { 0 };
        let map = findings.finish(census)?.map(|census| {
            let used = census.claims.into_iter().map(|claim| (claim.blocks, claim.purpose));
            SpaceMap::new(&self.geometry, flex, used.collect())
        });
        Ok((map, findings.0))
    }
}
