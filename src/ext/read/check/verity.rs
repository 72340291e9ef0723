//! Checks that a verity file matches its Merkle tree.

use crate::ext::format::verity::{self, Descriptor};
use crate::ext::read::file::VerityFile;
use crate::ext::read::site::require;
use crate::ext::read::{Image, Inode, Result};
use sha2::{Digest, Sha256, Sha512};

impl Image {
    pub(super) fn check_verity(&self, inode: &Inode) -> Result<()> {
        let file = VerityFile::open(self, inode)?;
        let descriptor = file.descriptor()?;
        match descriptor.hash_algorithm {
            verity::SHA256 => file.check_tree::<Sha256>(&descriptor),
            verity::SHA512 => file.check_tree::<Sha512>(&descriptor),
            _ => Err(inode.site.damage("its verity hash function is unknown")),
        }
    }
}

impl VerityFile<'_> {
    /// Goes from the root down to the data, comparing each block with its hash in the level above.
    fn check_tree<H: Digest>(&self, descriptor: &Descriptor) -> Result<()> {
        let hash_len = <H as Digest>::output_size();
        let hash = |block: &[u8]| {
            verity::salted_hash::<H>(&descriptor.salt[..descriptor.salt_len.into()], block)
        };

        let mut block = vec![0; 1 << descriptor.log_block_size];
        let (size, hash_of_zeros) = (block.len() as u64, hash(&block));
        let levels: Vec<_> =
            crate::util::num::level_sizes(self.inode.size.div_ceil(size), size / hash_len as u64)
                .collect();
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
