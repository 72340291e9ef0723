//! The pass over the inode tables, which checks each inode with its attributes and its Merkle tree,
//! and records what it owns.

use super::{Census, Findings, References, Scope, UsedInode};
use crate::ext::format::block_map::DOUBLE_SLOT;
use crate::ext::format::inode::{self, BASE_SIZE, LARGE_FILE, MAP_SIZE, SECTOR, flag};
use crate::ext::format::quota::Usage;
use crate::ext::format::verity::{self, Descriptor};
use crate::ext::format::xattr::{entry_hash, signed_entry_hash};
use crate::ext::format::{Block, Group, InodeNumber};
use crate::ext::read::error::{Site, require};
use crate::ext::read::file::VerityFile;
use crate::ext::read::map::Map;
use crate::ext::read::xattr::StoredXattr;
use crate::ext::read::{FileType, Image, Inode, Result, Structure};
use crate::util::{Escaped, Le32, join64, zero_extended};
use crate::{Feature, Purpose};
use sha2::{Digest, Sha256, Sha512};

const BAD_BLOCKS: u32 = InodeNumber::BAD_BLOCKS.0;

impl Image {
    fn check_flags_and_size(&self, inode: &Inode) -> Result<()> {
        let (site, size) = (inode.site, inode.size);
        for (bit, feature) in
            [(flag::EXTENTS, Feature::Extent), (flag::INLINE_DATA, Feature::InlineData)]
        {
            require!(site, !inode.has(bit) || self.has(feature), "it needs feature {feature}");
        }
        let inline = inode.has(flag::INLINE_DATA);
        require!(
            site,
            !(inline && inode.has(flag::EXTENTS)),
            "it has both inline data and extents"
        );
        let not_for_special_files = flag::INDEX | flag::IMMUTABLE | flag::APPEND;
        let unsuited = match inode.file_type {
            FileType::Directory => 0,
            FileType::Regular => flag::INDEX,
            FileType::Symlink if size < MAP_SIZE as u64 => not_for_special_files | flag::EXTENTS,
            FileType::Symlink => not_for_special_files,
            FileType::Char | FileType::Block | FileType::Fifo | FileType::Socket => {
                not_for_special_files | flag::EXTENTS | flag::INLINE_DATA
            }
        } & inode.raw().flags.get();
        require!(site, unsuited == 0, "its type cannot have the flags {unsuited:#x}");

        let possible = match inode.file_type {
            FileType::Regular => size < LARGE_FILE || self.has(Feature::LargeFile),
            _ if inline => size == (MAP_SIZE + self.inline_overflow(inode)?.len()) as u64,
            FileType::Directory => size.is_multiple_of(self.geometry.block_size.bytes()),
            FileType::Symlink => true,
            FileType::Char | FileType::Block | FileType::Fifo | FileType::Socket => size == 0,
        };
        require!(site, possible, "it cannot have {size} bytes");
        Ok(())
    }

    fn check_symlink(&self, inode: &Inode) -> Result<()> {
        self.read_link(inode)?;
        if inode.has(flag::INLINE_DATA) {
            require!(
                inode.site,
                inode.xattr_block.is_none(),
                "it is an inline symlink with an xattr block, whose target e2fsck takes for block \
                 numbers"
            );
        } else {
            let mut after = [0];
            self.content(inode)?.fill(inode.size, &mut after)?;
            require!(inode.site, after == [0], "its target is longer than its size");
        }
        Ok(())
    }

