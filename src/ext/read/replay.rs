//! Recovery in memory: what a kernel does when it mounts a filesystem that was not unmounted.
//!
//! Nothing is written. A block that the journal replaces is read from its copy in the log, so memory
//! follows the number of such blocks and not their bytes.
//!
//! Orphans, from the linked list and from the orphan file, are not freed here. A deleted one has no
//! name, so no reader meets it. A truncated one already has its new size, and its map is cut at that
//! size whenever it is read.
//!
//! Nothing marks the end of the log. It ends at the first block that is no part of the next
//! transaction, and a crash may have left anything there. So a wrong checksum is damage only if a
//! commit block vouches for what is wrong.

use super::error::{Site, require};
use super::map::Map;
use super::storage::Patch;
use super::{Error, Image, Inode, Result, State, Structure, Unsupported};
use crate::Feature;
use crate::ext::format::features::{NEEDS_RECOVERY, ORPHAN_PRESENT};
use crate::ext::format::journal::log::{DecodedTag, LogBlock, LogFault};
use crate::ext::format::journal::{self, CommitHeader, LogFormat, Superblock, TransactionCrc};
use crate::ext::format::{Block, LogicalBlock, orphan, superblock};
use crate::util::{Le32, fit, put, zero_extended};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The numbers of the orphans of a replayed image.
pub(crate) type Orphans = BTreeSet<u32>;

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
        let committed = committed(&log)?;
        let (place, emptied) = log.emptied(committed.next_sequence);
        let (size, was_whole) = (self.geometry.block_size, self.storage.len >= self.storage.room);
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

/// What a replay does.
pub(crate) struct Committed {
    pub patches: Vec<(Block, Patch)>,
    /// The number of the first transaction that was not committed.
    pub next_sequence: u32,
}

/// A copy of a block in the log.
#[derive(Clone, Copy)]
struct LoggedCopy {
    tag: DecodedTag,
    sequence: u32,
    block: Block,
}

/// The blocks of one transaction, up to its commit block.
struct Transaction {
    copies: Vec<LoggedCopy>,
    revoked: Vec<Block>,
    /// The first block of it that is wrong.
    flaw: Option<Site>,
    /// `h_commit_sec`.
    time: u64,
}

pub(crate) fn committed(log: &Log<'_>) -> Result<Committed> {
    let mut sites = log.sites();
    let (mut sequence, mut time) = (log.superblock.sequence.get(), 0);
    let mut latest = BTreeMap::new();
    while let Some(transaction) = read_transaction(log, &mut sites, sequence)? {
        if let Some(site) = transaction.flaw {
            // A journal that was never zeroed may hold the blocks of an older filesystem. With
            // `async_commit`, the commit block may reach the disk before the blocks that it commits.
            let is_stale = transaction.time < time;
            let is_torn = log.superblock.has(journal::FEATURE_ASYNC_COMMIT)
                && read_transaction(log, &mut sites, sequence.wrapping_add(1))?.is_none();
            require!(site, is_stale || is_torn, "transaction {sequence} is committed, and corrupt");
            break;
        }
        // A revoke record covers the copies of its own transaction and of earlier ones.
        latest.extend(transaction.copies.into_iter().map(|copy| (copy.tag.target, copy)));
        for block in &transaction.revoked {
            latest.remove(block);
        }
        (sequence, time) = (sequence.wrapping_add(1), transaction.time);
    }
    if log.has_fast_commit(sequence)? {
        return Err(Error::Unsupported(Unsupported::FastCommit));
    }
    let patches = latest.into_iter().map(|(target, copy)| Ok((target, patch_of(log, &copy)?)));
    Ok(Committed { patches: patches.collect::<Result<_>>()?, next_sequence: sequence })
}

/// Reads transaction `sequence`, unless the log ends before its commit block.
fn read_transaction(
    log: &Log<'_>,
    sites: &mut impl Iterator<Item = Result<Site>>,
    sequence: u32,
) -> Result<Option<Transaction>> {
    let mut found = Transaction { copies: Vec::new(), revoked: Vec::new(), flaw: None, time: 0 };
    let mut crc = log.superblock.has_transaction_checksums().then_some(TransactionCrc::START);
    while let Some(site) = sites.next().transpose()? {
        let block = log.image.block(site)?;
        let decoded = match log.format.decode(sequence, &block) {
            Err(LogFault::EndOfLog) => break,
            Err(LogFault::Checksum | LogFault::RevokeCount) => {
                found.flaw.get_or_insert(site);
                log.format.decode_unchecked(sequence, &block).ok()
            }
            Ok(decoded) => Some(decoded),
        };
        match decoded {
            Some(LogBlock::Descriptor(tags)) => {
                crc = crc.map(|crc| crc.feed(&block));
                for (tag, copy) in tags.into_iter().zip(&mut *sites) {
                    let copy = copy?;
                    if let Some(crc) = &mut crc {
                        *crc = crc.feed(&log.image.block(copy)?);
                    }
                    found.copies.push(LoggedCopy { tag, sequence, block: copy.block });
                }
            }
            Some(LogBlock::Revoke(blocks)) => found.revoked.extend(blocks),
            Some(LogBlock::Commit) => {
                let header: CommitHeader = zero_extended(&block);
                if crc.is_some_and(|crc| !crc.matches(&header)) {
                    found.flaw.get_or_insert(site);
                }
                return Ok(Some(Transaction { time: header.seconds.get(), ..found }));
            }
            None => {}
        }
    }
    Ok(None)
}

