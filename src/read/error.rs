//! Why an image cannot be read.

use crate::format::units::Block;
use crate::text::Escaped;
use std::{fmt, io};

/// The result of reading an image.
pub type Result<T> = std::result::Result<T, Error>;

/// Why an image, or something in it, could not be read. No message names the image's own file.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The system could not read the image.
    #[error("cannot read it: {0}")]
    Io(#[from] io::Error),
    /// There is no superblock.
    #[error("not an ext2, ext3 or ext4 image: {0}")]
    NotExt(&'static str),
    /// It may be sound, but uses what this reader does not know.
    #[error("{0}, which ext4img cannot read")]
    Unsupported(String),
    /// It was not unmounted, so what stands on disk is not yet the filesystem.
    #[error("it needs recovery: {0}; run e2fsck on it, or mount it once")]
    NeedsRecovery(&'static str),
    /// A structure breaks the rules of the format.
    #[error(transparent)]
    Damaged(#[from] Damage),
    /// A path leads nowhere.
    #[error("{}: {problem}", Escaped(path))]
    #[non_exhaustive]
    Path {
        /// The path in the image.
        path: Vec<u8>,
        /// What is wrong with it.
        problem: &'static str,
    },
    /// An inode was asked for what its type does not have.
    #[error("not a {0}")]
    WrongType(&'static str),
    /// The source that the image is compared with could not be read.
    #[error(transparent)]
    Source(Box<crate::Error>),
}

/// A broken rule of the format, and where it is broken.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Damage {
    /// The kind of structure, in words such as `extent tree`.
    pub structure: &'static str,
    /// The block that holds it.
    pub block: u64,
    /// The inode that it belongs to.
    pub inode: Option<u32>,
    /// What is wrong, with names escaped.
    pub problem: String,
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.structure, self.inode) {
            ("inode", Some(inode)) => write!(f, "inode {inode}")?,
            (structure, Some(inode)) => write!(f, "{structure} of inode {inode}")?,
            (structure, None) => f.write_str(structure)?,
        }
        write!(f, " at block {}: {}", self.block, self.problem)
    }
}

impl std::error::Error for Damage {}

/// A structure that is being read, ready to be blamed.
#[derive(Clone, Copy, Debug)]
pub(super) struct Site {
    pub structure: &'static str,
    pub block: Block,
    pub inode: Option<u32>,
}

impl Site {
    pub fn new(structure: &'static str, block: Block) -> Self {
        Self { structure, block, inode: None }
    }

    pub fn damage(self, problem: impl fmt::Display) -> Error {
        let Self { structure, block, inode } = self;
        Damage { structure, block: block.0, inode, problem: problem.to_string() }.into()
    }

    pub fn sealed(self, right: bool) -> Result<()> {
        if right { Ok(()) } else { Err(self.damage("its checksum is wrong")) }
    }
}

/// Returns damage at a [`Site`] unless a rule holds.
macro_rules! require {
    ($site:expr, $rule:expr, $($problem:tt)+) => {
        let holds: bool = $rule;
        if !holds {
            return Err($site.damage(format_args!($($problem)+)));
        }
    };
}
pub(super) use require;
