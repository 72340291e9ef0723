//! Checks a whole image: each structure on its own, and then that they agree with each other.

mod attributes;
mod file;
mod groups;
mod inodes;
mod journal;
mod names;
mod quota;
mod reserved;
mod superblock;

use super::error::Site;
use super::geometry::Descriptor;
use super::{Damage, Error, FileType, Image, Result, State, Unsupported};
use crate::ext::format::features::{HARMLESS_COMPATIBLE, ORPHAN_PRESENT, SHARED_BLOCKS};
use crate::ext::format::superblock::STATE_ERRORS;
use crate::ext::format::{Block, InodeNumber, Word};
use crate::ext::summary::group_overhead;
use crate::{Feature, Purpose, SpaceMap};
use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::Range;

/// The check stops at this many findings. An image full of noise would otherwise give one for each
/// of its inodes.
pub(super) const MOST_FINDINGS: usize = 100;

/// Something unusual about an image that e2fsck accepts, or about a FAT volume that fsck.fat does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Note {
    /// The blocks for backups of the superblock and descriptors are all zeros.
    #[error("it has no backup superblocks or descriptors; e2image and genext2fs write none")]
    NoBackups,
    /// The backups were not brought up to date after a change, such as a new UUID.
    #[error("its backup superblocks or descriptors are out of date")]
    StaleBackups,
    /// The file or partition lacks some blocks at the end of the filesystem, which are all free.
    #[error("it lacks its last blocks, which are free; a kernel mounts it only at its full length")]
    CutShort,
    /// The superblock says that a kernel met an error.
    #[error("a kernel has recorded errors in it; `e2fsck -f` clears the record")]
    RecordedErrors,
    /// It is FAT32, with fewer clusters than the specification allows that.
    #[error("it is FAT32 with under 65525 clusters, which Linux mounts and firmware may refuse")]
    FewClusters,
    /// FAT32's backup of the boot sector is missing, or differs from the first.
    #[error("the backup of its boot sector is missing or out of date")]
    StaleBootSector,
    /// The parts of a long name of FAT do not fit each other, or the short name after them.
    #[error("a long name is broken or out of date, and its short name is used in its place")]
    StaleLongName,
}

impl Note {
    /// A name for programs to match on, such as `no_backups`. It never changes.
    pub fn kind(self) -> &'static str {
        match self {
            Self::NoBackups => "no_backups",
            Self::StaleBackups => "stale_backups",
            Self::CutShort => "cut_short",
            Self::RecordedErrors => "recorded_errors",
            Self::FewClusters => "few_clusters",
            Self::StaleBootSector => "stale_boot_sector",
            Self::StaleLongName => "stale_long_name",
        }
    }
}

/// All that [`Image::examine`](crate::read::Image::examine) finds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Examination {
    /// Up to 100 findings; none means that the image is sound.
    pub damage: Vec<Damage>,
    /// What is unusual, but is not damage.
    pub notes: Vec<Note>,
}

#[derive(Default)]
struct Findings(Vec<Damage>);

