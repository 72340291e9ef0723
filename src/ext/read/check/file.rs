//! The rules for one inode on its own: its flags, size and map, a symlink's target, and a verity
//! file's Merkle tree.

use crate::Feature;
use crate::ext::format::extent::{ENTRY_SIZE, Header};
use crate::ext::format::features::IMAGIC_INODES;
use crate::ext::format::inode::{LARGE_FILE, MAP_SIZE, flag};
use crate::ext::format::superblock::CREATOR_HURD;
use crate::ext::format::verity::{self, Descriptor};
use crate::ext::format::{LogicalBlock, block_map};
use crate::ext::read::error::{Site, require};
use crate::ext::read::file::VerityFile;
use crate::ext::read::map::Map;
use crate::ext::read::{FileType, Image, Inode, Result, Structure};
use crate::util::{join64, zero_extended};
use sha2::{Digest, Sha256, Sha512};

/// How many entries `eh_max` may leave out of those that fit its node.
const SPARE_ENTRIES: usize = 2;

/// The reader checks only that `eh_max` is not too large.
fn check_capacity(site: Site, node: &[u8]) -> Result<()> {
    let stated = usize::from(zero_extended::<Header>(node).capacity.get());
    let room = node.len() / ENTRY_SIZE - 1;
    require!(site, stated + SPARE_ENTRIES >= room, "it has room for {room} entries, not {stated}");
    Ok(())
}

impl Image {
    /// Checks the fields of an inode that has a name.
    pub(super) fn check_fields(&self, inode: &Inode) -> Result<()> {
        self.check_flags(inode)?;
        self.check_size(inode)?;
        let (site, raw) = (inode.site, inode.raw());
        require!(site, raw.fragment == 0, "it has the address of a fragment");
        let allowed = inode.xattr_block.is_none() || self.has(Feature::ExtAttr);
        require!(site, allowed, "its xattr block needs feature {}", Feature::ExtAttr);
        // The Hurd has other fields in the place of these two.
        if self.superblock.creator_os != CREATOR_HURD {
            for (high, field, feature) in [
                (raw.sectors_hi, "count of blocks", Feature::HugeFile),
                (raw.xattr_block_hi, "xattr block", Feature::Bit64),
            ] {
                let allowed = high == 0 || self.has(feature);
                require!(site, allowed, "the high bits of its {field} need feature {feature}");
            }
        }
        Ok(())
    }

    fn check_flags(&self, inode: &Inode) -> Result<()> {
        let (site, inline) = (inode.site, inode.has(flag::INLINE_DATA));
        require!(
            site,
            !(inline && inode.has(flag::EXTENTS)),
            "it has both inline data and extents"
        );
        let only_for_directories = flag::INDEX | flag::CASEFOLD;
        let not_for_special_files = only_for_directories | flag::IMMUTABLE | flag::APPEND;
        let unsuited = match inode.file_type {
            FileType::Directory if inline => flag::INDEX,
            FileType::Directory => 0,
            FileType::Regular => only_for_directories,
            FileType::Symlink if inode.size < MAP_SIZE as u64 => {
                not_for_special_files | flag::EXTENTS
            }
            FileType::Symlink => not_for_special_files,
            FileType::Char | FileType::Block | FileType::Fifo | FileType::Socket => {
                not_for_special_files | flag::EXTENTS | flag::INLINE_DATA
            }
        } & inode.raw().flags.get();
        require!(site, unsuited == 0, "its type cannot have the flags {unsuited:#x}");
        for (bit, feature) in [
            (flag::EXTENTS, Feature::Extent),
            (flag::INLINE_DATA, Feature::InlineData),
            (flag::INDEX, Feature::DirIndex),
            (flag::CASEFOLD, Feature::Casefold),
        ] {
            require!(site, !inode.has(bit) || self.has(feature), "it needs feature {feature}");
        }
        let has_imagic = self.superblock.feature_compat.get() & IMAGIC_INODES != 0;
        require!(site, !inode.has(flag::IMAGIC) || has_imagic, "it needs feature imagic_inodes");
        Ok(())
    }

    /// Whether a regular file with these flags can have this size.
    pub(super) fn allows_size(&self, flags: u32, size: u64) -> bool {
        let block_size = self.geometry.block_size;
        let within_reach = match flags & flag::EXTENTS {
            0 => size <= block_map::capacity(block_size) * block_size.bytes(),
            _ => size < LogicalBlock::END.0 * block_size.bytes(),
        };
        within_reach && (size < LARGE_FILE || self.has(Feature::LargeFile))
    }

