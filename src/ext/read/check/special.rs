//! Checks the journal's superblock, the orphan file and the block of multiple-mount protection.

use crate::Feature;
use crate::ext::format::mmp::Mmp;
use crate::ext::format::orphan;
use crate::ext::format::units::Block;
use crate::ext::read::site::{Site, require};
use crate::ext::read::{Error, Image, Recovery, Result, Structure};
use crate::util::bytes::zero_extended;

impl Image {
    pub(super) fn check_journal(&self) -> Result<()> {
        let Some(inode) = self.journal()? else { return Ok(()) };
        let (_, sb) = self.journal_superblock(&inode, &self.map(&inode)?)?;
        match sb.start.get() {
            0 => Ok(()),
            _ => Err(Error::NeedsRecovery(Recovery::Journal)),
        }
    }

    pub(super) fn check_orphan_file(&self) -> Result<()> {
        if !self.has(Feature::OrphanFile) {
            return Ok(());
        }
        let inode = self.inode(self.superblock.orphan_file_inode.get())?;
        for (_, physical) in self.map(&inode)?.blocks() {
            let site = inode.site_of(Structure::OrphanBlock, physical);
            let sound = orphan::tail_matches(inode.seed, physical, &self.block(site)?);
            require!(site, sound, "its magic number or checksum is wrong");
        }
        Ok(())
    }

    pub(super) fn mmp_site(&self) -> Site {
        Site::new(Structure::MmpBlock, Block(self.superblock.mmp_block.get()))
    }

    pub(super) fn check_mmp(&self) -> Result<()> {
        if self.has(Feature::Mmp) {
            let mmp: Mmp = zero_extended(&self.block(self.mmp_site())?);
            require!(
                self.mmp_site(),
                mmp.is_sound(self.checksums()),
                "its magic number or checksum is wrong"
            );
        }
        Ok(())
    }
}