/// Checks a copy that is to be replayed.
fn patch_of(log: &Log<'_>, copy: &LoggedCopy) -> Result<Patch> {
    let (image, LoggedCopy { tag, sequence, block }) = (log.image, *copy);
    let (site, target) = (log.site_at(block), tag.target.0);
    // The transaction may be the one that makes the filesystem larger.
    let inside =
        target < image.storage.room.max(image.storage.len) / image.geometry.block_size.bytes();
    require!(site, inside, "it is a copy of block {target}, outside the image");
    let sound = log.format.copy_matches(sequence, tag, &image.block(site)?);
    require!(site, sound, "the checksum of this copy of block {target} is wrong");
    Ok(Patch::Logged { at: image.geometry.offset_of(block), escaped: tag.is_escaped() })
}

pub(crate) struct Log<'a> {
    pub image: &'a Image,
    pub format: LogFormat,
    pub superblock: Superblock,
    /// The site of the journal's superblock.
    site: Site,
    map: Map,
    /// The blocks of the journal through which the log runs.
    ring: Range<u64>,
}

impl<'a> Log<'a> {
    pub(crate) fn open(image: &'a Image, inode: &Inode) -> Result<Self> {
        let map = image.map(inode)?;
        let (site, mut superblock) = image.journal_superblock(inode, &map)?;
        match superblock.block_type.get() {
            journal::SUPERBLOCK_V1 => superblock.clear_features(),
            journal::SUPERBLOCK_V2 => {}
            other => return Err(site.damage(format_args!("its block type cannot be {other}"))),
        }
        let unknown = superblock.feature_incompat.get() & !journal::KNOWN_INCOMPATIBLE;
        if unknown != 0 {
            return Err(Error::Unsupported(Unsupported::JournalFeature(unknown)));
        }
        let format = LogFormat::of(&superblock);
        let format = format.ok_or_else(|| site.damage("its block size is impossible"))?;
        let (ring, start) = (superblock.log_blocks(), u64::from(superblock.start));
        require!(
            site,
            ring.start > 0 && (start == 0 || ring.contains(&start)),
            "its log cannot start at block {start} of {ring:?}"
        );
        Ok(Self { image, format, superblock, site, map, ring })
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.superblock.start == 0
    }

    /// The site of each block of the log from its start, once around.
    fn sites(&self) -> impl Iterator<Item = Result<Site>> {
        let start = u64::from(self.superblock.start);
        (start..self.ring.end).chain(self.ring.start..start).map(|block| self.site_of(block))
    }

    /// The site of the block of the log that lies in this block of the filesystem.
    pub(crate) fn site_at(&self, block: Block) -> Site {
        Site { structure: Structure::JournalBlock, block, ..self.site }
    }

    fn site_of(&self, block: u64) -> Result<Site> {
        match self.map.physical(LogicalBlock(block)) {
            Some(block) => Ok(self.site_at(block)),
            None => Err(self.site.damage(format_args!("the journal has a hole at block {block}"))),
        }
    }

    /// Whether fast commits continue the log as part of transaction `sequence`. Those of earlier
    /// transactions stay in their area, and mean nothing.
    fn has_fast_commit(&self, sequence: u32) -> Result<bool> {
        // The block between the log and the first fast commit is not used.
        let first = self.ring.end + 1;
        if first >= self.superblock.blocks.into() {
            return Ok(false);
        }
        let block = self.image.block(self.site_of(first)?)?;
        Ok(zero_extended::<journal::FastCommitHead>(&block).starts(sequence))
    }

    /// The journal's superblock as recovery leaves it, and its block.
    fn emptied(mut self, next_sequence: u32) -> (Block, Superblock) {
        self.superblock.end_log(next_sequence);
        (self.site.block, self.superblock)
    }
}
