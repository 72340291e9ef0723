//! The pass over the inode tables.

use super::{Census, Findings, References, Used};
use crate::format::block_map::DOUBLE_SLOT;
use crate::format::inode::{self, BASE_SIZE, flag};
use crate::format::units::{Block, Group, InodeNumber};
use crate::format::{Le32, xattr, zero_extended};
use crate::num::join64;
use crate::read::error::{Site, require};
use crate::read::map::Map;
use crate::read::xattr::Stored;
use crate::read::{FileType, Inode, Result};
use crate::text::Escaped;
use crate::{Feature, Purpose};

pub const BAD_BLOCKS: u32 = 1;
const SECTOR: u64 = 512;

/// A block of extended attributes.
pub struct SharedBlock {
    pub site: Site,
    pub stated: u32,
    pub found: u32,
    /// The clusters that each of its users is charged.
    charge: u64,
}

impl Census<'_> {
    pub(super) fn add_inode_table(&mut self, group: Group, findings: &mut Findings) -> Result<()> {
        let (image, g) = (self.image, &self.image.geometry);
        let (before, written) =
            (group.0 * g.inodes_per_group, self.descriptors[group.index()].written_inodes);
        for place in (0..written).step_by(g.inodes_per_block() as usize) {
            let (site, _) = image.inode_site(&self.descriptors[group.index()], before + place + 1);
            let block = image.block(site)?;
            for (place, stored) in (place..written).zip(block.chunks_exact(g.inode_size as usize)) {
                let number = before + place + 1;
                let site = Site { inode: Some(number), ..site };
                findings.note(self.add_inode(number, site, stored))?;
                self.require_room(site)?;
            }
        }
        Ok(())
    }

    fn add_inode(&mut self, number: u32, site: Site, stored: &[u8]) -> Result<()> {
        let (image, sb) = (self.image, &self.image.superblock);
        let raw: inode::Inode = zero_extended(stored);
        let reserved = number < image.first_ordinary_inode() && number != InodeNumber::ROOT.0;
        if raw.links == 0 && !(number == BAD_BLOCKS && raw.sectors_lo != 0) {
            let checked = reserved && stored[..BASE_SIZE] != [0; BASE_SIZE];
            let seed = image.inode_seed(number, &raw).filter(|_| checked);
            return site.sealed(seed.is_none_or(|seed| inode::is_sealed(seed, stored)));
        }
        let inode = image.decode_inode(number, site, stored)?;
        if number == InodeNumber::RESIZE.0 {
            // All else that it maps is the reserve at the heads of groups.
            let top = Block(zero_extended::<[Le32; 15]>(&inode.map)[DOUBLE_SLOT].get().into());
            if top != Block(0) {
                require!(site, image.holds(top, 1), "its map lies outside the filesystem");
                self.claim(top..top + 1, Purpose::OtherMetadata, Some(number));
            }
            return Ok(());
        }
        let special = [
            sb.journal_inode,
            sb.user_quota_inode,
            sb.group_quota_inode,
            sb.project_quota_inode,
            sb.orphan_file_inode,
        ];
        let references = if reserved || special.contains(&number.into()) {
            References::Superblock
        } else if inode.has(flag::XATTR_VALUE) {
            References::Xattrs(join64(raw.version_lo, raw.ctime))
        } else {
            References::Names(inode.links)
        };
        let purpose = match references {
            References::Names(_) if inode.file_type == FileType::Directory => Purpose::Directories,
            References::Names(_) => Purpose::Data,
            _ if sb.journal_inode == number => Purpose::Journal,
            _ => Purpose::OtherMetadata,
        };
        let map = image.map(&inode)?;
        let clusters = self.add_blocks(number, &map, purpose) + self.add_xattrs(&inode)?;
        let mut parent = 0;
        if self.thorough {
            require!(site, raw.dtime == 0, "it is in use, and has a time of deletion");
            let cluster = image.geometry.cluster_blocks;
            let aligned =
                map.extents.iter().all(|e| e.logical.0 % cluster == e.physical.0 % cluster);
            require!(
                site,
                aligned,
                "a block has one place in its cluster of the file, and another on disk"
            );
            self.check_charge(&inode, clusters)?;
            match inode.file_type {
                FileType::Directory => parent = self.add_directory(&inode, &map)?,
                _ => self.check_content(&inode, &map)?,
            }
        }
        self.inodes.insert(number, Used { site, file_type: inode.file_type, references, parent });
        Ok(())
    }

    /// Claims the blocks of a map, and counts their clusters.
    fn add_blocks(&mut self, owner: u32, map: &Map, purpose: Purpose) -> u64 {
        let data = map.extents.iter().map(|e| (e.physical..e.physical + e.len.into(), purpose));
        let nodes = map.nodes.iter().map(|&block| (block..block + 1, Purpose::OtherMetadata));
        let (mut clusters, mut last) = (0, None);
        for (blocks, purpose) in data.chain(nodes) {
            // Extents that share a cluster are neighbours in the file.
            let covered = self.image.geometry.covering(&blocks);
            let shared = self.image.geometry.cluster_blocks > 1 && last == Some(covered.start + 1);
            clusters += covered.end - covered.start - u64::from(shared);
            last = Some(covered.end);
            self.claim(blocks, purpose, Some(owner));
        }
        clusters
    }

    /// Gives the clusters that the inode is charged for its attributes.
    fn add_xattrs(&mut self, inode: &Inode) -> Result<u64> {
        let own = self.add_attributes(&inode.own_xattrs()?)?;
        let Some(block) = inode.xattr_block else { return Ok(own) };
        if let Some(shared) = self.xattr_blocks.get_mut(&block) {
            shared.found += 1;
            return Ok(own + shared.charge);
        }
        let (stated, list) = self.image.xattr_block(inode)?.unwrap_or_default();
        let (site, charge) = (inode.site_of("xattr block", block), 1 + self.add_attributes(&list)?);
        self.xattr_blocks.insert(block, SharedBlock { site, stated, found: 1, charge });
        self.claim(block..block + 1, Purpose::OtherMetadata, Some(inode.number));
        Ok(own + charge)
    }

    fn add_attributes(&mut self, list: &[Stored]) -> Result<u64> {
        let (image, g, mut charge) = (self.image, &self.image.geometry, 0);
        for stored in list.iter().filter(|_| self.thorough) {
            let hashed = match image.value_inode(stored)? {
                Some(inode) => {
                    *self.values.entry(inode.number).or_default() += 1;
                    charge += g.block_size.blocks_for(inode.size).div_ceil(g.cluster_blocks);
                    inode.raw().atime.to_bytes().into()
                }
                None => image.xattr_value(stored).map(|_| stored.padded_value.clone())?,
            };
            let hashes = [
                0,
                xattr::entry_hash(&stored.name, &hashed),
                xattr::signed_entry_hash(&stored.name, &hashed),
            ];
            require!(
                stored.site,
                hashes.contains(&stored.entry.hash.get()),
                "the hash of attribute `{}` is wrong",
                Escaped(&stored.name)
            );
        }
        Ok(charge)
    }

    fn check_charge(&self, inode: &Inode, clusters: u64) -> Result<()> {
        let (g, raw, huge) = (&self.image.geometry, inode.raw(), self.image.has(Feature::HugeFile));
        let unit = if huge && inode.has(flag::HUGE_FILE) { g.block_size.bytes() } else { SECTOR };
        let stated = join64(raw.sectors_lo, if huge { raw.sectors_hi.get() } else { 0 }) * unit;
        let found = clusters.saturating_mul(g.cluster_blocks * g.block_size.bytes());
        require!(inode.site, stated == found, "it is charged {stated} bytes, and owns {found}");
        Ok(())
    }

    fn check_content(&self, inode: &Inode, map: &Map) -> Result<()> {
        let image = self.image;
        match inode.file_type {
            _ if inode.has(flag::ENCRYPTED) || inode.number == BAD_BLOCKS => Ok(()),
            _ if inode.has(flag::XATTR_VALUE) => image.value_of(inode).map(drop),
            FileType::Symlink => image.read_link(inode).map(drop),
            FileType::Regular if inode.has(flag::VERITY) => image.check_verity(inode),
            FileType::Regular if inode.has(flag::INLINE_DATA) => {
                image.inline_overflow(inode).map(drop)
            }
            _ => {
                // Space may be set aside past the end, but not written.
                let end = map
                    .extents
                    .iter()
                    .rfind(|extent| !extent.unwritten)
                    .map_or(0, |e| e.logical_end().0);
                let last = end.saturating_sub(1) * image.geometry.block_size.bytes();
                require!(
                    inode.site,
                    last <= inode.size,
                    "it has {} bytes, and data at byte {last}",
                    inode.size
                );
                Ok(())
            }
        }
    }
}
