//! Checks the inodes that no directory names: the reserved ones, and those that the superblock
//! names.

use super::{Census, References, Scope, UsedInode};
use crate::ext::format::block_map::{DOUBLE_SLOT, Indirect};
use crate::ext::format::inode::{self, MAP_SIZE, flag};
use crate::ext::format::{Block, Group, InodeNumber};
use crate::ext::read::error::{Site, require};
use crate::ext::read::{FileType, Image, Inode, Result};
use crate::util::{Le32, join64, zero_extended};
use crate::{Feature, Purpose};

type Pointers = [Le32; MAP_SIZE / size_of::<Le32>()];

/// What such an inode is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    BadBlocks,
    BootLoader,
    Resize,
    Journal,
    /// A quota file or the orphan file.
    SystemFile,
    /// The place of a journal, a quota file or an orphan file that the filesystem does not have.
    Vacant,
    /// Reserved, for nothing that Linux implements.
    Unused,
}

impl Role {
    /// `None` stands for an ordinary inode, or the root.
    pub(super) fn of(image: &Image, number: u32) -> Option<Self> {
        let (sb, is_reserved) = (&image.superblock, number < image.first_ordinary_inode());
        let is_orphan_file = sb.orphan_file_inode == number;
        Some(match InodeNumber(number) {
            InodeNumber::ROOT => return None,
            InodeNumber::BAD_BLOCKS => Self::BadBlocks,
            InodeNumber::BOOT_LOADER => Self::BootLoader,
            InodeNumber::RESIZE => Self::Resize,
            _ if is_reserved && sb.journal_inode == number => Self::Journal,
            _ if image.has(Feature::Quota) && image.quota_files().contains(&number) => {
                Self::SystemFile
            }
            _ if image.has(Feature::OrphanFile) && is_orphan_file => Self::SystemFile,
            InodeNumber::USER_QUOTA | InodeNumber::GROUP_QUOTA | InodeNumber::JOURNAL => {
                Self::Vacant
            }
            _ if is_orphan_file || sb.project_quota_inode == number => Self::Vacant,
            _ if is_reserved => Self::Unused,
            _ => return None,
        })
    }
}

impl Image {
    /// The rules of each role that need no more than the inode itself.
    fn check_role(&self, role: Role, site: Site, raw: &inode::Inode) -> Result<()> {
        let (mode, flags) = (raw.mode.get(), raw.flags.get());
        let (file_type, pointers) = (FileType::of_mode(mode), zero_extended::<Pointers>(&raw.map));
        let is_file = file_type == Some(FileType::Regular);
        let suits = match role {
            Role::BadBlocks | Role::Unused => mode == 0,
            Role::BootLoader => file_type != Some(FileType::Directory),
            Role::Vacant => true,
            Role::Resize => is_file || (mode == 0 && !self.has(Feature::ResizeInode)),
            Role::Journal | Role::SystemFile => is_file,
        };
        require!(site, suits, "it is reserved, and cannot have the mode {mode:o}");
        let unsuited = flags
            & match role {
                Role::BadBlocks => flag::CASEFOLD | flag::INLINE_DATA,
                Role::Vacant => flag::CASEFOLD,
                Role::Journal => flag::CASEFOLD | flag::INDEX | flag::ENCRYPTED,
                _ => flag::CASEFOLD | flag::INDEX,
            };
        require!(site, unsuited == 0, "it is reserved, and cannot have the flags {unsuited:#x}");
        let (is_read, feature) = (raw.links != 0 || role == Role::BadBlocks, Feature::Extent);
        let allowed = !is_read || flags & flag::EXTENTS == 0 || self.has(feature);
        require!(site, allowed, "it needs feature {feature}");
        match role {
            Role::BadBlocks => {
                let bare = [raw.uid_lo, raw.gid_lo, raw.links] == [0; 3] && raw.xattr_block_lo == 0;
                require!(site, bare, "the list of bad blocks has an owner, links or attributes");
                return Ok(());
            }
            Role::Resize if !self.has(Feature::ResizeInode) => {
                let empty = raw.map == [0; MAP_SIZE];
                require!(site, empty, "it maps blocks without feature {}", Feature::ResizeInode);
            }
            Role::Resize | Role::Journal | Role::SystemFile => {
                require!(site, raw.links != 0, "it is deleted, but the filesystem needs it");
            }
            Role::Vacant => {
                let empty = raw.links == 0 && raw.sectors_lo == 0 && pointers[0] == 0;
                require!(site, empty, "the filesystem has no use for it, and it is not empty");
                return Ok(());
            }
            Role::BootLoader | Role::Unused => {}
        }
        let size = join64(raw.size_lo, raw.size_hi);
        require!(site, self.allows_size(flags, size), "it cannot have {size} bytes");
        Ok(())
    }

