//! The content of files and symlinks, and the descriptor of a verity file.

use super::error::{Site, require};
use super::map::Map;
use super::{Error, FileType, Image, Inode, Result, Structure};
use crate::ext::format::LogicalBlock;
use crate::ext::format::inode::{MAP_SIZE, flag};
use crate::ext::format::verity::{self, Descriptor};
use crate::util::{Le32, fit, zero_extended};
use std::io;
use std::ops::{Range, RangeInclusive};

/// The content of a regular file. It can be read through [`io::Read`] and [`io::Seek`], or by
/// several threads at once through [`File::read_at`].
#[derive(Debug)]
pub struct File<'image> {
    image: &'image Image,
    len: u64,
    position: u64,
    inline: Vec<u8>,
    pub(super) map: Map,
}

impl Image {
    /// Opens a regular file.
    ///
    /// # Errors
    /// Fails if the inode is not a regular file, is encrypted, or has a damaged extent tree or
    /// block map.
    pub fn open_file(&self, inode: &Inode) -> Result<File<'_>> {
        inode.expect(FileType::Regular)?;
        self.content(inode)
    }

    /// The target of a symlink.
    ///
    /// # Errors
    /// Fails if the inode is not a symlink, is damaged, or is encrypted.
    pub fn read_link(&self, inode: &Inode) -> Result<Vec<u8>> {
        inode.expect(FileType::Symlink)?;
        let len = inode.size;
        require!(
            inode.site,
            (1..self.geometry.block_size.bytes()).contains(&len),
            "a symlink cannot have {len} bytes"
        );
        let mut target = vec![0; fit(len)];
        self.content(inode)?.read_at(0, &mut target)?;
        require!(inode.site, !target.contains(&0), "its target is shorter than its size");
        Ok(target)
    }

    pub(super) fn content(&self, inode: &Inode) -> Result<File<'_>> {
        let inline = match inode.file_type {
            _ if inode.has(flag::INLINE_DATA) => {
                [&inode.map[..], &self.inline_overflow(inode)?].concat()
            }
            FileType::Symlink if inode.size < MAP_SIZE as u64 => inode.map.into(),
            _ => Vec::new(),
        };
        Ok(File { image: self, len: inode.size, position: 0, inline, map: self.map(inode)? })
    }
}

impl File<'_> {
    /// Reads from `offset` until `buf` is full or the file ends, and returns the number of bytes.
    ///
    /// # Errors
    /// Fails if the system cannot read the image.
    pub fn read_at(&self, offset: u64, buf: &mut [u8]) -> Result<usize> {
        let len: usize = fit(self.len.saturating_sub(offset).min(buf.len() as u64));
        if len > 0 {
            self.fill(offset, &mut buf[..len])?;
        }
        Ok(len)
    }

    /// Fills all of `buf`, even past the file's length, where a verity file keeps its Merkle tree.
    pub(super) fn fill(&self, offset: u64, buf: &mut [u8]) -> Result<()> {
        buf.fill(0);
        if let Some(inline) = usize::try_from(offset).ok().and_then(|at| self.inline.get(at..)) {
            let len = inline.len().min(buf.len());
            buf[..len].copy_from_slice(&inline[..len]);
        }
        let block = self.image.geometry.block_size.bytes();
        let end = offset + buf.len() as u64;
        let extents = self.map.after(LogicalBlock(offset / block)).iter();
        let overlapping = extents.take_while(|extent| extent.logical.0 * block < end);
        for extent in overlapping.filter(|extent| !extent.unwritten) {
            let bytes = extent.logical.0 * block..extent.logical_end().0 * block;
            if let Some((part, skip)) = crate::util::ranges::overlap(buf, offset, bytes) {
                self.image.storage.read(extent.physical.0 * block + skip, part)?;
            }
        }
        Ok(())
    }

    /// The byte ranges that are stored, in order. Everything else reads as zeros.
    pub fn data_ranges(&self) -> impl Iterator<Item = Range<u64>> {
        let block = self.image.geometry.block_size.bytes();
        let written = self.map.extents.iter().filter(|extent| !extent.unwritten);
        std::iter::once(0..self.inline.len() as u64)
            .chain(written.map(move |e| e.logical.0 * block..e.logical_end().0 * block))
            .map(|range| range.start..range.end.min(self.len))
            .filter(|range| !range.is_empty())
    }
}

