//! Turns a layout into bytes, with one serializer for each structure. They decide nothing, and any
//! part of the image can be made at any time, on any thread.

mod carried;
mod directory;
mod group;
mod inode;
mod verity;
mod xattrs;

use super::format::mmp::Mmp;
use super::format::{Block, Crc, Group, InodeNumber, LogicalBlock, orphan};
use super::plan::inventory::{Fill, Role};
use super::plan::regions::{Contents, Part, Region};
use super::plan::{Filesystem, Layout};
use crate::block::{BlockDevice, BlockDeviceExt, FileRange, FileRanges, Hints, Span};
use crate::tree::ChangeCheck;
use crate::tree::host_file::Reader;
use crate::util::{fit, put};
use crate::{Feature, Kind, Result};
use rayon::prelude::*;
use std::io;

/// A layout as the bytes of an image.
pub(crate) struct Emitter<'a> {
    layout: &'a Layout<'a>,
    parts: Option<PartWriter<'a>>,
}

/// Writes the blocks that a filesystem has and a journal device does not.
struct PartWriter<'a> {
    fs: &'a Filesystem<'a>,
    layout: &'a Layout<'a>,
    /// The filesystem's checksum seed. Values in their own inodes need it even without
    /// `metadata_csum`.
    seed: Crc,
    merkle_tops: verity::Cache,
}

impl<'a> Emitter<'a> {
    pub(crate) fn new(layout: &'a Layout<'a>) -> Self {
        let seed = layout.superblock.filesystem_seed();
        let parts = |fs| PartWriter { fs, layout, seed, merkle_tops: verity::Cache::default() };
        Self { layout, parts: layout.filesystem.as_ref().map(parts) }
    }

    /// Fills `buf` with the blocks of a region, after skipping the first `skip` of them.
    fn fill_region(
        &self,
        reader: &mut Reader,
        region: &Region,
        skip: u64,
        buf: &mut [u8],
    ) -> Result<()> {
        let parts = || self.parts.as_ref().expect("only a filesystem has parts");
        match region.contents {
            Contents::Part(part) => {
                return parts().fill(reader, part, region.start + skip, skip, buf);
            }
            Contents::Kept => return parts().old_blocks(region.start + skip, buf),
            Contents::Files(_) => unreachable!("files are filled one by one"),
            Contents::Zeros => buf.fill(0),
            Contents::Superblock(group) => {
                buf.fill(0);
                // A boot loader may use the rest of the first block too.
                let old = self.layout.filesystem.as_ref().and_then(|fs| fs.inventory.old);
                if group == Group(0)
                    && old
                        .is_some_and(|old| old.survey.geometry.block_size == self.layout.block_size)
                {
                    parts().old_blocks(region.start, buf)?;
                }
                group::write(self.layout, group, buf);
            }
            Contents::JournalSuperblock => {
                buf.fill(0);
                let header = self.layout.journal_superblock.as_deref();
                put(buf, 0, header.expect("a layout with a journal has its superblock"));
            }
        }
        Ok(())
    }

    /// Fills `buf` with whole blocks.
    fn fill_blocks(&self, reader: &mut Reader, offset: u64, buf: &mut [u8]) -> Result<()> {
        let size = self.layout.block_size;
        let start = Block(offset / size.bytes());
        let end = start + (buf.len() / size.len()) as u64;
        let regions = &self.layout.regions;
        let first = regions.partition_point(|region| region.end() <= start);
        let offset_of = |block: Block| fit::<usize, _>(block - start) * size.len();
        let mut filled = 0;
        let fs = self.layout.filesystem.as_ref();
        let regions = regions[first..].iter().flat_map(|region| region.singly(fs));
        for region in regions.skip_while(|it| it.end() <= start).take_while(|it| it.start < end) {
            let (from, to) = (region.start.max(start), region.end().min(end));
            buf[filled..offset_of(from)].fill(0);
            filled = offset_of(to);
            self.fill_region(
                reader,
                &region,
                from - region.start,
                &mut buf[offset_of(from)..filled],
            )?;
        }
        buf[filled..].fill(0);
        Ok(())
    }