    fn check_verity(&self, inode: &Inode) -> Result<()> {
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

/// What an inode is charged for its attributes. Every inode that shares a block or a value is
/// charged for all of it.
#[derive(Clone, Copy, Default)]
pub(crate) struct Charge {
    pub clusters: u64,
    /// The inodes that hold values.
    pub inodes: u64,
}

/// An xattr block, with the `h_refcount` that it states and the references that were found.
pub(crate) struct SharedBlock {
    pub site: Site,
    pub stated: u32,
    pub found: u32,
    charge: Charge,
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
        let (image, sb) = (self.image, &self.image.superblock);
        let raw: inode::Inode = zero_extended(stored);
        let reserved = number < image.first_ordinary_inode() && number != InodeNumber::ROOT.0;
        let is_orphan = image.orphans.contains(&number);
        if raw.links == 0 && !is_orphan && !(number == BAD_BLOCKS && raw.sectors_lo != 0) {
            // A free inode may hold anything, but a reserved one that has been written has a
            // checksum.
            let checked = reserved && stored[..BASE_SIZE] != [0; BASE_SIZE];
            let seed = image.inode_seed(number, &raw).filter(|_| checked);
            return site
                .require_checksum(seed.is_none_or(|seed| inode::checksum_matches(seed, stored)));
        }
        let inode = image.decode_inode(number, site, stored)?;
        if number == InodeNumber::RESIZE.0 {
            return self.add_resize_inode(&inode);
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
        } else if inode.links == 0 {
            References::Deleted
        } else if inode.has(flag::XATTR_VALUE) {
            // The reference count of the value is stored in `l_i_version` and `i_ctime`.
            References::Xattrs(join64(raw.version_lo, raw.ctime))
        } else {
            References::Names(inode.links)
        };
        let purpose = match references {
            References::Names(_) if inode.file_type == FileType::Directory => Purpose::Directories,
            References::Names(_) => Purpose::Data,
            References::Deleted => Purpose::Data,
            _ if sb.journal_inode == number => Purpose::Journal,
            References::Xattrs(_) | References::Superblock => Purpose::OtherMetadata,
        };
        let map = image.stored_map(&inode)?;
        let mapped = self.add_blocks(number, &map, purpose);
        let xattrs = self.add_xattrs(&inode)?;
        let mut parent = 0;
        if self.scope == Scope::Content {
            require!(site, raw.dtime == 0 || is_orphan, "it is in use, and has a time of deletion");
            self.check_alignment(&inode, &map)?;
            let bytes = self.check_charge(&inode, mapped + xattrs.clusters)?;
            if let References::Names(_) = references {
                image.check_flags_and_size(&inode)?;
            }
            if let References::Names(_) | References::Deleted = references {
                self.quota.charge(&inode, Usage { bytes, inodes: 1 + xattrs.inodes });
            }
            match inode.file_type {
                _ if references == References::Deleted => {}
                FileType::Directory => parent = self.add_directory(&inode, &map)?,
                _ if is_orphan => self.check_content(&inode, &image.map(&inode)?)?,
                _ => self.check_content(&inode, &map)?,
            }
        }
        self.inodes
            .insert(number, UsedInode { site, file_type: inode.file_type, references, parent });
        Ok(())
    }

    /// Claims the double indirect block of the resize inode. The other blocks that it maps are the
    /// reserved GDT blocks, which have already been claimed with their groups.
    fn add_resize_inode(&mut self, inode: &Inode) -> Result<()> {
        let pointers: [Le32; MAP_SIZE / size_of::<Le32>()] = zero_extended(&inode.map);
        let top = Block(pointers[DOUBLE_SLOT].get().into());
        if top != Block(0) {
            require!(
                inode.site,
                self.image.contains_blocks(top, 1),
                "its map lies outside the filesystem"
            );
            self.claim(top..top + 1, Purpose::OtherMetadata, Some(inode.number));
        }
        Ok(())
    }

    /// Claims the blocks of a map, and returns how many clusters they take.
    fn add_blocks(&mut self, owner: u32, map: &Map, purpose: Purpose) -> u64 {
        let data = map.extents.iter().map(|e| (e.span(), purpose));
        let nodes = map.nodes.iter().map(|&block| (block..block + 1, Purpose::OtherMetadata));
        data.chain(nodes).for_each(|(blocks, purpose)| self.claim(blocks, purpose, Some(owner)));
        map.clusters(&self.image.geometry) + map.nodes.len() as u64
    }

    /// With `bigalloc`, a block must have the same offset in its logical and its physical cluster.
    fn check_alignment(&self, inode: &Inode, map: &Map) -> Result<()> {
        let cluster = self.image.geometry.cluster_blocks;
        let aligned = map.extents.iter().all(|e| e.logical.0 % cluster == e.physical.0 % cluster);
        require!(
            inode.site,
            aligned,
            "a block has one place in its cluster of the file, and another on disk"
        );
        Ok(())
    }

    /// Checks that `i_blocks` agrees with the clusters that the inode owns, and returns it in
    /// bytes.
    fn check_charge(&self, inode: &Inode, clusters: u64) -> Result<u64> {
        let (geometry, raw, huge) =
            (&self.image.geometry, inode.raw(), self.image.has(Feature::HugeFile));
        let unit =
            if huge && inode.has(flag::HUGE_FILE) { geometry.block_size.bytes() } else { SECTOR };
        let stated = join64(raw.sectors_lo, if huge { raw.sectors_hi.get() } else { 0 }) * unit;
        let found = clusters.saturating_mul(geometry.cluster_blocks * geometry.block_size.bytes());
        require!(inode.site, stated == found, "it is charged {stated} bytes, and owns {found}");
        Ok(found)
    }

    fn check_content(&self, inode: &Inode, map: &Map) -> Result<()> {
        let image = self.image;
        match inode.file_type {
            _ if inode.has(flag::ENCRYPTED) || inode.number == BAD_BLOCKS => Ok(()),
            _ if inode.has(flag::XATTR_VALUE) => image.value_of(inode).map(drop),
            FileType::Symlink => image.check_symlink(inode),
            FileType::Regular if inode.has(flag::VERITY) => image.check_verity(inode),
            FileType::Regular if inode.has(flag::INLINE_DATA) => {
                image.inline_overflow(inode).map(drop)
            }
            FileType::Regular
            | FileType::Directory
            | FileType::Char
            | FileType::Block
            | FileType::Fifo
            | FileType::Socket => {
                // Unwritten extents may lie past the end of the file, but written ones may not.
                let written = map.extents.iter().rfind(|extent| !extent.unwritten);
                let end = written.map_or(0, |extent| extent.logical_end().0);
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

    fn add_xattrs(&mut self, inode: &Inode) -> Result<Charge> {
        let own = self.add_attributes(&inode.own_xattrs()?)?;
        let block = self.add_xattr_block(inode)?;
        Ok(Charge { clusters: own.clusters + block.clusters, inodes: own.inodes + block.inodes })
    }

    fn add_xattr_block(&mut self, inode: &Inode) -> Result<Charge> {
        let Some(block) = inode.xattr_block else { return Ok(Charge::default()) };
        if let Some(shared) = self.xattr_blocks.get_mut(&block) {
            shared.found += 1;
            return Ok(shared.charge);
        }
        let (stated, list) = self.image.xattr_block(inode)?.unwrap_or_default();
        let mut charge = self.add_attributes(&list)?;
        charge.clusters += 1;
        let site = inode.site_of(Structure::XattrBlock, block);
        self.xattr_blocks.insert(block, SharedBlock { site, stated, found: 1, charge });
        self.claim(block..block + 1, Purpose::OtherMetadata, Some(inode.number));
        Ok(charge)
    }

    fn add_attributes(&mut self, list: &[StoredXattr]) -> Result<Charge> {
        let (image, geometry) = (self.image, &self.image.geometry);
        let mut charge = Charge::default();
        if self.scope == Scope::Ownership {
            return Ok(charge);
        }
        for stored in list {
            if let Some(inode) = image.value_inode(stored)? {
                *self.values.entry(inode.number).or_default() += 1;
                charge.clusters +=
                    geometry.block_size.blocks_for(inode.size).div_ceil(geometry.cluster_blocks);
                charge.inodes += 1;
                // For such a value, `e_hash` covers the checksum in `i_atime` instead of the bytes.
                check_hash(stored, &inode.raw().atime.to_bytes())?;
            } else {
                image.xattr_value(stored)?;
                check_hash(stored, &stored.padded_value)?;
            }
        }
        Ok(charge)
    }
}

/// Checks `e_hash`. Zero is accepted, because it means that the hash was never computed.
fn check_hash(stored: &StoredXattr, value: &[u8]) -> Result<()> {
    let name = &stored.name;
    let right = [0, entry_hash(name, value), signed_entry_hash(name, value)];
    let sound = right.contains(&stored.entry.hash.get());
    require!(stored.site, sound, "the hash of attribute `{}` is wrong", Escaped(name));
    Ok(())
}