impl io::Read for File<'_> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let len = self.read_at(self.position, buf).map_err(|error| match error {
            Error::Io(error) => error,
            error => io::Error::other(error),
        })?;
        self.position += len as u64;
        Ok(len)
    }
}

/// As with a file of the host, the position may pass the end, where reading gives nothing.
impl io::Seek for File<'_> {
    fn seek(&mut self, to: io::SeekFrom) -> io::Result<u64> {
        let position = match to {
            io::SeekFrom::Start(position) => Some(position),
            io::SeekFrom::End(distance) => self.len.checked_add_signed(distance),
            io::SeekFrom::Current(distance) => self.position.checked_add_signed(distance),
        };
        self.position = position.ok_or_else(|| {
            io::Error::new(io::ErrorKind::InvalidInput, "the position is negative or too large")
        })?;
        Ok(self.position)
    }
}

/// The range of `log_blocksize`: the blocks of a Merkle tree have 1 to 64 KiB.
const LOG_BLOCK_SIZES: RangeInclusive<u8> = 10..=16;

pub(crate) struct VerityFile<'a> {
    pub inode: &'a Inode,
    pub content: File<'a>,
    /// The bytes in a block of the filesystem, which need not be those in a block of the tree.
    fs_block: u64,
}

impl<'a> VerityFile<'a> {
    pub(crate) fn open(image: &'a Image, inode: &'a Inode) -> Result<Self> {
        let fs_block = image.geometry.block_size.bytes();
        Ok(Self { inode, content: image.content(inode)?, fs_block })
    }

    /// Whether the tree is of the kind that this crate writes, and has no signature.
    pub(crate) fn is_plain(&self) -> Result<bool> {
        let Descriptor { hash_algorithm, log_block_size, salt_len, signature_len, .. } =
            self.descriptor()?;
        Ok((hash_algorithm, 1 << log_block_size) == (verity::SHA256, self.fs_block)
            && (salt_len, signature_len.get()) == (0, 0))
    }

    pub(crate) fn site_at(&self, offset: u64) -> Site {
        let block = self.content.map.physical(LogicalBlock(offset / self.fs_block));
        self.inode.site_of(Structure::VerityFile, block.unwrap_or(self.inode.site.block))
    }

    pub(crate) fn tree_start(&self) -> u64 {
        verity::tree_offset(self.inode.size)
    }

    /// Finds the descriptor. The file's last four mapped bytes give its length, and it starts at
    /// the last block boundary that leaves room for that length.
    pub(crate) fn descriptor(&self) -> Result<Descriptor> {
        let end = self.content.map.end().0 * self.fs_block;
        require!(self.inode.site, end > self.tree_start(), "it has no verity descriptor");
        let mut len = [0; size_of::<Le32>()];
        let len_at = end - len.len() as u64;
        self.content.fill(len_at, &mut len)?;
        let latest = len_at.saturating_sub(u32::from_le_bytes(len).into());
        let start = latest - latest % self.fs_block;

        let mut bytes = [0; size_of::<Descriptor>()];
        self.content.fill(start, &mut bytes)?;
        let descriptor: Descriptor = zero_extended(&bytes);
        let sound = start >= self.tree_start()
            && descriptor.version == verity::VERSION
            && descriptor.data_len == self.inode.size
            && LOG_BLOCK_SIZES.contains(&descriptor.log_block_size)
            && usize::from(descriptor.salt_len) <= descriptor.salt.len();
        require!(self.site_at(start), sound, "its descriptor is wrong");
        Ok(descriptor)
    }
}