    /// Checks that the old image, and the files which no read has checked, are unchanged.
    fn check_unread(&self) -> Result<()> {
        let Some(PartWriter { fs, .. }) = &self.parts else { return Ok(()) };
        fs.inventory.old.iter().try_for_each(|old| old.device.finish())?;
        let rows = fs.inventory.roles.par_iter().zip(&fs.inventory.demands);
        rows.try_for_each_init(ChangeCheck::default, |check, (role, demand)| {
            let Role::Node(named) = role else { return Ok(()) };
            let Kind::File(content) = &named.node.kind else { return Ok(()) };
            check.file(content, || named.inline || demand.runs().any(|run| run.fill == Fill::Data))
        })
    }
}

impl BlockDevice for Emitter<'_> {
    fn size(&self) -> u64 {
        self.layout.summary.size_bytes
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        let (block, reader) = (self.layout.block_size.bytes(), &mut Reader::default());
        self.read_by_blocks(block, offset, buf, |offset, buf| self.fill_blocks(reader, offset, buf))
    }

    fn span_at(&self, offset: u64) -> Span {
        let (block, regions) = (self.layout.block_size.bytes(), &self.layout.regions);
        match regions.get(regions.partition_point(|region| region.end().0 * block <= offset)) {
            None => Span::unused(offset..self.size()),
            Some(next) if offset < next.start.0 * block => {
                Span::unused(offset..next.start.0 * block)
            }
            Some(own) if own.contents == Contents::Zeros => {
                Span::zeros(offset..own.end().0 * block)
            }
            Some(own) => Span::data(offset..own.end().0 * block),
        }
    }

    fn check_unchanged(&self) -> io::Result<()> {
        Ok(self.check_unread()?)
    }

    fn hints(&self) -> Hints {
        let block_size = self.layout.block_size.bytes();
        let signature_len = (super::format::superblock::OFFSET + 1).next_multiple_of(block_size);
        Hints { block_size, signature_len, ..Hints::default() }
    }

    fn file_ranges(&self, least_len: u64) -> FileRanges<'_> {
        let (block, fs) = (self.layout.block_size.bytes(), self.layout.filesystem.as_ref());
        let is_long = |region: &Region| region.len * block >= least_len;
        let regions = self.layout.regions.iter().copied().filter(is_long);
        let file_range = |region: Region| {
            let Contents::Part(Part::Data(number, first)) = region.contents else { return None };
            let Role::Node(named) = fs?.inventory.role(number) else { return None };
            let Kind::File(content) = &named.node.kind else { return None };
            let (start, offset) = (region.start.0 * block, first.0 * block);
            let len = content.len().saturating_sub(offset).min(region.len * block);
            Some(FileRange { range: start..start + len, file: content.as_source_file()?, offset })
        };
        FileRanges(
            regions.flat_map(|it| it.singly(fs)).filter(is_long).filter_map(file_range).collect(),
        )
    }
}

