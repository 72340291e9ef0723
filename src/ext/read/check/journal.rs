//! Checks what recovery relies on: the journal's superblock and the orphan file.

use crate::Feature;
use crate::ext::format::journal::{self, FEATURE_CHECKSUM_V2, FEATURE_CHECKSUM_V3};
use crate::ext::format::orphan;
use crate::ext::read::error::require;
use crate::ext::read::{Error, Image, Recovery, Result, Structure, Unsupported};

impl Image {
    pub(super) fn check_journal(&self) -> Result<()> {
        let Some(inode) = self.journal()? else { return Ok(()) };
        let map = self.map(&inode)?;
        let (site, sb) = self.journal_superblock(&inode, &map)?;
        let blocks = inode.size / self.geometry.block_size.bytes();
        let whole = (journal::MIN_BLOCKS..=map.end().0).contains(&blocks);
        require!(inode.site, whole, "the journal is too short");
        let (block_type, users) = (sb.block_type.get(), sb.user_count.get());
        let known = [journal::SUPERBLOCK_V1, journal::SUPERBLOCK_V2].contains(&block_type);
        require!(site, known, "its block type cannot be {block_type}");
        if block_type == journal::SUPERBLOCK_V2 {
            let unknown = sb.feature_incompat.get() & !journal::KNOWN_INCOMPATIBLE;
            if unknown != 0 {
                return Err(Error::Unsupported(Unsupported::JournalFeature(unknown)));
            }
            require!(site, sb.feature_ro_compat == 0, "it has unknown read-only features");
            require!(site, users <= 1, "an internal journal cannot have {users} users");
            let sound = match [FEATURE_CHECKSUM_V2, FEATURE_CHECKSUM_V3].map(|bit| sb.has(bit)) {
                [false, false] => true,
                [true, true] => false,
                _ => sb.checksum_type == journal::CHECKSUM_CRC32C,
            };
            require!(site, sound, "its type of checksum is unknown");
        }
        if sb.start != 0 {
            return Err(Error::NeedsRecovery(Recovery::Journal));
        }
        let errno = sb.errno.get().cast_signed();
        require!(site, errno == 0, "a kernel aborted the journal with error {errno}; run e2fsck");
        Ok(())
    }

    pub(super) fn check_orphan_file(&self) -> Result<()> {
        if !self.has(Feature::OrphanFile) {
            return Ok(());
        }
        let inode = self.inode(self.superblock.orphan_file_inode.get())?;
        let (map, block_size) = (self.map(&inode)?, self.geometry.block_size);
        let blocks = block_size.blocks_for(inode.size);
        let mut written = 0;
        for (_, physical) in map.blocks().take_while(|(logical, _)| logical.0 < blocks) {
            let site = inode.site_of(Structure::OrphanBlock, physical);
            let block = self.block(site)?;
            let sound = orphan::tail_matches(inode.seed, physical, &block);
            require!(site, sound, "its magic number or checksum is wrong");
            for &slot in &block.as_chunks().0[..orphan::slots(block_size)] {
                let number = u32::from_le_bytes(slot);
                let known = number == 0 || self.orphans.contains(&number);
                require!(site, known, "it lists inode {number}, and no recovery is asked for");
            }
            written += block_size.bytes();
        }
        let (size, whole) = (inode.size, written == inode.size);
        require!(inode.site, whole, "the orphan file has {size} bytes, and {written} in blocks");
        Ok(())
    }
}
