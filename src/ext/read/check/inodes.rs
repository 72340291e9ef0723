//! The pass over the inode tables, which checks each inode and records what it owns.

use super::reserved::Role;
use super::{Census, Findings, References, Scope, UsedInode};
use crate::ext::format::inode::{self, BASE_SIZE, SECTOR, flag};
use crate::ext::format::quota::Usage;
use crate::ext::format::superblock::CREATOR_HURD;
use crate::ext::format::{Block, Group};
use crate::ext::read::error::{Site, require};
use crate::ext::read::map::Map;
use crate::ext::read::{FileType, Image, Inode, Result};
use crate::util::{join64, zero_extended};
use crate::{Feature, Purpose};

impl Image {
    /// The bytes that `i_blocks` states.
    pub(super) fn charged_bytes(&self, raw: &inode::Inode) -> u64 {
        let huge = self.has(Feature::HugeFile);
        let in_blocks = huge && raw.flags.get() & flag::HUGE_FILE != 0;
        let unit = if in_blocks { self.geometry.block_size.bytes() } else { SECTOR };
        join64(raw.sectors_lo, if huge { raw.sectors_hi.get() } else { 0 }) * unit
    }

    /// Checks the checksum of any slot of an inode table, unless it has never been written.
    fn check_slot(&self, number: u32, site: Site, stored: &[u8]) -> Result<()> {
        if stored[..BASE_SIZE] == [0; BASE_SIZE] {
            return Ok(());
        }
        let raw: inode::Inode = zero_extended(stored);
        let seed = self.inode_seed(number, &raw);
        site.require_checksum(seed.is_none_or(|seed| inode::checksum_matches(seed, stored)))?;
        // In an orphan, `i_dtime` is the number of the next one. A time can be told from such a
        // number only if the clock was set whenever the superblock was written.
        let (sb, could_be_inode) = (&self.superblock, 1..self.geometry.inodes());
        let times = [sb.write_time, sb.mount_time, sb.mkfs_time];
        let is_lost = could_be_inode.contains(&raw.dtime.get())
            && !times.iter().any(|time| could_be_inode.contains(&time.get()))
            && !self.orphans.contains(&number);
        require!(site, !is_lost, "it was an orphan, and the list of orphans does not lead to it");
        Ok(())
    }
}

impl Census<'_> {
    pub(super) fn add_inode_table(&mut self, group: Group, findings: &mut Findings) -> Result<()> {
        let (image, geometry) = (self.image, &self.image.geometry);
        let descriptor = &self.descriptors[group.index()];
        let (table, written) = (descriptor.inode_table, descriptor.written_inodes);
        let number_at = |slot: u32| group.0 * geometry.inodes_per_group + slot + 1;
        for first in (0..written).step_by(geometry.inodes_per_block() as usize) {
            let block = geometry.inode_place(table, first).block;
            let bytes = image.block(Site::of_inode(number_at(first), block))?;
            for (slot, stored) in
                (first..written).zip(bytes.chunks_exact(geometry.inode_size as usize))
            {
                let site = Site::of_inode(number_at(slot), block);
                findings.record(self.add_inode(number_at(slot), site, stored))?;
                self.require_room(site)?;
            }
        }
        Ok(())
    }

    fn add_inode(&mut self, number: u32, site: Site, stored: &[u8]) -> Result<()> {
        let (image, thorough) = (self.image, self.scope == Scope::Content);
        if thorough {
            image.check_slot(number, site, stored)?;
        }
        if let Some(role) = Role::of(image, number) {
            return self.add_reserved(role, number, site, stored);
        }
        let raw: inode::Inode = zero_extended(stored);
        let is_orphan = image.orphans.contains(&number);
        if raw.links == 0 && !is_orphan {
            let sound = !thorough || raw.mode == 0 || raw.dtime != 0;
            require!(site, sound, "it is deleted, and has no time of deletion");
            return Ok(());
        }
        let inode = image.decode_inode(number, site, stored)?;
        let references = if image.quota_files().contains(&number) {
            References::Superblock
        } else if inode.links == 0 {
            References::Deleted
        } else if inode.has(flag::XATTR_VALUE) {
            // The reference count of the value is stored in `l_i_version` and `i_ctime`.
            References::Xattrs(join64(raw.version_lo, raw.ctime))
        } else {
            References::Names(inode.links)
        };
        let purpose = match references {
            // tune2fs gives a mounted filesystem its journal as the ordinary file `.journal`.
            _ if image.superblock.journal_inode == number => Purpose::Journal,
            References::Names(_) if inode.file_type == FileType::Directory => Purpose::Directories,
            References::Names(_) | References::Deleted => Purpose::Data,
            References::Xattrs(_) | References::Superblock => Purpose::OtherMetadata,
        };
        let map = image.stored_map(&inode)?;
        let mapped = self.add_blocks(number, &map, purpose) + self.add_translator(&inode)?;
        let xattrs = self.add_xattrs(&inode)?;
        let mut used = UsedInode::new(site, inode.file_type, references);
        if thorough {
            require!(site, raw.dtime == 0 || is_orphan, "it is in use, and has a time of deletion");
            let bytes = self.check_charge(&inode, mapped + xattrs.clusters)?;
            if let References::Names(_) = references {
                image.check_fields(&inode)?;
                used.policy = image.encryption_policy(&inode)?;
                used.is_indexed = inode.has(flag::INDEX);
            }
            image.check_map(&inode, &map)?;
            if let References::Names(_) | References::Deleted = references {
                self.quota.charge(&inode, Usage { bytes, inodes: 1 + xattrs.inodes });
            }
            match inode.file_type {
                _ if references == References::Deleted => {}
                FileType::Directory => used.parent = self.add_directory(&inode, &map)?,
                _ if is_orphan => image.check_content(&inode, &image.map(&inode)?)?,
                _ => image.check_content(&inode, &map)?,
            }
        }
        self.inodes.insert(number, used);
        Ok(())
    }

    /// Claims the blocks of a map, and returns how many clusters they take.
    pub(super) fn add_blocks(&mut self, owner: u32, map: &Map, purpose: Purpose) -> u64 {
        let data = map.extents.iter().map(|e| (e.span(), purpose));
        let nodes = map.nodes.iter().map(|&block| (block..block + 1, Purpose::OtherMetadata));
        data.chain(nodes).for_each(|(blocks, purpose)| self.claim(blocks, purpose, Some(owner)));
        map.clusters(&self.image.geometry) + map.nodes.len() as u64
    }

    /// Claims the block in which the Hurd names an inode's translator, and returns how many there
    /// are. Its number is stored where Linux has `l_i_version`.
    fn add_translator(&mut self, inode: &Inode) -> Result<u64> {
        let block = Block(inode.raw().version_lo.get().into());
        if self.image.superblock.creator_os != CREATOR_HURD || block == Block(0) {
            return Ok(0);
        }
        let inside = self.image.contains_blocks(block, 1);
        require!(inode.site, inside, "its translator lies outside the filesystem");
        self.claim(block..block + 1, Purpose::OtherMetadata, Some(inode.number));
        Ok(1)
    }

    /// Checks that `i_blocks` agrees with the clusters that the inode owns, and returns it in
    /// bytes.
    pub(super) fn check_charge(&self, inode: &Inode, clusters: u64) -> Result<u64> {
        let (geometry, stated) = (&self.image.geometry, self.image.charged_bytes(&inode.raw()));
        let found = clusters.saturating_mul(geometry.cluster_blocks * geometry.block_size.bytes());
        require!(inode.site, stated == found, "it is charged {stated} bytes, and owns {found}");
        Ok(found)
    }
}
