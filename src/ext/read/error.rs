//! Why an image cannot be read, and the broken rules of the format with the places where they are
//! broken.

use super::FileType;
use crate::ext::format::features::foreign_name;
use crate::ext::format::{Block, Word};
use crate::util::Escaped;
use std::{fmt, io};

/// The result of reading an image.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an image, or something in it, could not be read. No message names the image's own file.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The system could not read the image.
    #[error("cannot read it: {0}")]
    Io(#[from] io::Error),

    /// There is no superblock.
    #[error("not an ext2, ext3 or ext4 image: {0}")]
    NotExt(#[source] NotExt),

    /// The image may be sound, but it uses something that this reader does not support.
    #[error("{0}, which ext4img cannot read{remedy}", remedy = .0.remedy())]
    Unsupported(#[source] Unsupported),

    /// The filesystem was not unmounted, so it is not consistent until it has been recovered.
    #[error("it needs recovery: {0}; run e2fsck on it, or mount it once")]
    NeedsRecovery(Recovery),

    /// A structure breaks the rules of the format.
    #[error(transparent)]
    Damaged(#[from] Damage),

    /// A name on a path does not exist.
    #[error("{}: no such file or directory", Escaped(path))]
    #[non_exhaustive]
    NotFound {
        /// The path in the image.
        path: Vec<u8>,
    },

    /// A path goes on below something that is not a directory.
    #[error("{}: not a directory", Escaped(path))]
    #[non_exhaustive]
    NotADirectory {
        /// The path in the image.
        path: Vec<u8>,
    },

    /// A path leads through more symlinks than Linux follows.
    #[error("{}: too many levels of symbolic links", Escaped(path))]
    #[non_exhaustive]
    TooManySymlinks {
        /// The path in the image.
        path: Vec<u8>,
    },

    /// An operation does not suit the type of an inode, such as listing a regular file.
    #[error("inode {inode} is a {}, not a {}", found.words(), expected.words())]
    #[non_exhaustive]
    WrongType {
        /// Its number.
        inode: u32,
        /// What it would have to be.
        expected: FileType,
        /// What it is.
        found: FileType,
    },

    /// The source that the image is compared with could not be read.
    #[error(transparent)]
    Source(Box<crate::Error>),

    /// The file around the filesystem cannot be used: it cannot be decompressed or expanded, or the
    /// location means no partition of it.
    #[error(transparent)]
    Disk(Box<crate::Error>),

    /// Something is wrong at a path.
    #[error("{}: {cause}", Escaped(path))]
    #[non_exhaustive]
    At {
        /// The path in the image.
        path: Vec<u8>,
        /// What is wrong there.
        #[source]
        cause: Box<Error>,
    },

    /// A hash tree was to be checked, and none was found.
    #[error("no whole dm-verity hash tree with a superblock was found for it")]
    NoHashTree,
}

impl Error {
    pub(crate) fn of_disk(error: impl Into<crate::Error>) -> Self {
        Self::Disk(error.into().into())
    }

    /// Adds the path that the error is about, unless it names one.
    pub(crate) fn at(self, path: &[u8]) -> Self {
        match self {
            Self::Io(_) | Self::Unsupported(_) | Self::Damaged(_) | Self::WrongType { .. } => {
                Self::At { path: path.into(), cause: self.into() }
            }
            other => other,
        }
    }
}

/// The words for an image that ends too soon, which e2fsck refuses to repair.
pub(super) const CUT_SHORT: &str = "the image is cut short";

impl From<Error> for crate::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Source(error) | Error::Disk(error) => *error,
            Error::At { path, cause } => Self::from(*cause).inside(path),
            Error::Damaged(ref damage) => {
                let advice = match damage.problem.contains(CUT_SHORT) {
                    true => "fetch or make the image again",
                    false if damage.structure.is_of_fat() => "repair a copy with fsck.fat",
                    false => "repair a copy of the image with e2fsck",
                };
                let remedies = vec![crate::Remedy::other(advice)];
                Self::Image { cause: error.into(), remedies }
            }
            error => Self::Image { cause: error.into(), remedies: Vec::new() },
        }
    }
}

/// What was found in the place of the superblock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum NotExt {
    /// The end of the file.
    #[error("it ends before the superblock does, at byte 2048")]
    TooShort,
    /// An Android sparse image, which may hold a filesystem.
    #[error(
        "it is an Android sparse image; open it with Image::open_with, or expand it with simg2img"
    )]
    AndroidSparse,
    /// Anything else. [`Image::open_at`](super::Image::open_at) opens a filesystem further on.
    #[error("{}; a filesystem further on needs its offset", Self::NO_MAGIC)]
    NoMagic,
    /// An archive that does not stand for a disk.
    #[error(
        "it is an archive, and not of one disk image alone; unpack it, or build an image from it"
    )]
    Archive,
    /// The container of Android's dynamic partitions.
    #[error(
        "it is an Android super image, which holds several partitions; take them out with \
         `lpunpack`, after `simg2img` if it is sparse"
    )]
    AndroidSuper,
}