impl PartWriter<'_> {
    fn has(&self, feature: Feature) -> bool {
        self.fs.settings.has(feature)
    }

    fn block_len(&self) -> usize {
        self.fs.geometry.block_size.len()
    }

    /// The seed of metadata checksums, if there are any.
    fn checksums(&self) -> Option<Crc> {
        self.has(Feature::MetadataCsum).then_some(self.seed)
    }

    /// The seed for the checksums of an inode and its blocks.
    fn checksums_of(&self, number: InodeNumber) -> Option<Crc> {
        let (seed, inventory) = (self.checksums()?, &self.fs.inventory);
        let row = inventory.row(number);
        let generation = match &inventory.roles[row] {
            Role::Node(named) => named.generation,
            _ => inventory.carried(row).map_or(0, |(_, base_inode, _)| base_inode.generation),
        };
        Some(seed.of_inode(number, generation))
    }

    /// Fills `buf` with the blocks from `physical` on, which lies `skip` blocks into its region.
    fn fill(
        &self,
        reader: &mut Reader,
        part: Part,
        physical: Block,
        skip: u64,
        buf: &mut [u8],
    ) -> Result<()> {
        if let Part::Data(number, first) = part {
            return self.data(reader, number, first + skip, physical, buf);
        }
        buf.fill(0);
        let blocks = (0..).zip(buf.chunks_exact_mut(self.block_len()));
        match part {
            Part::Descriptors(first) => {
                blocks.for_each(|(i, block)| self.descriptors(first + skip + i, block))
            }
            Part::ReservedDescriptors => {
                blocks.for_each(|(i, block)| self.reserved_descriptors(physical + i, block))
            }
            Part::BootSector => group::write_boot_sector(self.fs, buf),
            Part::ResizeBlock => self.resize_block(buf),
            Part::BlockBitmap(group) => self.block_bitmap(group, buf),
            Part::InodeBitmap(group) => self.inode_bitmap(group, buf),
            Part::InodeTable(group) => return self.inode_table(reader, group, physical, buf),
            Part::Verity(number, first) => return self.verity(reader, number, first + skip, buf),
            Part::Map(number, index) => return self.map_block(number, index, physical, buf),
            Part::XattrBlock(index) => return self.xattr_block(index, physical, buf),
            Part::Mmp => {
                let interval = self.layout.superblock.mmp_interval.get();
                put(buf, 0, &Mmp::unmounted(self.fs.settings.time(), interval, self.checksums()));
            }
            Part::Data(..) => unreachable!("data is written above"),
        }
        Ok(())
    }

    /// Fills `buf` with an inode's data from the logical block `first` on, which lies at
    /// `physical`.
    fn data(
        &self,
        reader: &mut Reader,
        number: InodeNumber,
        first: LogicalBlock,
        physical: Block,
        buf: &mut [u8],
    ) -> Result<()> {
        let offset = first.0 * self.fs.geometry.block_size.bytes();
        let row = self.fs.inventory.row(number);
        let role = &self.fs.inventory.roles[row];
        if let Some((same, base_inode, old)) = self.fs.inventory.carried(row)
            && same.body
            && matches!(role, Role::Node(_) | Role::XattrValue(_))
        {
            self.old_data(base_inode, first, buf)?;
            if old.node.is_directory() {
                let end = self.fs.geometry.block_size.blocks_for(base_inode.len);
                for (logical, block) in (first.0..end).zip(buf.chunks_exact_mut(self.block_len())) {
                    self.clean_directory_block(number, old, LogicalBlock(logical), block);
                }
            }
            return Ok(());
        }
        if let Role::Node(named) = role
            && let Kind::File(content) = &named.node.kind
        {
            return content.read(reader, offset, buf);
        }
        buf.fill(0);
        let blocks = (0..).zip(buf.chunks_exact_mut(self.block_len()));
        let bytes: &[u8] = match role {
            Role::Node(named) => match (named.directory(), &named.node.kind) {
                (Some(directory), _) => {
                    blocks.for_each(|(i, block)| {
                        self.directory_block(number, named.parent, directory, first + i, block)
                    });
                    return Ok(());
                }
                (None, Kind::Symlink(target)) => target,
                _ => &[],
            },
            Role::OrphanFile => {
                blocks.for_each(|(i, block)| {
                    orphan::set_checksum(self.checksums_of(number), physical + i, block)
                });
                return Ok(());
            }
            Role::Quota(kind) => &self.fs.quota_files[kind],
            Role::XattrValue(index) => &self.fs.inventory.xattrs.values[*index].bytes,
            Role::Unused | Role::Resize | Role::Journal => &[],
        };
        let bytes = &bytes[fit(offset.min(bytes.len() as u64))..];
        put(buf, 0, &bytes[..bytes.len().min(buf.len())]);
        Ok(())
    }
}
