//! Directory entries. The blocks of an htree look like unused records, so an indexed directory is
//! read from end to end like any other.

use super::map::Map;
use super::site::{Site, require};
use super::{FileType, Image, Inode, Result, Structure};
use crate::Feature;
use crate::ext::format::dirent::{self, Header};
use crate::ext::format::htree::{Counts, NodeKind};
use crate::ext::format::inode::flag;
use crate::ext::format::units::LogicalBlock;
use crate::util::bytes::{Le32, zero_extended};
use crate::util::text::Escaped;

/// A name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DirEntry {
    /// The name: never empty, `.` or `..`, and with no `/` or NUL in it.
    pub name: Vec<u8>,
    /// The number to give [`Image::inode`].
    pub inode: u32,
}

/// A directory entry that is in use, and the block that holds it.
pub(super) struct Record<'a> {
    pub site: Site,
    pub logical: LogicalBlock,
    pub name: &'a [u8],
    pub inode: u32,
    /// The `file_type` of the entry, which is zero without the feature `filetype`.
    pub file_type: u8,
}

impl Image {
    /// The entries of a directory other than `.` and `..`, sorted by name.
    ///
    /// # Errors
    /// Fails if the inode is not a directory, is damaged, or is encrypted.
    pub fn read_dir(&self, inode: &Inode) -> Result<Vec<DirEntry>> {
        inode.expect(FileType::Directory)?;
        let mut entries = Vec::new();
        self.scan(inode, &self.map(inode)?, &mut |record| {
            entries.push(DirEntry { name: record.name.into(), inode: record.inode });
        })?;
        entries.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        match entries.windows(2).find(|pair| pair[0].name == pair[1].name) {
            Some(pair) => {
                Err(inode.site.damage(format_args!("it lists `{}` twice", Escaped(&pair[0].name))))
            }
            None => Ok(entries),
        }
    }

    pub(super) fn is_indexed(&self, directory: &Inode) -> bool {
        self.has(Feature::DirIndex)
            && directory.has(flag::INDEX)
            && !directory.has(flag::INLINE_DATA)
    }

    /// Visits every entry other than `.` and `..`, and returns the inode number of `..`.
    pub(super) fn scan(
        &self,
        dir: &Inode,
        map: &Map,
        visit: &mut dyn FnMut(Record<'_>),
    ) -> Result<u32> {
        let mut named = |record: Record<'_>| {
            let (site, name) = (record.site, record.name);
            let legal = !matches!(name, b"" | b"." | b"..")
                && (dir.has(flag::ENCRYPTED) || !name.iter().any(|byte| matches!(byte, 0 | b'/')));
            require!(site, legal, "`{}` cannot be a name", Escaped(name));
            visit(record);
            Ok(())
        };
        if dir.has(flag::INLINE_DATA) {
            let site = dir.site_of(Structure::InlineDirectory, dir.site.block);
            for area in [&dir.map[dirent::INLINE_PARENT_SIZE..], &self.inline_overflow(dir)?] {
                self.records(site, LogicalBlock(0), area, &mut named)?;
            }
            return Ok(zero_extended::<Le32>(&dir.map).get());
        }
        let (mut dots, mut parent) = (0, 0);
        let end = LogicalBlock(self.geometry.block_size.blocks_for(dir.size));
        for (logical, physical) in map.blocks().take_while(|&(logical, _)| logical < end) {
            let site = dir.site_of(Structure::DirectoryBlock, physical);
            let block = self.block(site)?;
            self.check_directory_checksum(dir, site, logical, &block)?;
            self.records(site, logical, &block, &mut |record| {
                match dots {
                    0 => {
                        let own = record.name == b"." && record.inode == dir.number;
                        require!(site, own && logical.0 == 0, "it does not start with `.`");
                    }
                    1 => {
                        require!(site, record.name == b"..", "its second entry is not `..`");
                        parent = record.inode;
                    }
                    _ => return named(record),
                }
                dots += 1;
                Ok(())
            })?;
        }
        require!(dir.site, dots == 2, "the directory has no `.` and `..`");
        Ok(parent)
    }

    fn record_len(&self, header: &Header) -> usize {
        // A record that fills a block of 64 KiB may also be stored with a length of zero.
        let block = self.geometry.block_size.len();
        match header.len() {
            0 if block > u16::MAX.into() => block,
            len => len,
        }
    }

    fn records(
        &self,
        site: Site,
        logical: LogicalBlock,
        mut rest: &[u8],
        visit: &mut dyn FnMut(Record<'_>) -> Result<()>,
    ) -> Result<()> {
        while !rest.is_empty() {
            let header: Header = zero_extended(rest);
            let (len, inode) = (self.record_len(&header), header.inode.get());
            let name_end = size_of::<Header>() + usize::from(header.name_len);
            require!(
                site,
                len.is_multiple_of(4) && (name_end..=rest.len()).contains(&len),
                "a record cannot have {len} bytes"
            );
            require!(
                site,
                inode <= self.geometry.inodes(),
                "it names inode {inode}, which does not exist"
            );
            if inode != 0 {
                let name = &rest[size_of::<Header>()..name_end];
                visit(Record { site, logical, name, inode, file_type: header.file_type })?;
            }
            rest = &rest[len..];
        }
        Ok(())
    }

    fn check_directory_checksum(
        &self,
        dir: &Inode,
        site: Site,
        logical: LogicalBlock,
        block: &[u8],
    ) -> Result<()> {
        let Some(seed) = dir.seed else { return Ok(()) };
        // A leaf ends in a checksum tail, so a block that one record fills is an interior node.
        let kind = match self.is_indexed(dir) {
            true if logical.0 == 0 => NodeKind::Root,
            true if self.record_len(&zero_extended(block)) == block.len() => NodeKind::Interior,
            _ => return site.require_checksum(dirent::checksum_matches(seed, block)),
        };
        let site = Site { structure: Structure::DirectoryIndex, ..site };
        let count = self.index_count(site, kind, block)?;
        site.require_checksum(kind.checksum_matches(seed, block, count))
    }

    /// The number of entries in a node of an htree, once its `dx_countlimit` has been checked.
    pub(super) fn index_count(&self, site: Site, kind: NodeKind, block: &[u8]) -> Result<usize> {
        let counts: Counts = zero_extended(&block[kind.offset()..]);
        let (count, limit) = (usize::from(counts.count.get()), usize::from(counts.limit.get()));
        let right = limit == kind.limit(self.geometry.block_size, self.checksums().is_some());
        require!(
            site,
            right && (1..=limit).contains(&count),
            "it cannot hold {count} of {limit} entries"
        );
        Ok(count)
    }
}
