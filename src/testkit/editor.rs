//! Finds the structures of a written image by its layout, and changes them.

use super::blocks::Blocks;
use crate::ext::emit::Emitter;
use crate::ext::format::geometry::Place;
use crate::ext::format::group::{self, Descriptor, DescriptorChecksum};
use crate::ext::format::htree::{Counts, NodeKind};
use crate::ext::format::inode::{self, Inode};
use crate::ext::format::superblock::{self, Superblock};
use crate::ext::format::{Block, Crc, Group, InodeNumber, LogicalBlock, dirent, extent, xattr};
use crate::ext::plan::inventory::directory::{Directory, Form};
use crate::ext::plan::inventory::{NamedInode, Role};
use crate::ext::plan::{Filesystem, Layout};
use crate::util::{Escaped, Le32, fit, get, put, zero_extended};
use crate::{Error, Feature, Result, SyntaxProblem, Uuid};
use std::collections::HashSet;
use std::mem::offset_of;
use zerocopy::{FromBytes, IntoBytes};

/// A structure that has a checksum of its own.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Structure {
    Superblock,
    Descriptor(Group),
    BlockBitmap(Group),
    InodeBitmap(Group),
    Inode(InodeNumber),
    ExtentNode(InodeNumber, Block),
    DirectoryBlock(InodeNumber, Block),
    IndexRoot(InodeNumber, Block),
    XattrBlock(Block),
}

/// The position of a directory entry in the image.
pub(crate) struct Record {
    pub directory: InodeNumber,
    pub name: Vec<u8>,
    pub block: Structure,
    pub offset: usize,
    /// The offset of the record before it in the block.
    pub before: Option<usize>,
}

pub(crate) struct Editor<'a> {
    pub fs: &'a Filesystem<'a>,
    pub blocks: Blocks,
    pub uuid: Uuid,
    /// The names that have been deleted from the image since it was planned, each with its
    /// directory.
    pub unlinked: HashSet<(InodeNumber, Vec<u8>)>,
}

impl<'a> Editor<'a> {
    pub(crate) fn new(layout: &'a Layout<'a>) -> Result<Self> {
        let fs = layout
            .filesystem
            .as_ref()
            .ok_or_else(|| Error::syntax("a fixture cannot be a journal device"))?;
        let blocks = Blocks::of(&Emitter::new(layout), layout.block_size)?;
        Ok(Self { fs, blocks, uuid: layout.summary.uuid, unlinked: HashSet::new() })
    }

    pub(crate) fn named(&self, number: InodeNumber) -> &'a NamedInode<'a> {
        match self.fs.inventory.role(number) {
            Role::Node(named) => named,
            other => unreachable!("no name leads to {other:?}"),
        }
    }

    pub(crate) fn directory(&self, number: InodeNumber) -> Result<&'a Directory<'a>> {
        self.named(number)
            .directory()
            .ok_or_else(|| Error::syntax("the path must name a directory"))
    }

    /// The inode that a path leads to. Symlinks are not followed.
    pub(crate) fn lookup(&self, path: &str) -> Result<InodeNumber> {
        let missing = || {
            SyntaxProblem::Path(path.into()).says(format!(
                "the image has no `{}`; add an entry for it",
                Escaped(path.as_bytes())
            ))
        };
        path.split('/').filter(|name| !name.is_empty()).try_fold(InodeNumber::ROOT, |dir, name| {
            let entries = &self.directory(dir).map_err(|_| missing())?.entries;
            entries
                .iter()
                .find(|entry| entry.name() == name.as_bytes())
                .map(|entry| entry.inode)
                .ok_or_else(missing)
        })
    }

    pub(crate) fn physical(&self, number: InodeNumber, logical: LogicalBlock) -> Result<Block> {
        let extents = self.fs.placed(number).extents;
        let extent =
            extents.iter().find(|extent| (extent.logical..extent.logical_end()).contains(&logical));
        let extent = extent.ok_or_else(|| {
            Error::syntax("the entry has no such block; it may be inline, or empty")
        })?;
        Ok(extent.physical + (logical - extent.logical))
    }

    pub(crate) fn first_block(&self, number: InodeNumber) -> Result<Block> {
        self.physical(number, LogicalBlock(0))
    }

