//! Where everything lies in an existing image. The reader fills this in, and the planner keeps as
//! much of it as it can.
//!
//! It comes from an untrusted image. Every block in it lies inside that filesystem, but two owners
//! may name the same block, and a name may be in the wrong leaf of its directory.

use super::format::features::SHARED_BLOCKS;
use super::format::geometry::Tables;
use super::format::htree::Htree;
use super::format::inode::FileType;
use super::format::quota::{Limits, QuotaKind};
use super::format::superblock::{BootSector, Superblock};
use super::format::{Block, Extent, Geometry, InodeNumber, Word};
use crate::tree::Name;
use sha2::{Digest, Sha256};
use std::collections::{BTreeMap, HashMap};

/// The index of an inode in [`Survey::inodes`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct BaseInodeId(pub u32);

impl BaseInodeId {
    pub(crate) const ROOT: Self = Self(0);

    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }
}

pub(crate) struct Survey {
    /// The length of the image, which may go on after the filesystem. A hash tree is not counted.
    pub size_bytes: u64,
    /// It is absent if it is all zeros.
    pub boot_sector: Option<Box<BootSector>>,
    pub superblock: Box<Superblock>,
    pub geometry: Geometry,
    /// One for each group.
    pub tables: Vec<Tables>,
    /// Whether every inode table is left for the kernel to zero.
    pub lazy_inode_tables: bool,
    pub inodes: Vec<BaseInode>,
    /// The internal journal, and how many of its blocks are for fast commits.
    pub journal: Option<(BaseInodeId, u64)>,
    pub orphan_file: Option<BaseInodeId>,
    pub quota_files: BTreeMap<QuotaKind, (BaseInodeId, Limits)>,
    /// With `ea_inode`, the inodes that hold values, by [`value_key`].
    pub xattr_values: HashMap<[u8; 32], BaseInodeId>,
    /// The doubly indirect block of the resize inode.
    pub resize_block: Option<Block>,
    pub mmp_block: Option<Block>,
}

impl Survey {
    pub(crate) fn inode(&self, id: BaseInodeId) -> &BaseInode {
        &self.inodes[id.index()]
    }

    pub(crate) fn shares_blocks(&self) -> bool {
        self.superblock.other_flags(Word::RoCompat) & SHARED_BLOCKS != 0
    }
}

/// What identifies the value of an extended attribute.
pub(crate) fn value_key(value: &[u8]) -> [u8; 32] {
    Sha256::digest(value).into()
}

/// An inode of the existing image.
#[derive(Debug)]
pub(crate) struct BaseInode {
    pub number: InodeNumber,
    /// `i_generation`, which with the number makes up a file handle.
    pub generation: u32,
    pub file_type: FileType,
    pub len: u64,
    /// The seconds of `i_mtime`.
    pub mtime: i64,
    /// In the order of the file.
    pub extents: Box<[Extent]>,
    /// The blocks of its extent tree, lowest level first, or its indirect blocks by the first
    /// logical block that they map and then by level.
    pub map_blocks: Box<[Block]>,
    pub xattr_block: Option<Block>,
    pub listing: Option<Box<Listing>>,
}

impl BaseInode {
    /// The entries of a directory. Any other inode has none.
    pub(crate) fn names(&self) -> &[Listed] {
        self.listing.as_ref().map_or(&[], |listing| &listing.names)
    }

    /// How many blocks it has, if it has some, and neither holes nor unwritten extents.
    pub(crate) fn solid_blocks(&self) -> Option<u64> {
        let written = self.extents.iter().filter(|extent| !extent.unwritten);
        let blocks = written.map(|extent| u64::from(extent.len)).sum();
        (self.extents.last()?.logical_end().0 == blocks).then_some(blocks)
    }
}

/// The entries of a directory, and how they are spread over its blocks.
#[derive(Debug)]
pub(crate) struct Listing {
    /// In the order in which they are stored.
    pub names: Vec<Listed>,
    /// The length of the directory. It is 0 if the directory is inline, has a hole, or has an htree
    /// that does not lead to each of its blocks exactly once.
    pub blocks: u32,
    pub htree: Option<Htree>,
}

#[derive(Debug)]
pub(crate) struct Listed {
    pub name: Name,
    pub inode: BaseInodeId,
    /// The logical block that holds the entry.
    pub block: u32,
}
