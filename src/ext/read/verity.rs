//! Finds the descriptor of a verity file.

use super::site::{Site, require};
use super::{File, Image, Inode, Result, Structure};
use crate::ext::format::units::LogicalBlock;
use crate::ext::format::verity::{self, Descriptor};
use crate::util::bytes::{Le32, zero_extended};
use std::ops::RangeInclusive;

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