    /// The block that holds the leaf of a directory with this index.
    pub(crate) fn leaf(&self, number: InodeNumber, leaf: usize) -> Result<Structure> {
        let root = usize::from(matches!(self.directory(number)?.form, Form::Indexed(_)));
        let block = self.physical(number, LogicalBlock((root + leaf) as u64))?;
        Ok(Structure::DirectoryBlock(number, block))
    }

    /// The directory entry of a path's last name.
    pub(crate) fn record(&mut self, path: &str) -> Result<Record> {
        self.lookup(path)?;
        let path = path.trim_end_matches('/');
        let (parent, name) = path.rsplit_once('/').unwrap_or(("", path));
        let (directory, name) = (self.lookup(parent)?, name.as_bytes());
        let missing =
            || Error::syntax("the path must name an entry that is still there, and not the root");
        let planned = self.directory(directory)?;
        let holds = |&leaf: &usize| planned.leaf(leaf).iter().any(|entry| entry.name() == name);
        let logical = (0..fit(planned.blocks().max(2))).find(holds).ok_or_else(missing)?;
        let block = self.physical(directory, LogicalBlock(logical as u64))?;
        let block = Structure::DirectoryBlock(directory, block);
        let (bytes, mut offset, mut before) = (self.bytes(block), 0, None);
        while let Some(header) = get::<dirent::Header>(bytes, offset) {
            let rest = &bytes[offset + size_of::<dirent::Header>()..];
            if header.inode != 0 && rest.get(..header.name_len.into()) == Some(name) {
                return Ok(Record { directory, name: name.into(), block, offset, before });
            }
            before = Some(offset);
            // Earlier damage may have left a length of zero.
            offset += header.len().max(size_of::<dirent::Header>());
        }
        Err(missing())
    }

    /// The byte offset of a structure in the image, and its length.
    pub(crate) fn locate(&self, structure: Structure) -> (u64, usize) {
        let geometry = &self.fs.geometry;
        let tables = |group: Group| self.fs.groups[group.index()].tables;
        let part = |start: Place, len: u32| {
            (geometry.offset_of(start.block) + u64::from(start.offset), len as usize)
        };
        let whole = |block| (geometry.offset_of(block), geometry.block_size.len());
        match structure {
            Structure::Superblock => (superblock::OFFSET, size_of::<Superblock>()),
            Structure::Descriptor(group) => {
                part(geometry.descriptor_place(group), geometry.descriptor_size)
            }
            Structure::Inode(number) => {
                let (group, slot) = geometry.slot_of(number);
                part(geometry.inode_place(tables(group).inode_table, slot), geometry.inode_size)
            }
            Structure::BlockBitmap(group) => whole(tables(group).block_bitmap),
            Structure::InodeBitmap(group) => whole(tables(group).inode_bitmap),
            Structure::ExtentNode(_, block)
            | Structure::DirectoryBlock(_, block)
            | Structure::IndexRoot(_, block)
            | Structure::XattrBlock(block) => whole(block),
        }
    }

    pub(crate) fn bytes(&mut self, structure: Structure) -> &mut [u8] {
        let (offset, len) = self.locate(structure);
        self.blocks.bytes(offset, len)
    }

    /// An inode as it is stored now.
    pub(crate) fn inode(&self, number: InodeNumber) -> Inode {
        let (offset, len) = self.locate(Structure::Inode(number));
        zero_extended(self.blocks.stored(offset, len))
    }

    /// Changes every copy of the superblock, and repairs its checksum.
    pub(crate) fn change_superblocks(&mut self, change: impl Fn(&mut Superblock)) {
        let geometry = &self.fs.geometry;
        for group in geometry.groups() {
            let Some(block) = geometry.head(group).superblock else { continue };
            let offset = geometry.offset_of(block).max(superblock::OFFSET);
            let stored = self.blocks.bytes(offset, size_of::<Superblock>());
            let copy = Superblock::mut_from_bytes(stored).expect("it has that size");
            change(copy);
            copy.set_checksum();
        }
    }

