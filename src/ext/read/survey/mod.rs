//! Finds where everything lies in an image, for a new image that is to keep it there.

mod files;

use super::site::require;
use super::{Image, Result, Structure};
use crate::ext::format::block_map::DOUBLE_SLOT;
use crate::ext::format::superblock::BootSector;
use crate::ext::format::units::{Block, InodeNumber, LogicalBlock};
use crate::ext::format::{journal, quota};
use crate::ext::survey::Survey;
use crate::util::bytes::{Le32, zero_extended};
use crate::util::num::fit;
use crate::{Feature, QuotaKind};
use files::Inodes;
use std::collections::BTreeMap;

/// The longest quota file that is read. It has room for three million ids.
const MAX_QUOTA_FILE: u64 = 256 << 20;

impl Image {
    /// Reads every directory, inode and extent tree, in parallel, and no data of any file.
    pub(crate) fn survey_placement(&self) -> Result<Survey> {
        let mut tables = Vec::new();
        let mut lazy_inode_tables = self.features.has_group_checksums();
        for group in self.geometry.groups() {
            let descriptor = self.descriptor(group)?;
            lazy_inode_tables &= !descriptor.table_zeroed;
            tables.push(descriptor.tables());
        }
        let mut boot_sector: Box<BootSector> = Box::new([0; _]);
        self.storage.read(0, &mut *boot_sector)?;

        let mut inodes = Inodes::named(self)?;
        let sb = &self.superblock;
        let orphan_file = match self.has(Feature::OrphanFile) && sb.orphan_file_inode != 0 {
            true => Some(inodes.add(&self.inode(sb.orphan_file_inode.get())?)?),
            false => None,
        };
        let journal = match self.journal()? {
            Some(inode) => Some((inodes.add(&inode)?, self.fast_commit_area(&inode)?)),
            None => None,
        };
        let mut quota_files = BTreeMap::new();
        for (kind, number) in [
            (QuotaKind::User, sb.user_quota_inode.get()),
            (QuotaKind::Group, sb.group_quota_inode.get()),
            (QuotaKind::Project, sb.project_quota_inode.get()),
        ] {
            if self.has(Feature::Quota) && number != 0 {
                let inode = self.inode(number)?;
                quota_files.insert(kind, (inodes.add(&inode)?, self.quota_limits(&inode)?));
            }
        }
        let inside = |block: &Block| self.contains_blocks(*block, 1);
        Ok(Survey {
            size_bytes: self.appended_tree()?.map_or(self.storage.len, |it| it.tree.data_bytes()),
            boot_sector: boot_sector.iter().any(|&byte| byte != 0).then_some(boot_sector),
            superblock: sb.clone(),
            geometry: self.geometry.clone(),
            tables,
            lazy_inode_tables,
            journal,
            orphan_file,
            quota_files,
            xattr_values: inodes.add_values()?,
            inodes: inodes.finish(),
            resize_block: self.resize_block().filter(inside),
            mmp_block: self.has(Feature::Mmp).then_some(Block(sb.mmp_block.get())).filter(inside),
        })
    }

    /// The resize inode is written anew from the geometry, so nothing is lost if it is unreadable.
    fn resize_block(&self) -> Option<Block> {
        let inode = self.inode(InodeNumber::RESIZE.0).ok()?;
        let pointer: Le32 = zero_extended(&inode.map[DOUBLE_SLOT * size_of::<Le32>()..]);
        Some(Block(pointer.get().into()))
    }

    /// How many blocks at the end of the journal are for fast commits.
    fn fast_commit_area(&self, inode: &super::Inode) -> Result<u64> {
        let first = self.map(inode)?.physical(LogicalBlock(0));
        let first = first.ok_or_else(|| inode.site.damage("the journal is empty"))?;
        let site = inode.site_of(Structure::JournalSuperblock, first);
        let sb: journal::Superblock = zero_extended(&self.block(site)?);
        require!(site, sb.magic == journal::MAGIC, "it has no magic number");
        Ok(if self.has(Feature::FastCommit) { sb.fast_commit_blocks.get().into() } else { 0 })
    }

    fn quota_limits(&self, inode: &super::Inode) -> Result<quota::Limits> {
        let len = inode.size;
        require!(inode.site, len <= MAX_QUOTA_FILE, "a quota file cannot have {len} bytes");
        let mut bytes = vec![0; fit(len)];
        self.content(inode)?.read_at(0, &mut bytes)?;
        Ok(quota::Limits::of_file(&bytes))
    }
}
