//! That a verity file matches its Merkle tree.

use crate::format::units::LogicalBlock;
use crate::format::verity::{self, Descriptor};
use crate::format::{Le32, zero_extended};
use crate::read::error::require;
use crate::read::{Image, Inode, Result};
use sha2::{Digest, Sha256, Sha512};

impl Image {
    pub(super) fn check_verity(&self, inode: &Inode) -> Result<()> {
        let (file, fs_block) = (self.content(inode)?, self.geometry.block_size.bytes());
        let site_at = |offset: u64| {
            inode.site_of(
                "verity file",
                file.map.physical(LogicalBlock(offset / fs_block)).unwrap_or(inode.site.block),
            )
        };
        let (tree, end) =
            (inode.size.next_multiple_of(verity::TREE_ALIGNMENT), file.map.end().0 * fs_block);
        require!(inode.site, end > tree, "it has no verity descriptor");
        let mut bytes = [0; size_of::<Descriptor>()];
        file.fill(end - 4, &mut bytes[..4])?;
        let start = (end - 4).saturating_sub(zero_extended::<Le32>(&bytes).get().into()) / fs_block
            * fs_block;
        file.fill(start, &mut bytes)?;
        let d: Descriptor = zero_extended(&bytes);
        let sound = start >= tree
            && d.version == 1
            && d.data_len == inode.size
            && (10..=16).contains(&d.log_block_size)
            && usize::from(d.salt_len) <= d.salt.len()
            && [verity::SHA256, verity::SHA512].contains(&d.hash_algorithm);
        require!(site_at(start), sound, "its descriptor is wrong");

        // The salt is padded to one round of the hash's input, which is twice its output.
        let hash_len: usize = if d.hash_algorithm == verity::SHA256 { 32 } else { 64 };
        let mut salt = d.salt[..d.salt_len.into()].to_vec();
        salt.resize(salt.len().next_multiple_of(2 * hash_len), 0);
        let hash = |block: &[u8]| match d.hash_algorithm {
            verity::SHA256 => {
                Sha256::new().chain_update(&salt).chain_update(block).finalize().to_vec()
            }
            _ => Sha512::new().chain_update(&salt).chain_update(block).finalize().to_vec(),
        };
        let (mut block, mut stored) = (vec![0; 1 << d.log_block_size], d.root_hash);
        let size = block.len() as u64;
        let above = |&blocks: &u64| (blocks > 1).then(|| blocks.div_ceil(size / hash_len as u64));
        let levels: Vec<_> =
            std::iter::successors(Some(inode.size.div_ceil(size)), above).collect();
        let zeros = hash(&block);
        let (mut parent, mut next) = (None, tree);
        for (level, &blocks) in levels.iter().enumerate().rev() {
            let first = if level == 0 { 0 } else { next };
            for n in 0..blocks {
                let at = first + n * size;
                block.fill(0);
                match level {
                    0 => drop(file.read_at(at, &mut block)?),
                    _ => file.fill(at, &mut block)?,
                }
                if let Some(parent) = parent {
                    file.fill(parent + n * hash_len as u64, &mut stored[..hash_len])?;
                }
                let found =
                    if block.iter().all(|&byte| byte == 0) { zeros.clone() } else { hash(&block) };
                require!(
                    site_at(at),
                    found == stored[..hash_len],
                    "the block at byte {at} does not match its hash"
                );
            }
            (parent, next) = (Some(first), first + blocks * size);
        }
        Ok(())
    }
}
