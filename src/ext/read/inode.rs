//! Inodes.

use super::error::{Site, require};
use super::{Error, FileType, Image, Result, Structure, Unsupported};
use crate::ext::format::inode::{self, BASE_SIZE, MAP_SIZE, TYPE_MASK, flag};
use crate::ext::format::{Block, Crc, Group, InodeNumber, LogicalBlock, time};
use crate::ext::inode_kind::tree_flags;
use crate::util::{Le32, join32, join64, zero_extended};
use crate::{Device, Feature, Flags, Timestamp};
use std::sync::OnceLock;

/// A file of any kind, without its names: what `stat` tells.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Inode {
    /// Its number, which hard links share.
    pub number: u32,
    /// The kind of file.
    pub file_type: FileType,
    /// The permission, set-id and sticky bits.
    pub mode: u16,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// The number of hard links.
    pub links: u16,
    /// The length in bytes, holes included.
    pub size: u64,
    /// When it was last read.
    pub atime: Timestamp,
    /// When its content last changed.
    pub mtime: Timestamp,
    /// When the inode last changed.
    pub ctime: Timestamp,
    /// When it was created. A 128-byte inode does not record that.
    pub crtime: Option<Timestamp>,
    /// What `lsattr` would show.
    pub flags: Flags,
    /// The project id.
    pub project: u32,
    /// The major and minor numbers, if it is a device.
    pub device: Option<Device>,
    pub(super) site: Site,
    /// The seed of the checksums of its blocks, with `metadata_csum`.
    pub(super) seed: Option<Crc>,
    /// Its whole slot in the inode table.
    pub(super) stored: Box<[u8]>,
    /// `i_block`.
    pub(super) map: [u8; MAP_SIZE],
    pub(super) xattr_block: Option<Block>,
    /// `i_flags`, including those that [`Flags`] leaves out.
    bits: u32,
}

impl Inode {
    pub(super) fn has(&self, flag: u32) -> bool {
        self.bits & flag != 0
    }

    pub(super) fn raw(&self) -> inode::Inode {
        zero_extended(&self.stored)
    }

    fn unless_deleted(self) -> Result<Self> {
        require!(self.site, self.links > 0, "it is deleted, but something refers to it");
        Ok(self)
    }

    /// An error that reports `problem` in this inode.
    pub(crate) fn damage(&self, problem: &str) -> Error {
        self.site.damage(problem)
    }

    /// The site of a structure in one of this inode's blocks.
    pub(super) fn site_of(&self, structure: Structure, block: Block) -> Site {
        Site { structure, block, inode: Some(self.number) }
    }

    /// Fails unless the inode has this type and is not encrypted.
    pub(super) fn expect(&self, expected: FileType) -> Result<()> {
        if self.file_type != expected {
            return Err(Error::WrongType { inode: self.number, expected, found: self.file_type });
        }
        match self.has(flag::ENCRYPTED) {
            true => Err(Error::Unsupported(Unsupported::Encrypted(self.number))),
            false => Ok(()),
        }
    }
}

impl Image {
    /// The inode with this number. The root is 2.
    ///
    /// # Errors
    /// Fails if there is no such inode, or it is free or damaged.
    pub fn inode(&self, number: u32) -> Result<Inode> {
        self.inode_even_if_deleted(number).and_then(Inode::unless_deleted)
    }

    /// As [`Image::inode`] for each of `numbers`. Neighbours in a table are read together.
    pub(super) fn inodes(&self, numbers: &[u32]) -> impl Iterator<Item = Result<Inode>> {
        /// Passing over fewer bytes than this costs less than another read.
        const GAP: u32 = 4096;
        let (size, per_group) = (self.geometry.inode_size, self.geometry.inodes_per_group);
        let are_near = move |&a: &u32, &b: &u32| {
            0 < a && a < b && b - a <= GAP / size && (a - 1) / per_group == (b - 1) / per_group
        };
        numbers.chunk_by(are_near).flat_map(move |run| {
            let slots = self.slots(run[0], run[run.len() - 1] - run[0] + 1);
            run.iter().map(move |&number| match &slots {
                Ok((_, slots)) => {
                    let stored =
                        &slots[(number - run[0]) as usize * size as usize..][..size as usize];
                    self.decode_inode(number, self.inode_site(number)?.0, stored)?.unless_deleted()
                }
                // Each is read by itself, so that the error is that of the inode at fault.
                Err(_) => self.inode(number),
            })
        })
    }

