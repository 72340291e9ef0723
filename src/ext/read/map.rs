//! Where an inode's blocks are: extent trees and block maps.

use super::error::{Site, require};
use super::{FileType, Image, Inode, Result, Structure};
use crate::ext::format::block_map::{DIRECT, Indirect};
use crate::ext::format::extent::{self, ENTRY_SIZE, Header, Index, Leaf};
use crate::ext::format::inode::{MAP_SIZE, flag};
use crate::ext::format::{Block, Extent, Geometry, LogicalBlock};
use crate::util::{Le32, zero_extended};
use std::collections::BTreeSet;
use std::ops::Range;

/// The greatest `eh_depth` that the kernel reads, although it never builds a tree deeper than 5.
const MAX_DEPTH: u16 = 32;

/// Where the blocks of one inode are, whether it has an extent tree or a block map.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Map {
    /// The extents, sorted by logical block. They do not overlap, and lie inside the filesystem.
    pub extents: Vec<Extent>,
    /// The extent tree's blocks or the indirect blocks. None is read twice, so a loop cannot hang
    /// the reader.
    pub nodes: BTreeSet<Block>,
    /// The same blocks, each with its level and the first logical block that it maps.
    pub places: Vec<(Indirect, Block)>,
}

impl Map {
    /// The extents that end after `block`.
    pub(crate) fn after(&self, block: LogicalBlock) -> &[Extent] {
        &self.extents[self.extents.partition_point(|extent| extent.logical_end() <= block)..]
    }

    pub(crate) fn physical(&self, block: LogicalBlock) -> Option<Block> {
        let extent = self.after(block).first().filter(|extent| extent.logical <= block)?;
        Some(extent.physical + (block - extent.logical))
    }

    /// The logical and physical number of every block, except those of unwritten extents.
    pub(crate) fn blocks(&self) -> impl Iterator<Item = (LogicalBlock, Block)> {
        let written = self.extents.iter().filter(|extent| !extent.unwritten);
        written.flat_map(|e| (0..e.len.into()).map(|n| (e.logical + n, e.physical + n)))
    }

    /// How many clusters the extents take. Extents that share a cluster are neighbours in the file.
    pub(crate) fn clusters(&self, geometry: &Geometry) -> u64 {
        let (mut clusters, mut last) = (0, None);
        for covered in self.extents.iter().map(|extent| geometry.covering(&extent.span())) {
            let shared = geometry.cluster_blocks > 1 && last == Some(covered.start + 1);
            clusters += covered.end - covered.start - u64::from(shared);
            last = Some(covered.end);
        }
        clusters
    }

    fn truncate(&mut self, end: LogicalBlock) {
        self.extents.retain(|extent| extent.logical < end);
        if let Some(last) = self.extents.last_mut() {
            last.len = crate::util::num::fit(last.logical_end().min(end) - last.logical);
        }
    }

    pub(crate) fn end(&self) -> LogicalBlock {
        self.extents.last().map_or(LogicalBlock(0), Extent::logical_end)
    }
}

/// Walks an extent tree or a block map, and collects a [`Map`].
struct Mapper<'a> {
    image: &'a Image,
    inode: &'a Inode,
    map: Map,
    /// How many blocks the extents so far hold.
    mapped: u64,
}

impl Image {
    /// The blocks of an inode. After a replay, an orphan has none past its size.
    pub(super) fn map(&self, inode: &Inode) -> Result<Map> {
        let mut map = self.stored_map(inode)?;
        if self.orphans.contains(&inode.number) && !inode.has(flag::VERITY) {
            map.truncate(LogicalBlock(self.geometry.block_size.blocks_for(inode.size)));
        }
        Ok(map)
    }

    /// The blocks that an inode owns on disk.
    pub(super) fn stored_map(&self, inode: &Inode) -> Result<Map> {
        let mut mapper = Mapper { image: self, inode, map: Map::default(), mapped: 0 };
        let has_blocks = match inode.file_type {
            FileType::Regular | FileType::Directory => true,
            FileType::Symlink => inode.size >= MAP_SIZE as u64,
            FileType::Char | FileType::Block | FileType::Fifo | FileType::Socket => false,
        };
        if !has_blocks || inode.has(flag::INLINE_DATA) {
            return Ok(mapper.map);
        }
        if inode.has(flag::EXTENTS) {
            let site = inode.site_of(Structure::ExtentTree, inode.site.block);
            mapper.extent_node(site, &inode.map, None, LogicalBlock(0)..LogicalBlock::END)?;
        } else {
            let direct = (0..DIRECT).map(|n| Indirect { first: LogicalBlock(n), level: 0 });
            let mut targets = direct.chain(Indirect::roots(self.geometry.block_size));
            let site = inode.site_of(Structure::BlockMap, inode.site.block);
            mapper.pointers(site, &inode.map, &mut targets)?;
        }
        Ok(mapper.map)
    }
}

