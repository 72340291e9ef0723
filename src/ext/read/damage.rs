//! Broken rules of the format, and where they are broken.

use super::{Error, Result};
use crate::ext::format::Block;
use std::fmt;

/// The kind of structure that is damaged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Structure {
    /// The superblock.
    Superblock,
    /// A backup of the superblock.
    BackupSuperblock,
    /// A group descriptor.
    GroupDescriptor,
    /// A backup of a group descriptor.
    BackupDescriptor,
    /// A group's bitmap of blocks.
    BlockBitmap,
    /// A group's bitmap of inodes.
    InodeBitmap,
    /// An inode, including the extended attributes that are stored inside it.
    Inode,
    /// A node of an extent tree.
    ExtentTree,
    /// The block map of a file that has no extents: `i_block`, or an indirect block.
    BlockMap,
    /// The entries of a directory that lies inside its inode.
    InlineDirectory,
    /// A block of directory entries.
    DirectoryBlock,
    /// The root or an interior node of a directory's htree.
    DirectoryIndex,
    /// A block of extended attributes.
    XattrBlock,
    /// The first block of the journal.
    JournalSuperblock,
    /// A block of the orphan file.
    OrphanBlock,
    /// The block of multiple-mount protection.
    MmpBlock,
    /// A quota file.
    QuotaFile,
    /// The content, Merkle tree or descriptor of a verity file.
    VerityFile,
    /// A block that has more than one owner, or that does not match the hash tree.
    Data,
    /// A block of the journal's log.
    JournalBlock,
    /// A block of a dm-verity hash tree. Its number counts from the top block of the tree.
    HashTree,
}

impl Structure {
    /// Its name in words, such as `extent tree`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Superblock => "superblock",
            Self::BackupSuperblock => "backup superblock",
            Self::GroupDescriptor => "group descriptor",
            Self::BackupDescriptor => "backup descriptor",
            Self::BlockBitmap => "block bitmap",
            Self::InodeBitmap => "inode bitmap",
            Self::Inode => "inode",
            Self::ExtentTree => "extent tree",
            Self::BlockMap => "block map",
            Self::InlineDirectory => "inline directory",
            Self::DirectoryBlock => "directory block",
            Self::DirectoryIndex => "directory index",
            Self::XattrBlock => "xattr block",
            Self::JournalSuperblock => "journal superblock",
            Self::OrphanBlock => "orphan block",
            Self::MmpBlock => "MMP block",
            Self::QuotaFile => "quota file",
            Self::VerityFile => "verity file",
            Self::Data => "data",
            Self::JournalBlock => "journal block",
            Self::HashTree => "hash tree",
        }
    }
}

/// A broken rule of the format, and where it is broken.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Damage {
    /// The kind of structure.
    pub structure: Structure,
    /// The block that holds it.
    pub block: u64,
    /// The inode that it belongs to.
    pub inode: Option<u32>,
    /// What is wrong, for people: names are escaped, and the wording may change.
    pub problem: String,
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.structure, self.inode) {
            (Structure::Inode, Some(inode)) => write!(f, "inode {inode}")?,
            (structure, Some(inode)) => write!(f, "{} of inode {inode}", structure.name())?,
            (structure, None) => f.write_str(structure.name())?,
        }
        write!(f, " at block {}: {}", self.block, self.problem)
    }
}

impl std::error::Error for Damage {}

/// Which structure is being read, and where it is. Any damage that is found is reported against it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Site {
    pub structure: Structure,
    pub block: Block,
    pub inode: Option<u32>,
}

impl Site {
    pub(crate) fn new(structure: Structure, block: Block) -> Self {
        Self { structure, block, inode: None }
    }

    pub(crate) fn of_inode(number: u32, block: Block) -> Self {
        Self { structure: Structure::Inode, block, inode: Some(number) }
    }

    /// An error that reports `problem` at this site.
    pub(crate) fn damage(self, problem: impl fmt::Display) -> Error {
        let Self { structure, block, inode } = self;
        Damage { structure, block: block.0, inode, problem: problem.to_string() }.into()
    }

    /// Reports a wrong checksum unless `right` is true.
    pub(crate) fn require_checksum(self, right: bool) -> Result<()> {
        if right { Ok(()) } else { Err(self.damage("its checksum is wrong")) }
    }
}

/// Returns from the function with damage at a [`Site`] unless a condition holds.
macro_rules! require {
    ($site:expr, $rule:expr, $($problem:tt)+) => {
        let holds: bool = $rule;
        if !holds {
            return Err($site.damage(format_args!($($problem)+)));
        }
    };
}
pub(super) use require;
