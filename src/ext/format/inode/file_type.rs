//! File types, as `i_mode` and directory entries store them.

/// `S_IFMT`: the bits of `i_mode` that give the file type. The rest are permissions.
pub(crate) const TYPE_MASK: u16 = 0o170000;

/// A kind of file. Its number is the `file_type` of a directory entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FileType {
    /// A regular file (`EXT4_FT_REG_FILE`).
    Regular = 1,
    /// A directory (`EXT4_FT_DIR`).
    Directory = 2,
    /// A character device (`EXT4_FT_CHRDEV`).
    Char = 3,
    /// A block device (`EXT4_FT_BLKDEV`).
    Block = 4,
    /// A named pipe (`EXT4_FT_FIFO`).
    Fifo = 5,
    /// A Unix socket (`EXT4_FT_SOCK`).
    Socket = 6,
    /// A symbolic link (`EXT4_FT_SYMLINK`).
    Symlink = 7,
}

impl FileType {
    /// `file`, `dir`, `char`, `block`, `fifo`, `socket` or `symlink`, as in a manifest.
    pub fn name(self) -> &'static str {
        match self {
            Self::Regular => "file",
            Self::Directory => "dir",
            Self::Char => "char",
            Self::Block => "block",
            Self::Fifo => "fifo",
            Self::Socket => "socket",
            Self::Symlink => "symlink",
        }
    }

    /// The name of the type in messages.
    pub(crate) fn words(self) -> &'static str {
        match self {
            Self::Regular => "regular file",
            Self::Directory => "directory",
            Self::Char => "character device",
            Self::Block => "block device",
            Self::Fifo => "FIFO",
            Self::Socket => "socket",
            Self::Symlink => "symlink",
        }
    }

    /// The type that an `i_mode` gives, if it is a valid one.
    pub(crate) fn of_mode(mode: u16) -> Option<Self> {
        [
            Self::Regular,
            Self::Directory,
            Self::Char,
            Self::Block,
            Self::Fifo,
            Self::Socket,
            Self::Symlink,
        ]
        .into_iter()
        .find(|kind| kind.mode_bits() == mode & TYPE_MASK)
    }

    /// The type as bits of `i_mode`: `S_IFREG`, `S_IFDIR` and so on.
    pub(crate) fn mode_bits(self) -> u16 {
        match self {
            Self::Fifo => 0o010000,
            Self::Char => 0o020000,
            Self::Directory => 0o040000,
            Self::Block => 0o060000,
            Self::Regular => 0o100000,
            Self::Symlink => 0o120000,
            Self::Socket => 0o140000,
        }
    }
}