    fn check_size(&self, inode: &Inode) -> Result<()> {
        // `Inode::size` leaves out the high half where the kernel ignores it.
        let raw = inode.raw();
        let size = join64(raw.size_lo, raw.size_hi);
        let possible = match inode.file_type {
            FileType::Regular => self.allows_size(raw.flags.get(), size),
            _ if inode.has(flag::INLINE_DATA) => {
                size == (MAP_SIZE + self.inline_overflow(inode)?.len()) as u64
            }
            FileType::Directory => size.is_multiple_of(self.geometry.block_size.bytes()),
            FileType::Symlink => true,
            FileType::Char | FileType::Block | FileType::Fifo | FileType::Socket => size == 0,
        };
        require!(inode.site, possible && size == inode.size, "it cannot have {size} bytes");
        Ok(())
    }

    /// The rules for a map that the reader has no need to enforce.
    pub(super) fn check_map(&self, inode: &Inode, map: &Map) -> Result<()> {
        // With `bigalloc`, a block has the same offset in its logical and its physical cluster.
        let cluster = self.geometry.cluster_blocks;
        let aligned = map.extents.iter().all(|e| e.logical.0 % cluster == e.physical.0 % cluster);
        require!(
            inode.site,
            aligned,
            "a block has one place in its cluster of the file, and another on disk"
        );
        if !inode.has(flag::EXTENTS) || inode.has(flag::INLINE_DATA) {
            return Ok(());
        }
        check_capacity(inode.site_of(Structure::ExtentTree, inode.site.block), &inode.map)?;
        for &(place, block) in &map.places {
            let (site, first) = (inode.site_of(Structure::ExtentTree, block), place.first);
            check_capacity(site, &self.block(site)?)?;
            require!(
                site,
                map.physical(first).is_some(),
                "it does not start at block {} of the file, as its parent says",
                first.0
            );
        }
        Ok(())
    }

    /// Checks what an inode holds, unless it is a directory.
    pub(super) fn check_content(&self, inode: &Inode, map: &Map) -> Result<()> {
        match inode.file_type {
            _ if inode.has(flag::XATTR_VALUE) => self.value_of(inode).map(drop),
            FileType::Symlink => self.check_symlink(inode, map),
            // The Merkle tree of an encrypted file is encrypted too.
            FileType::Regular if inode.has(flag::VERITY) && inode.has(flag::ENCRYPTED) => Ok(()),
            FileType::Regular if inode.has(flag::VERITY) => self.check_verity(inode),
            FileType::Regular if inode.has(flag::INLINE_DATA) => {
                self.inline_overflow(inode).map(drop)
            }
            FileType::Regular
            | FileType::Directory
            | FileType::Char
            | FileType::Block
            | FileType::Fifo
            | FileType::Socket => self.check_end(inode, map),
        }
    }

    /// Unwritten extents may lie past the end of a file, but written ones may not.
    pub(super) fn check_end(&self, inode: &Inode, map: &Map) -> Result<()> {
        let written = map.extents.iter().rfind(|extent| !extent.unwritten);
        let end = written.map_or(0, |extent| extent.logical_end().0);
        let (last, size) = (end.saturating_sub(1) * self.geometry.block_size.bytes(), inode.size);
        require!(inode.site, last <= size, "it has {size} bytes, and data at byte {last}");
        Ok(())
    }

    fn check_symlink(&self, inode: &Inode, map: &Map) -> Result<()> {
        let site = inode.site;
        require!(site, map.end().0 <= 1, "a symlink cannot have more than one block");
        if inode.has(flag::ENCRYPTED) {
            // The ciphertext follows its length.
            let mut len = [0; size_of::<u16>()];
            self.content(inode)?.fill(0, &mut len)?;
            let stated = u64::from(u16::from_le_bytes(len)) + len.len() as u64;
            let sound = stated == inode.size && stated < self.geometry.block_size.bytes();
            require!(site, sound, "its encrypted target does not have its size");
            return Ok(());
        }
        self.read_link(inode)?;
        if inode.has(flag::INLINE_DATA) {
            require!(
                site,
                inode.xattr_block.is_none(),
                "it is an inline symlink with an xattr block, whose target e2fsck takes for block \
                 numbers"
            );
        } else {
            let mut after = [0];
            self.content(inode)?.fill(inode.size, &mut after)?;
            require!(site, after == [0], "its target is longer than its size");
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
