//! Inodes.

use super::error::{Site, require};
use super::group::Descriptor;
use super::{Error, FileType, Image, Result};
use crate::format::checksum::Crc;
use crate::format::inode::{self, BASE_SIZE, MAP_SIZE, flag};
use crate::format::units::{Block, Group, InodeNumber};
use crate::format::{Le32, time, zero_extended};
use crate::inode_flags::tree_flags;
use crate::num::{join32, join64};
use crate::{Device, Feature, Flags, Timestamp};

/// A file of any kind, without its names: what `stat` tells.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Inode {
    /// Its number, which hard links share.
    pub number: u32,
    /// What it is.
    pub file_type: FileType,
    /// The permission, set-id and sticky bits.
    pub mode: u16,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// The count of links.
    pub links: u16,
    /// The length in bytes, holes included.
    pub size: u64,
    /// When it was last read.
    pub atime: Timestamp,
    /// When its content last changed.
    pub mtime: Timestamp,
    /// When the inode last changed.
    pub ctime: Timestamp,
    /// When it was made, if the inode has room to say.
    pub crtime: Option<Timestamp>,
    /// What `lsattr` would show.
    pub flags: Flags,
    /// The project id.
    pub project: u32,
    /// The number of a device.
    pub device: Option<Device>,
    pub(super) site: Site,
    /// The seed of the checksums of its blocks, if there are any.
    pub(super) seed: Option<Crc>,
    pub(super) stored: Box<[u8]>,
    pub(super) map: [u8; MAP_SIZE],
    pub(super) xattr_block: Option<Block>,
    bits: u32,
}

impl Inode {
    pub(super) fn has(&self, flag: u32) -> bool {
        self.bits & flag != 0
    }

    pub(super) fn raw(&self) -> inode::Inode {
        zero_extended(&self.stored)
    }

    /// One of the blocks that it owns.
    pub(super) fn site_of(&self, structure: &'static str, block: Block) -> Site {
        Site { structure, block, inode: Some(self.number) }
    }

    /// Fails unless it has this type, and its content is in the clear.
    pub(super) fn expect(&self, file_type: FileType, name: &'static str) -> Result<()> {
        if self.file_type != file_type {
            return Err(Error::WrongType(name));
        }
        match self.has(flag::ENCRYPTED) {
            true => Err(Error::Unsupported(format!("inode {} is encrypted", self.number))),
            false => Ok(()),
        }
    }
}

impl Image {
    /// The inode with this number. The root is 2.
    ///
    /// # Errors
    /// It must be in use and sound.
    pub fn inode(&self, number: u32) -> Result<Inode> {
        let g = &self.geometry;
        require!(
            self.superblock_site(),
            (1..=g.inodes()).contains(&number),
            "there is no inode {number}"
        );
        let descriptor = self.descriptor(Group((number - 1) / g.inodes_per_group))?;
        let (site, skip) = self.inode_site(&descriptor, number);
        let inode =
            self.decode_inode(number, site, &self.bytes(site, skip, g.inode_size as usize)?)?;
        require!(site, inode.links > 0, "it is deleted, but something refers to it");
        Ok(inode)
    }

    /// The block that holds an inode, and where in it the inode starts.
    pub(super) fn inode_site(&self, descriptor: &Descriptor, number: u32) -> (Site, u64) {
        let g = &self.geometry;
        let (place, per_block) = ((number - 1) % g.inodes_per_group, g.inodes_per_block());
        let block = descriptor.tables[2] + (place / per_block).into();
        (
            Site { structure: "inode", block, inode: Some(number) },
            (place % per_block * g.inode_size).into(),
        )
    }

    pub(super) fn inode_seed(&self, number: u32, raw: &inode::Inode) -> Option<Crc> {
        self.checksums().map(|seed| seed.of_inode(InodeNumber(number), raw.generation.get()))
    }

    pub(super) fn decode_inode(&self, number: u32, site: Site, stored: &[u8]) -> Result<Inode> {
        let whole: inode::Inode = zero_extended(stored);
        let seed = self.inode_seed(number, &whole);
        site.sealed(seed.is_none_or(|seed| inode::is_sealed(seed, stored)))?;
        let used = BASE_SIZE + usize::from(whole.extra_size.get());
        require!(
            site,
            used <= stored.len() && used.is_multiple_of(4),
            "its fields cannot take {used} bytes"
        );
        let raw: inode::Inode = zero_extended(&stored[..used]);
        let mode = raw.mode.get();
        // The list of bad blocks is a file with no mode.
        let file_type = FileType::of_mode(mode).or((number == 1).then_some(FileType::Regular));
        let file_type = file_type
            .ok_or_else(|| site.damage(format_args!("mode {mode:o} has no valid type")))?;
        let long = file_type == FileType::Regular || self.has(Feature::LargeDir);
        let size = join64(raw.size_lo, if long { raw.size_hi.get() } else { 0 });
        require!(
            site,
            size <= self.geometry.block_size.bytes() << 32,
            "no file can have {size} bytes"
        );
        let moment = |base: Le32, extra: Le32| {
            let (seconds, nanoseconds) = time::decode(base.get(), extra.get());
            Timestamp::new(seconds, nanoseconds)
        };
        let (major, minor) = inode::decode_device(zero_extended(&raw.map));
        let xattr_block = join64(
            raw.xattr_block_lo,
            if self.has(Feature::Bit64) { raw.xattr_block_hi.get() } else { 0 },
        );
        Ok(Inode {
            number,
            file_type,
            mode: mode & 0o7777,
            uid: join32(raw.uid_lo, raw.uid_hi),
            gid: join32(raw.gid_lo, raw.gid_hi),
            links: raw.links.get(),
            size,
            atime: moment(raw.atime, raw.atime_extra),
            mtime: moment(raw.mtime, raw.mtime_extra),
            ctime: moment(raw.ctime, raw.ctime_extra),
            crtime: (used > std::mem::offset_of!(inode::Inode, crtime))
                .then(|| moment(raw.crtime, raw.crtime_extra)),
            flags: tree_flags(raw.flags.get()),
            project: raw.project.get(),
            device: matches!(file_type, FileType::Char | FileType::Block)
                .then_some(Device { major, minor }),
            site,
            seed,
            stored: stored.into(),
            map: raw.map,
            xattr_block: (xattr_block != 0).then_some(Block(xattr_block)),
            bits: raw.flags.get(),
        })
    }
}