    /// Changes the fields of a structure, and repairs its checksum. The stored structure may be
    /// shorter than `T`, as a descriptor of 32 bytes is.
    pub(crate) fn change<T: FromBytes + IntoBytes>(
        &mut self,
        structure: Structure,
        change: impl FnOnce(&mut T),
    ) {
        let (stored, mut value) = (self.bytes(structure), T::new_zeroed());
        let len = stored.len().min(size_of::<T>());
        value.as_mut_bytes()[..len].copy_from_slice(&stored[..len]);
        change(&mut value);
        stored[..len].copy_from_slice(&value.as_mut_bytes()[..len]);
        self.repair_checksum(structure);
    }

    /// The seed of metadata checksums, if there are any.
    pub(crate) fn seed(&self) -> Option<Crc> {
        self.fs.settings.has(Feature::MetadataCsum).then(|| Crc::of_filesystem(self.uuid))
    }
}

impl Editor<'_> {
    /// The seed for an inode and its blocks, if there are checksums.
    pub(crate) fn inode_seed(&self, number: InodeNumber) -> Option<Crc> {
        let generation = match self.fs.inventory.role(number) {
            Role::Node(named) => named.generation,
            _ => 0,
        };
        self.seed().map(|seed| seed.of_inode(number, generation))
    }

    /// Whether a structure has a checksum under the image's features.
    pub(crate) fn has_checksum(&self, structure: Structure) -> bool {
        let descriptor = matches!(structure, Structure::Descriptor(_));
        self.seed().is_some() || (descriptor && self.fs.settings.has(Feature::UninitBg))
    }

    pub(crate) fn repair_checksum(&mut self, structure: Structure) {
        let (features, uuid) = (self.fs.settings.features, self.uuid);
        if let Structure::Descriptor(group) = structure {
            DescriptorChecksum::new(features, uuid, Crc::of_filesystem(uuid))
                .set(group, self.bytes(structure));
        } else if let Some(seed) = self.seed() {
            self.repair_crc32c(seed, structure);
        }
    }

    fn repair_crc32c(&mut self, seed: Crc, structure: Structure) {
        let geometry = &self.fs.geometry;
        let own_seed = match structure {
            Structure::Inode(number)
            | Structure::ExtentNode(number, _)
            | Structure::DirectoryBlock(number, _)
            | Structure::IndexRoot(number, _) => self.inode_seed(number).unwrap_or(seed),
            _ => seed,
        };
        let stored = self.bytes(structure);
        match structure {
            Structure::Superblock => {
                // `Superblock::set_checksum` reads the feature flags, which may be the damaged field.
                let checksum = zero_extended::<Superblock>(stored).expected_checksum();
                put(stored, offset_of!(Superblock, checksum), &Le32::new(checksum));
            }
            Structure::Descriptor(_) => unreachable!("a descriptor may have a CRC-16 instead"),
            Structure::BlockBitmap(group) => {
                let halves = group::bitmap_checksum(seed, stored, geometry.clusters_per_group());
                self.change(Structure::Descriptor(group), |descriptor: &mut Descriptor| {
                    [descriptor.block_bitmap_checksum_lo, descriptor.block_bitmap_checksum_hi] =
                        halves;
                });
            }
            Structure::InodeBitmap(group) => {
                let halves = group::bitmap_checksum(seed, stored, geometry.inodes_per_group.into());
                self.change(Structure::Descriptor(group), |descriptor: &mut Descriptor| {
                    [descriptor.inode_bitmap_checksum_lo, descriptor.inode_bitmap_checksum_hi] =
                        halves;
                });
            }
            Structure::Inode(_) => {
                inode::set_checksum(own_seed, stored);
            }
            Structure::ExtentNode(..) => extent::set_checksum(own_seed, stored),
            Structure::DirectoryBlock(..) => dirent::set_checksum(own_seed, stored),
            Structure::IndexRoot(..) => {
                // The count may be the damaged field, so it is limited to what the block can hold.
                let counts: Counts = zero_extended(&stored[NodeKind::Root.offset()..]);
                let count =
                    NodeKind::Root.limit(geometry.block_size, true).min(counts.count.get().into());
                NodeKind::Root.set_checksum(own_seed, stored, count);
            }
            Structure::XattrBlock(block) => {
                xattr::set_checksum(seed, block, stored);
            }
        }
    }
}
