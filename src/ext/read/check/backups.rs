//! Checks the backups of the superblock and of the group descriptors. The kernel lets them go
//! stale, so only the fields that never change are compared with the originals.

use super::{Census, Findings, Note};
use crate::ext::format::geometry::Descriptors;
use crate::ext::format::superblock::{self, Superblock};
use crate::ext::format::units::{Block, Group};
use crate::ext::read::site::{Site, require};
use crate::ext::read::{Result, Structure};
use crate::util::bytes::zero_extended;
use crate::util::num::fit;

/// Tracks backups that are all zeros, because they were never written.
struct Blanks {
    /// Whether such backups are acceptable, which they are if every backup superblock is zeros.
    allowed: bool,
    /// Whether one has been met.
    seen: bool,
}

fn is_blank(block: &[u8]) -> bool {
    block.iter().all(|&byte| byte == 0)
}

impl Census<'_> {
    /// Some tools write no backups at all and leave zeros, which only earns a note. If any backup
    /// superblock exists, however, a backup of zeros must have been wiped, and that is damage.
    pub(super) fn check_backups(&self, findings: &mut Findings) -> Result<Option<Note>> {
        let geometry = &self.image.geometry;
        let mut blanks = Blanks { allowed: true, seen: false };
        for block in geometry.backup_groups().filter_map(|group| geometry.head(group).superblock) {
            if !is_blank(&self.image.block(Site::new(Structure::BackupSuperblock, block))?) {
                blanks.allowed = false;
                break;
            }
        }
        for group in geometry.groups().skip(1) {
            findings.record(self.check_backups_in(group, &mut blanks))?;
        }
        Ok(blanks.seen.then_some(Note::NoBackups))
    }

    fn check_backups_in(&self, group: Group, blanks: &mut Blanks) -> Result<()> {
        let geometry = &self.image.geometry;
        let head = geometry.head(group);
        match head.superblock {
            Some(_) if blanks.allowed => blanks.seen = true,
            Some(block) => self.check_backup_superblock(block)?,
            None => {}
        }
        // When growth turns on meta_bg, the kernel leaves the old table's new backups unwritten.
        if let Descriptors::Converted { table_blocks } = geometry.descriptors
            && head.first_descriptor_block < table_blocks
        {
            return Ok(());
        }
        for n in 0..head.descriptors.end - head.descriptors.start {
            let first =
                (head.first_descriptor_block + n) * u64::from(geometry.descriptors_per_block());
            self.check_backup_descriptors(head.descriptors.start + n, first, blanks)?;
        }
        Ok(())
    }

    fn check_backup_superblock(&self, block: Block) -> Result<()> {
        let (image, site) = (self.image, Site::new(Structure::BackupSuperblock, block));
        let backup: Superblock = zero_extended(&image.block(site)?);
        require!(site, backup.magic == superblock::MAGIC, "it has no magic number");
        site.require_checksum(image.checksums().is_none() || backup.checksum_matches())?;
        let original = &image.superblock;
        let same = backup.uuid == original.uuid
            && backup.first_data_block == original.first_data_block
            && backup.log_block_size == original.log_block_size
            && backup.blocks_per_group == original.blocks_per_group
            && backup.inodes_per_group == original.inodes_per_group;
        require!(site, same, "it describes another filesystem");
        Ok(())
    }

    /// `first` is the number of the group whose descriptor starts the block.
    fn check_backup_descriptors(
        &self,
        block: Block,
        first: u64,
        blanks: &mut Blanks,
    ) -> Result<()> {
        let (image, site) = (self.image, Site::new(Structure::BackupDescriptor, block));
        let groups = (first..image.geometry.group_count().into()).map(|n| Group(fit(n)));
        let bytes = image.block(site)?;
        if blanks.allowed && is_blank(&bytes) {
            blanks.seen = true;
            return Ok(());
        }
        for (group, stored) in
            groups.zip(bytes.chunks_exact(image.geometry.descriptor_size as usize))
        {
            let backup = image.decode_descriptor(group, site, stored)?;
            let same = backup.tables() == self.descriptors[group.index()].tables();
            require!(site, same, "it puts the tables of group {} elsewhere", group.0);
        }
        Ok(())
    }
}
