//! Finds the committed transactions in the circular log of an internal journal, and the last copy
//! of each block.
//!
//! Nothing marks the end of the log. It ends at the first block that is no part of the next
//! transaction, and a crash may have left anything there. So a wrong checksum is damage only if a
//! commit block vouches for what is wrong.

use crate::ext::format::journal::log::{DecodedTag, LogBlock, LogFault};
use crate::ext::format::journal::{self, CommitHeader, LogFormat, Superblock, TransactionCrc};
use crate::ext::format::units::{Block, LogicalBlock};
use crate::ext::read::map::Map;
use crate::ext::read::site::{Site, require};
use crate::ext::read::storage::Patch;
use crate::ext::read::{Error, Image, Inode, Result, Structure, Unsupported};
use crate::util::bytes::zero_extended;
use std::collections::BTreeMap;
use std::ops::Range;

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
    let inside = target < image.storage.room / image.geometry.block_size.bytes();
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
    pub(crate) fn sites(&self) -> impl Iterator<Item = Result<Site>> {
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
    pub(crate) fn has_fast_commit(&self, sequence: u32) -> Result<bool> {
        // The block between the log and the first fast commit is not used.
        let first = self.ring.end + 1;
        if first >= self.superblock.blocks.into() {
            return Ok(false);
        }
        let block = self.image.block(self.site_of(first)?)?;
        Ok(zero_extended::<journal::FastCommitHead>(&block).starts(sequence))
    }

    /// The journal's superblock as recovery leaves it, and its block.
    pub(crate) fn emptied(mut self, next_sequence: u32) -> (Block, Superblock) {
        self.superblock.end_log(next_sequence);
        (self.site.block, self.superblock)
    }
}