impl Mapper<'_> {
    fn add(&mut self, site: Site, extent: Extent) -> Result<()> {
        let (start, len) = (extent.physical, u64::from(extent.len));
        require!(
            site,
            self.image.contains_blocks(start, len),
            "it maps block {}, outside the filesystem",
            start.0 + len - 1
        );
        require!(site, extent.logical >= self.map.end(), "its extents overlap or are out of order");
        self.mapped += len;
        // Under `shared_blocks`, a regular file may map one block many times over.
        let bounded = self.mapped <= self.image.geometry.blocks
            || (self.inode.file_type == FileType::Regular
                && self.image.unknown_read_only_feature().is_some());
        require!(site, bounded, "it maps more blocks than there are");
        if let Some(last) = self.map.extents.last_mut()
            && last.logical_end() == extent.logical
            && last.span().end == start
            && last.unwritten == extent.unwritten
            && let Some(joined) = last.len.checked_add(extent.len)
        {
            last.len = joined;
        } else {
            self.map.extents.push(extent);
        }
        Ok(())
    }

    fn child(&mut self, parent: Site, place: Indirect, block: Block) -> Result<(Site, Vec<u8>)> {
        require!(
            parent,
            self.image.contains_blocks(block, 1),
            "it leads to block {}, outside the filesystem",
            block.0
        );
        require!(parent, self.map.nodes.insert(block), "it loops back to block {}", block.0);
        self.map.places.push((place, block));
        let site = Site { block, ..parent };
        Ok((site, self.image.block(site)?))
    }

    /// Adds the extents below one node. `depth` is the depth that its parent implies, or `None` for
    /// the root. `span` is the range of logical blocks that the parent assigns to it.
    fn extent_node(
        &mut self,
        site: Site,
        node: &[u8],
        depth: Option<u16>,
        span: Range<LogicalBlock>,
    ) -> Result<()> {
        let header: Header = zero_extended(node);
        let (count, capacity) =
            (usize::from(header.entries.get()), usize::from(header.capacity.get()));
        require!(site, header.magic == extent::MAGIC, "it has no magic number");
        let end = (capacity + 1) * ENTRY_SIZE;
        require!(
            site,
            count <= capacity && end <= node.len(),
            "it cannot hold {count} of {capacity} entries"
        );
        // The root has no checksum of its own: the inode covers it.
        if let (Some(seed), Some(_)) = (self.inode.seed, depth) {
            site.require_checksum(extent::checksum_matches(seed, node))?;
        }
        let own = header.depth.get();
        require!(
            site,
            own <= MAX_DEPTH && depth.is_none_or(|depth| depth == own),
            "its depth cannot be {own}"
        );
        require!(site, own == 0 || count > 0, "an index has no entries");
        let mut entries = node.chunks_exact(ENTRY_SIZE).skip(1).take(count).peekable();
        let logical = |entry: &[u8]| LogicalBlock(zero_extended::<Le32>(entry).get().into());
        while let Some(entry) = entries.next() {
            let start = logical(entry);
            let next = entries.peek().map_or(span.end, |next| logical(next).min(span.end));
            require!(site, (span.start..next).contains(&start), "its entries are out of order");
            if own == 0 {
                let extent = zero_extended::<Leaf>(entry).extent();
                let fits = extent.len > 0 && extent.logical_end() <= next;
                require!(site, fits, "an extent cannot have {} blocks", extent.len);
                self.add(site, extent)?;
            } else {
                let place = Indirect { first: start, level: own.into() };
                let (child, bytes) =
                    self.child(site, place, zero_extended::<Index>(entry).child())?;
                self.extent_node(child, &bytes, Some(own - 1), start..next)?;
            }
        }
        Ok(())
    }

    /// Adds the blocks below `i_block` or an indirect block. `targets` says what each pointer maps.
    fn pointers(
        &mut self,
        site: Site,
        node: &[u8],
        targets: &mut dyn Iterator<Item = Indirect>,
    ) -> Result<()> {
        let block_size = self.image.geometry.block_size;
        for (&pointer, target) in node.as_chunks().0.iter().zip(targets) {
            let physical = Block(u32::from_le_bytes(pointer).into());
            if physical == Block(0) {
                continue;
            }
            require!(
                site,
                target.first < LogicalBlock::END,
                "it maps a block past the end of any file"
            );
            if target.level == 0 {
                self.add(
                    site,
                    Extent { logical: target.first, physical, len: 1, unwritten: false },
                )?;
            } else {
                let (child, bytes) = self.child(site, target, physical)?;
                self.pointers(
                    child,
                    &bytes,
                    &mut (0..).map(|slot| target.child(slot, block_size)),
                )?;
            }
        }
        Ok(())
    }
}
