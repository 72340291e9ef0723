//! Checks that a verity file matches its Merkle tree.

use crate::format::units::LogicalBlock;
use crate::format::verity::{self, Descriptor};
use crate::format::{Le32, zero_extended};
use crate::read::site::{Site, require};
use crate::read::{File, Image, Inode, Result, Structure};
use sha2::{Digest, Sha256, Sha512};
use std::ops::RangeInclusive;

/// The range of `log_blocksize`: the blocks of a Merkle tree have 1 to 64 KiB.
const LOG_BLOCK_SIZES: RangeInclusive<u8> = 10..=16;

struct VerityFile<'a> {
    inode: &'a Inode,
    content: File<'a>,
    /// The bytes in a block of the filesystem, which need not be those in a block of the tree.
    fs_block: u64,
}

impl Image {
    pub(super) fn check_verity(&self, inode: &Inode) -> Result<()> {
        let fs_block = self.geometry.block_size.bytes();
        let file = VerityFile { inode, content: self.content(inode)?, fs_block };
        let descriptor = file.descriptor()?;
        match descriptor.hash_algorithm {
            verity::SHA256 => file.check_tree::<Sha256>(&descriptor),
            verity::SHA512 => file.check_tree::<Sha512>(&descriptor),
            _ => Err(inode.site.damage("its verity hash function is unknown")),
        }
    }
}

impl VerityFile<'_> {
    fn site_at(&self, offset: u64) -> Site {
        let block = self.content.map.physical(LogicalBlock(offset / self.fs_block));
        self.inode.site_of(Structure::VerityFile, block.unwrap_or(self.inode.site.block))
    }

    fn tree_start(&self) -> u64 {
        verity::tree_offset(self.inode.size)
    }

    /// Finds the descriptor. The file's last four mapped bytes give its length, and it starts at
    /// the last block boundary that leaves room for that length.
    fn descriptor(&self) -> Result<Descriptor> {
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

    /// Goes from the root down to the data, comparing each block with its hash in the level above.
    fn check_tree<H: Digest>(&self, descriptor: &Descriptor) -> Result<()> {
        let hash_len = <H as Digest>::output_size();
        let hash = |block: &[u8]| {
            verity::salted_hash::<H>(&descriptor.salt[..descriptor.salt_len.into()], block)
        };

        let mut block = vec![0; 1 << descriptor.log_block_size];
        let (size, hash_of_zeros) = (block.len() as u64, hash(&block));
        let levels: Vec<_> =
            verity::level_sizes(self.inode.size.div_ceil(size), size / hash_len as u64).collect();
        let mut stored = descriptor.root_hash[..hash_len].to_vec();
        let (mut above, mut next) = (None, self.tree_start());
        for (level, &blocks) in levels.iter().enumerate().rev() {
            let is_data = level == 0;
            let first = if is_data { 0 } else { next };
            for n in 0..blocks {
                let at = first + n * size;
                if is_data {
                    let len = self.content.read_at(at, &mut block)?;
                    block[len..].fill(0);
                } else {
                    self.content.fill(at, &mut block)?;
                }
                if let Some(above) = above {
                    self.content.fill(above + n * hash_len as u64, &mut stored)?;
                }
                let zeros = block.iter().all(|&byte| byte == 0);
                let found = if zeros { hash_of_zeros.clone() } else { hash(&block) };
                let right = found[..] == stored[..];
                require!(self.site_at(at), right, "the block at byte {at} does not match its hash");
            }
            (above, next) = (Some(first), first + blocks * size);
        }
        Ok(())
    }
}