impl Findings {
    /// Records damage as a finding and returns `None`, so that the check goes on. Any other error
    /// is passed on and ends the check, as does the damage that reaches the limit.
    fn record<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(Error::Damaged(damage)) if self.0.len() + 1 < MOST_FINDINGS => {
                self.0.push(damage);
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    /// Records a finding, and lets the check go on.
    fn add(&mut self, site: Site, problem: impl Display) -> Result<()> {
        self.record::<()>(Err(site.damage(problem))).map(drop)
    }

    /// Takes the result of a whole check. Damage that ended it early becomes the last finding.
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

/// A run of blocks that is in use.
struct Claim {
    blocks: Range<Block>,
    purpose: Purpose,
    /// The inode that uses the blocks, or `None` for the metadata of the groups.
    owner: Option<u32>,
}

impl Claim {
    /// Whether the blocks are on the list of bad blocks.
    fn is_bad(&self) -> bool {
        self.owner == Some(InodeNumber::BAD_BLOCKS.0)
    }
}

/// An inode in use.
struct UsedInode {
    site: Site,
    file_type: FileType,
    /// What must refer to the inode, and how many times.
    references: References,
    /// The inode that a directory's `..` names.
    parent: u32,
    /// Whether it is a directory with an htree.
    is_indexed: bool,
    /// How it is encrypted, if it is.
    policy: Option<Box<attributes::Policy>>,
}

impl UsedInode {
    fn new(site: Site, file_type: FileType, references: References) -> Self {
        Self { site, file_type, references, parent: 0, is_indexed: false, policy: None }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum References {
    /// Directory entries, as many as `i_links_count` says.
    Names(u16),
    /// Extended attributes whose value the inode holds, as many as its reference count says.
    Xattrs(u64),
    /// Only the superblock, or nothing: the inode is reserved or special, like the journal's.
    Superblock,
    /// Only the list of orphans: the inode keeps its blocks until recovery frees it.
    Deleted,
}

/// An entry of a directory.
struct Link {
    site: Site,
    directory: u32,
    inode: u32,
    file_type: u8,
}

/// How much a census checks.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Scope {
    /// It only finds out who owns each block.
    Ownership,
    /// It also checks what the blocks hold.
    Content,
}

/// What one pass over the groups and the inodes finds.
struct Census<'a> {
    image: &'a Image,
    scope: Scope,
    descriptors: Vec<Descriptor>,
    claims: Vec<Claim>,
    /// The total number of blocks in `claims`, apart from file data that may be shared.
    claimed: u64,
    inodes: BTreeMap<u32, UsedInode>,
    links: Vec<Link>,
    xattr_blocks: BTreeMap<Block, attributes::SharedBlock>,
    /// How many attributes refer to each inode that holds a value.
    values: BTreeMap<u32, u64>,
    quota: quota::Ledger,
}

impl<'a> Census<'a> {
    fn take(image: &'a Image, scope: Scope, findings: &mut Findings) -> Result<Self> {
        let geometry = &image.geometry;
        let mut census = Self {
            image,
            scope,
            descriptors: Vec::new(),
            claims: Vec::new(),
            claimed: 0,
            inodes: BTreeMap::new(),
            links: Vec::new(),
            xattr_blocks: BTreeMap::new(),
            values: BTreeMap::new(),
            quota: quota::Ledger::new(image),
        };
        for group in geometry.groups() {
            let descriptor = image.descriptor(group)?;
            for (blocks, purpose) in group_overhead(geometry, group, descriptor.tables()) {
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
        for group in geometry.groups() {
            census.add_inode_table(group, findings)?;
        }
        census.claims.sort_unstable_by_key(|claim| (claim.blocks.start, claim.owner));
        Ok(census)
    }

    fn claim(&mut self, blocks: Range<Block>, purpose: Purpose, owner: Option<u32>) {
        if !blocks.is_empty() {
            if purpose != Purpose::Data || !self.image.shares_blocks() {
                self.claimed += blocks.end - blocks.start;
            }
            self.claims.push(Claim { blocks, purpose, owner });
        }
    }

    /// Ends the census once the claims add up to twice the filesystem, which bounds the work on a
    /// hostile image. Below that limit, each block with two owners is reported on its own.
    fn require_room(&self, site: Site) -> Result<()> {
        match self.claimed <= 2 * self.image.geometry.blocks {
            true => Ok(()),
            false => Err(site.damage("far more blocks are in use than the filesystem has")),
        }
    }
}

impl Image {
    /// Checks every checksum and backup, and that bitmaps, counts, links and quota agree with the
    /// tree. Returns at most 100 findings. An empty list means that the image is sound.
    ///
    /// # Errors
    /// Fails if the image cannot be read, has an unknown feature, or needs recovery.
    pub fn check(&self) -> Result<Vec<Damage>> {
        self.examine().map(|found| found.damage)
    }

    /// [`Image::check`], with notes on what is unusual but sound.
    ///
    /// # Errors
    /// Fails if the image cannot be read, has an unknown feature, or needs recovery.
    pub fn examine(&self) -> Result<Examination> {
        self.require_known_features()?;
        if let State::NeedsRecovery(reason) = self.state() {
            return Err(Error::NeedsRecovery(reason));
        }
        let mut findings = Findings::default();
        let result = self.check_into(&mut findings);
        let notes = findings.finish(result)?.unwrap_or_default();
        Ok(Examination { damage: findings.0, notes })
    }

    /// Any other feature may own blocks or change the rules, so e2fsck refuses it too.
    fn require_known_features(&self) -> Result<()> {
        let unknown = |word, known: u32| {
            let bits = self.superblock.other_flags(word) & !known;
            (bits != 0).then(|| 1 << bits.trailing_zeros())
        };
        let read_only = unknown(Word::RoCompat, ORPHAN_PRESENT | SHARED_BLOCKS);
        let compatible = unknown(Word::Compat, HARMLESS_COMPATIBLE);
        (read_only.map(Unsupported::ReadOnlyFeature))
            .or(compatible.map(Unsupported::CompatibleFeature))
            .map_or(Ok(()), |feature| Err(Error::Unsupported(feature)))
    }

    fn check_into(&self, findings: &mut Findings) -> Result<Vec<Note>> {
        // A wrong superblock would make much else seem wrong, so it ends the check.
        self.check_superblock()?;
        let census = Census::take(self, Scope::Content, findings)?;
        // The blocks and entries of a damaged inode are unknown, so every total would be wrong.
        if findings.0.is_empty() {
            census.check_overlaps(findings)?;
            census.check_bitmaps(findings)?;
            census.check_references(findings)?;
            findings.record(self.check_journal())?;
            findings.record(self.check_orphan_file())?;
            census.quota.check(self, findings)?;
        }
        findings.record(self.check_mmp())?;
        let mut notes = Vec::from_iter(census.check_backups(findings)?);
        notes.extend((self.missing_bytes() > 0).then_some(Note::CutShort));
        let has_errors = self.superblock.state.get() & STATE_ERRORS != 0;
        notes.extend(has_errors.then_some(Note::RecordedErrors));
        Ok(notes)
    }

    /// What each block is used for, according to the inodes. The bitmaps are not consulted.
    ///
    /// # Errors
    /// Fails if a group descriptor, an inode, an extent tree or a block map is damaged.
    pub fn space_map(&self) -> Result<SpaceMap> {
        let (map, damage) = self.survey()?;
        match (damage.into_iter().next(), map) {
            (Some(first), _) => Err(first.into()),
            (None, map) => Ok(map.expect("only damage ends a census")),
        }
    }

    /// For each range of blocks, what they are for and which inodes have them, as far as that can
    /// be worked out.
    pub(super) fn owners_of(&self, ranges: &[Range<u64>]) -> Vec<Vec<(Purpose, Option<u32>)>> {
        let census = Census::take(self, Scope::Ownership, &mut Findings::default());
        let claims = census.map(|census| census.claims).unwrap_or_default();
        let owners = |range: &Range<u64>| {
            let overlaps =
                |it: &&Claim| it.blocks.start.0 < range.end && range.start < it.blocks.end.0;
            claims.iter().filter(overlaps).map(|claim| (claim.purpose, claim.owner)).collect()
        };
        ranges.iter().map(owners).collect()
    }

    /// As much of the space map as can be worked out, and the damage that was met. The blocks of a
    /// damaged inode count as free. If a group descriptor is damaged, there is no map.
    pub(crate) fn survey(&self) -> Result<(Option<SpaceMap>, Vec<Damage>)> {
        let mut findings = Findings::default();
        let census = Census::take(self, Scope::Ownership, &mut findings);
        let flex = if self.has(Feature::FlexBg) { self.superblock.log_groups_per_flex } else { 0 };
        let map = findings.finish(census)?.map(|census| {
            let used = census.claims.into_iter().map(|claim| (claim.blocks, claim.purpose));
            SpaceMap::new(&self.geometry, flex, used.collect())
        });
        Ok((map, findings.0))
    }
}