    /// Checks that the resize inode maps each reserved GDT block as an indirect block, which lists
    /// its own backups. Returns how many blocks it maps in all.
    fn check_resize_map(&self, inode: &Inode) -> Result<u64> {
        let (geometry, site) = (&self.geometry, inode.site);
        let (block_size, head) = (geometry.block_size, geometry.head(Group(0)));
        let pointers: Pointers = zero_extended(&inode.map);
        let sound = (0..pointers.len()).all(|slot| (pointers[slot] != 0) == (slot == DOUBLE_SLOT));
        require!(site, sound, "the resize inode must have only a double indirect block");
        let (map, top) = (self.stored_map(inode)?, Indirect::roots(block_size)[1]);
        for reserved in (head.reserved.start.0..head.reserved.end.0).map(Block) {
            let slot = (reserved - head.descriptors.start) % block_size.pointers();
            let list = top.child(slot, block_size);
            let mut backups = (0..block_size.pointers()).zip(geometry.backup_groups());
            let sound = map.places.contains(&(list, reserved))
                && backups.all(|(n, group)| {
                    let backup = reserved + u64::from(group.0) * geometry.blocks_per_group;
                    map.physical(list.first + n) == Some(backup)
                });
            let n = reserved.0;
            require!(site, sound, "it does not list the reserved GDT block {n} and its backups");
        }
        self.check_end(inode, &map)?;
        let backups: u64 = map.extents.iter().map(|extent| u64::from(extent.len)).sum();
        Ok(backups + map.nodes.len() as u64)
    }
}

impl Census<'_> {
    pub(super) fn add_reserved(
        &mut self,
        role: Role,
        number: u32,
        site: Site,
        stored: &[u8],
    ) -> Result<()> {
        let (image, thorough) = (self.image, self.scope == Scope::Content);
        let raw: inode::Inode = zero_extended(stored);
        if thorough {
            image.check_role(role, site, &raw)?;
        }
        let is_empty = role == Role::Vacant && raw.links == 0;
        // e2fsck expects the bitmap to keep the project quota's inode even then.
        if is_empty && image.superblock.project_quota_inode != number {
            return Ok(());
        }
        self.inodes.insert(number, UsedInode::new(site, FileType::Regular, References::Superblock));
        if role == Role::BadBlocks {
            // Only its map counts, whatever its size and charge say.
            if raw.map != [0; MAP_SIZE] {
                let map = image.stored_map(&image.decode_inode(number, site, stored)?)?;
                self.add_blocks(number, &map, Purpose::OtherMetadata);
            }
            return Ok(());
        }
        if FileType::of_mode(raw.mode.get()).is_none() {
            let has_xattrs = image.contains_blocks(Block(raw.xattr_block_lo.get().into()), 1);
            let owns_nothing = image.charged_bytes(&raw) == 0 && !has_xattrs;
            require!(site, owns_nothing || !thorough, "it has blocks, and no type");
            return Ok(());
        }
        let inode = image.decode_inode(number, site, stored)?;
        let mapped = if role == Role::Resize {
            self.add_resize_inode(&inode)?
        } else {
            let map = image.stored_map(&inode)?;
            if thorough {
                image.check_map(&inode, &map)?;
                image.check_end(&inode, &map)?;
            }
            let is_journal = role == Role::Journal;
            let purpose = if is_journal { Purpose::Journal } else { Purpose::OtherMetadata };
            self.add_blocks(number, &map, purpose)
        };
        let xattrs = self.add_xattrs(&inode)?;
        if thorough {
            self.check_charge(&inode, mapped + xattrs.clusters)?;
        }
        Ok(())
    }

    /// Claims the double indirect block of the resize inode. The other blocks that it maps are the
    /// reserved GDT blocks, which have already been claimed with their groups. Returns how many
    /// clusters it is charged for, which is one for each block.
    fn add_resize_inode(&mut self, inode: &Inode) -> Result<u64> {
        let image = self.image;
        let top = Block(zero_extended::<Pointers>(&inode.map)[DOUBLE_SLOT].get().into());
        if top != Block(0) {
            let inside = image.contains_blocks(top, 1);
            require!(inode.site, inside, "its map lies outside the filesystem");
            self.claim(top..top + 1, Purpose::OtherMetadata, Some(inode.number));
        }
        match self.scope == Scope::Content && image.has(Feature::ResizeInode) {
            true => image.check_resize_map(inode),
            false => Ok(0),
        }
    }
}