impl NotExt {
    /// The message of `NoMagic` without its remedy, which the command words in its own way.
    pub(crate) const NO_MAGIC: &str = "the superblock at byte 1024 has no magic number";
}

/// What an image uses that this reader does not know.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Unsupported {
    /// A revision of the format after 1.
    #[error("it has revision {0}")]
    Revision(u32),
    /// This bit of `s_feature_incompat`.
    #[error("it has {}", feature(Word::Incompat, *.0))]
    IncompatibleFeature(u32),
    /// This bit of `s_feature_ro_compat`. Files can be read, but the image cannot be checked.
    #[error("it has {}", feature(Word::RoCompat, *.0))]
    ReadOnlyFeature(u32),
    /// The image is an external journal.
    #[error("it is an external journal with no files")]
    JournalDevice,
    /// The inode with this number is encrypted.
    #[error("inode {0} is encrypted")]
    Encrypted(u32),
    /// The journal must be replayed, and is on another device.
    #[error("it needs recovery from an external journal")]
    ExternalJournal,
    /// The journal must be replayed, and ends in a fast commit.
    #[error("its journal holds a pending fast commit")]
    FastCommit,
    /// The journal must be replayed, and has these unknown bits in its `s_feature_incompat`.
    #[error("its journal has the unknown incompatible features {0:#x}")]
    JournalFeature(u32),
    /// The hash tree is of a kind that cannot be checked here.
    #[error("its hash tree is not one of SHA-1 or SHA-2, with a `hash_type` of 0 or 1")]
    HashTree,
    /// This bit of `s_feature_compat`. Files can be read, but the image cannot be checked.
    #[error("it has {}", feature(Word::Compat, *.0))]
    CompatibleFeature(u32),
}

impl Unsupported {
    /// The end of the message, if there is a way past it.
    fn remedy(&self) -> &'static str {
        match self {
            Self::ExternalJournal => "; replay it with `e2fsck -j JOURNAL IMAGE`",
            Self::FastCommit => "; replay it with `e2fsck -E journal_only IMAGE`, or mount it once",
            Self::JournalFeature(_) => "; mount it once on the system that wrote it",
            Self::HashTree => "; check it with `veritysetup verify`",
            _ => "",
        }
    }
}

fn feature(word: Word, bit: u32) -> String {
    match (foreign_name(word, bit), word) {
        (Some(name), _) => format!("feature {name}"),
        (None, Word::Incompat) => format!("the unknown incompatible feature {bit:#x}"),
        (None, Word::RoCompat) => format!("the unknown read-only feature {bit:#x}"),
        (None, Word::Compat) => format!("the unknown compatible feature {bit:#x}"),
    }
}

/// The first thing that recovery must do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Recovery {
    /// Replay the journal.
    Journal,
    /// Free the files that were deleted while open.
    Orphans,
}

impl fmt::Display for Recovery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Journal => "its journal has not been replayed",
            Self::Orphans => "files that were deleted while open have not been freed",
        })
    }
}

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
    /// The boot sector of a FAT volume.
    BootSector,
    /// The `FSInfo` sector of FAT32.
    FsInfo,
    /// The file allocation table.
    Fat,
    /// A directory of a FAT volume.
    FatDirectory,
    /// A GPT or an MBR.
    PartitionTable,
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
            Self::BootSector => "boot sector",
            Self::FsInfo => "FSInfo",
            Self::Fat => "FAT",
            Self::FatDirectory => "FAT directory",
            Self::PartitionTable => "partition table",
        }
    }

    fn is_of_fat(self) -> bool {
        matches!(self, Self::BootSector | Self::FsInfo | Self::Fat | Self::FatDirectory)
    }
}

/// A broken rule of the format, and where it is broken.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Damage {
    /// The kind of structure.
    pub structure: Structure,
    /// The block that holds it. In a FAT volume it is a sector.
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
        match self.structure {
            Structure::PartitionTable | Structure::BootSector => {}
            structure if structure.is_of_fat() => write!(f, " at sector {}", self.block)?,
            _ => write!(f, " at block {}", self.block)?,
        }
        write!(f, ": {}", self.problem)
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
