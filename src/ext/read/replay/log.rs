//! The circular log of an internal journal: its bounds, and its blocks in order.

use crate::ext::format::journal::{self, LogFormat, Superblock};
use crate::ext::format::units::{Block, LogicalBlock};
use crate::ext::read::map::Map;
use crate::ext::read::site::{Site, require};
use crate::ext::read::{Error, Image, Inode, Result, Structure, Unsupported};
use crate::util::bytes::zero_extended;
use std::ops::Range;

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
