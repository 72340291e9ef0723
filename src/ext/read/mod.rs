//! Reads any ext2, ext3 or ext4 image, without root or a mount.
//!
//! ```
//! use ext4img::read::Image;
//! use ext4img::{Node, Options, Tree};
//!
//! let mut tree = Tree::new();
//! tree.insert("/etc/hostname", Node::file("demo\n"))?;
//! let bytes = ext4img::plan(&tree, &Options::default())?.to_vec()?;
//!
//! let image = Image::from_bytes(bytes)?; // or Image::open("rootfs.ext4")?
//! let file = image.open_file(&image.resolve("/etc/hostname")?)?;
//! assert_eq!(std::io::read_to_string(file)?, "demo\n");
//! assert!(image.check()?.is_empty());
//! assert!(image.compare(&tree, None)?.is_empty());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! An image is untrusted. Each structure is checked as it is read, its checksum included. Threads
//! may share an [`Image`]. [`Image::open_with`] also opens partitions, Android sparse images and
//! compressed images. The journal is replayed only by [`Image::replayed`], in memory.

mod absent;
mod check;
mod compare;
mod deferred;
mod diff;
mod difference;
mod directory;
mod error;
pub(crate) mod expand;
mod file;
mod geometry;
mod hash_tree;
mod inode;
mod locate;
mod map;
mod node;
mod old;
mod replay;
mod storage;
mod superblock;
mod survey;
mod xattr;

pub use super::format::inode::FileType;
pub(crate) use absent::lost_superblock;
pub use check::{Examination, Note};
pub(crate) use compare::{Order, as_read_back, compare_as_fat, compare_trees};
pub(crate) use diff::first_other_byte;
pub(crate) use difference::Differences;
pub use difference::{Cause, Difference, Field};
pub use directory::{DirEntry, Entry};
pub use error::{Damage, Error, NotExt, Recovery, Result, Structure, Unsupported};
pub use file::File;
pub(crate) use hash_tree::Covered;
pub use inode::Inode;
pub use locate::OpenOptions;
pub(crate) use node::{Claim, Converted};
pub use superblock::State;

use super::format::superblock::Superblock;
use super::format::{Block, Crc, Geometry};
use crate::vdisk::Disk;
use crate::{Feature, Features, Location, Partition};
use error::{Site, require};
use std::path::Path;
use std::sync::OnceLock;
use storage::Storage;

/// An open image. It is only ever read.
// The count of an `Arc`, which every file of a tree raises, gets a cache line to itself.
#[repr(align(64))]
pub struct Image {
    storage: Storage,
    superblock: Box<Superblock>,
    geometry: Geometry,
    features: Features,
    seed: Crc,
    /// Where the inode tables of the first groups are, once their descriptors have been read.
    inode_tables: Box<[OnceLock<Block>]>,
    partition: Option<Partition>,
    /// It is empty until the image has been replayed.
    orphans: replay::Orphans,
    /// Whether a file's node has only the holes of its extents, and none where it stores zeros.
    pub(crate) leaves_files_unread: bool,
}

impl Image {
    /// Opens a file or a block device.
    ///
    /// # Errors
    /// Fails if there is no valid superblock, if the filesystem has an unknown incompatible
    /// feature, or if the file ends before a block that is in use. Free blocks that are missing from
    /// its end read as zeros.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::new(Storage::whole(Disk::open(path.as_ref())?))
    }

    /// Opens the filesystem that starts `offset` bytes into a file, as a partition does. What
    /// follows the filesystem is no part of the image.
    ///
    /// # Errors
    /// As for [`Image::open`].
    pub fn open_at(path: impl AsRef<Path>, offset: u64) -> Result<Self> {
        Self::in_disk(Disk::open(path.as_ref())?, &Location::Offset(offset))
    }

    /// Reads an image that is in memory.
    ///
    /// # Errors
    /// As for [`Image::open`].
    pub fn from_bytes(bytes: Vec<u8>) -> Result<Self> {
        Self::new(Storage::whole(Disk::new(bytes)))
    }

    fn has(&self, feature: Feature) -> bool {
        self.features.has(feature)
    }

    fn filesystem_bytes(&self) -> u64 {
        self.geometry.offset_of(Block(self.geometry.blocks))
    }

    /// The seed of metadata checksums, if the filesystem has `metadata_csum`.
    fn checksums(&self) -> Option<Crc> {
        self.has(Feature::MetadataCsum).then_some(self.seed)
    }

    /// Whether a run of blocks lies after the superblock and inside the filesystem.
    fn contains_blocks(&self, start: Block, len: u64) -> bool {
        start > self.superblock_site().block && start.0.saturating_add(len) <= self.geometry.blocks
    }

    /// Reads `len` bytes of a structure that starts `offset` bytes into the block of `site`.
    fn bytes(&self, site: Site, offset: u32, len: usize) -> Result<Vec<u8>> {
        let blocks = self.geometry.block_size.blocks_for(u64::from(offset) + len as u64);
        require!(site, self.contains_blocks(site.block, blocks), "it lies outside the filesystem");
        let mut bytes = vec![0; len];
        self.storage.read(self.geometry.offset_of(site.block) + u64::from(offset), &mut bytes)?;
        Ok(bytes)
    }

    fn block(&self, site: Site) -> Result<Vec<u8>> {
        self.bytes(site, 0, self.geometry.block_size.len())
    }
}

impl std::fmt::Debug for Image {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Image").field("features", &self.features).finish_non_exhaustive()
    }
}