    /// As [`Image::inode`], for one that a directory names. That cannot be a reserved one, such as
    /// the journal, other than the root.
    pub(crate) fn named_inode(&self, number: u32) -> Result<Inode> {
        let inode = self.inode(number)?;
        self.check_named(&inode).map(|()| inode)
    }

    pub(super) fn check_named(&self, inode: &Inode) -> Result<()> {
        let is_ordinary =
            inode.number >= self.first_ordinary_inode() && !inode.has(flag::XATTR_VALUE);
        let can_be_named = is_ordinary || inode.number == InodeNumber::ROOT.0;
        require!(inode.site, can_be_named, "it is no file, but a directory names it");
        Ok(())
    }

    /// The error for a directory that a walk meets for the second time.
    pub(crate) fn reached_again(&self, number: u32) -> Error {
        let problem = "the directory is reached again, in a loop or by a second name";
        self.inode(number).map_or_else(|error| error, |inode| inode.damage(problem))
    }

    fn inode_table(&self, group: Group) -> Result<Block> {
        let cached = self.inode_tables.get(group.index());
        if let Some(&table) = cached.and_then(OnceLock::get) {
            return Ok(table);
        }
        let table = self.descriptor(group)?.inode_table;
        Ok(cached.map_or(table, |cached| *cached.get_or_init(|| table)))
    }

    /// The block that holds an inode, and the inode's offset in it.
    fn inode_site(&self, number: u32) -> Result<(Site, u32)> {
        let geometry = &self.geometry;
        require!(
            self.superblock_site(),
            (1..=geometry.inodes()).contains(&number),
            "there is no inode {number}"
        );
        let (group, slot) = geometry.slot_of(InodeNumber(number));
        let position = geometry.inode_place(self.inode_table(group)?, slot);
        Ok((Site::of_inode(number, position.block), position.offset))
    }

    /// The site of an inode, and `count` slots of its table from that inode's on.
    fn slots(&self, first: u32, count: u32) -> Result<(Site, Vec<u8>)> {
        let ((site, offset), size) = (self.inode_site(first)?, self.geometry.inode_size as usize);
        Ok((site, self.bytes(site, offset, count as usize * size)?))
    }

    pub(super) fn inode_even_if_deleted(&self, number: u32) -> Result<Inode> {
        let (site, stored) = self.slots(number, 1)?;
        self.decode_inode(number, site, &stored)
    }

    pub(super) fn inode_seed(&self, number: u32, raw: &inode::Inode) -> Option<Crc> {
        self.checksums().map(|seed| seed.of_inode(InodeNumber(number), raw.generation.get()))
    }

    pub(super) fn decode_inode(&self, number: u32, site: Site, stored: &[u8]) -> Result<Inode> {
        let whole: inode::Inode = zero_extended(stored);
        let seed = self.inode_seed(number, &whole);
        site.require_checksum(seed.is_none_or(|seed| inode::checksum_matches(seed, stored)))?;
        let used = BASE_SIZE + usize::from(whole.extra_size.get());
        require!(
            site,
            used <= stored.len() && used.is_multiple_of(4),
            "its fields cannot take {used} bytes"
        );
        let raw: inode::Inode = zero_extended(&stored[..used]);
        let mode = raw.mode.get();
        // The bad blocks inode is read as a regular file, although its mode is zero.
        let modeless = (number == InodeNumber::BAD_BLOCKS.0).then_some(FileType::Regular);
        let file_type = FileType::of_mode(mode)
            .or(modeless)
            .ok_or_else(|| site.damage(format_args!("mode {mode:o} has no valid type")))?;
        let long = file_type == FileType::Regular || self.has(Feature::LargeDir);
        let size = join64(raw.size_lo, if long { raw.size_hi.get() } else { 0 });
        require!(
            site,
            size <= LogicalBlock::END.0 * self.geometry.block_size.bytes(),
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
            mode: mode & !TYPE_MASK,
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
