//! Inodes.

use super::checksum::Crc;
use super::{Le16, Le32, assert_layout, put};
use crate::num::split32;
use std::mem::offset_of;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// The size of the original inode, which every inode starts with.
pub const BASE_SIZE: usize = 128;
/// How much of a larger inode [`Inode`] uses; extended attributes follow.
pub const EXTRA_SIZE: u16 = 32;
/// The bytes that hold a block map, the root of an extent tree, a device, or a little data.
pub const MAP_SIZE: usize = 60;
/// The unit in which an inode counts the space that it is charged.
pub const SECTOR: u64 = 512;
/// The bits of a mode that give the type; the rest are permissions.
pub const TYPE_MASK: u16 = 0o170000;
/// The size from which a file needs `large_file`.
pub const LARGE_FILE: u64 = 1 << 31;
pub const MAX_LINKS: u32 = 65_000;
pub const MAX_DEVICE_MAJOR: u32 = (1 << 12) - 1;
pub const MAX_DEVICE_MINOR: u32 = (1 << 20) - 1;

/// The bits of [`Inode::flags`].
pub mod flag {
    pub const SYNC: u32 = 0x8;
    pub const IMMUTABLE: u32 = 0x10;
    pub const APPEND: u32 = 0x20;
    pub const NO_DUMP: u32 = 0x40;
    pub const NO_ATIME: u32 = 0x80;
    pub const ENCRYPTED: u32 = 0x800;
    pub const INDEX: u32 = 0x1000;
    pub const JOURNAL_DATA: u32 = 0x4000;
    pub const DIR_SYNC: u32 = 0x1_0000;
    pub const TOP_DIR: u32 = 0x2_0000;
    /// The count of sectors is one of blocks.
    pub const HUGE_FILE: u32 = 0x4_0000;
    pub const EXTENTS: u32 = 0x8_0000;
    pub const VERITY: u32 = 0x10_0000;
    pub const XATTR_VALUE: u32 = 0x20_0000;
    pub const DAX: u32 = 0x200_0000;
    pub const INLINE_DATA: u32 = 0x1000_0000;
    pub const PROJECT_INHERIT: u32 = 0x2000_0000;
    pub const CASEFOLD: u32 = 0x4000_0000;
}

/// A kind of file, numbered as in directory entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FileType {
    /// A regular file.
    Regular = 1,
    /// A directory.
    Directory = 2,
    /// A character device.
    Char = 3,
    /// A block device.
    Block = 4,
    /// A named pipe.
    Fifo = 5,
    /// A Unix socket.
    Socket = 6,
    /// A symbolic link.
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

    /// What a message calls it.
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

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Inode {
    pub mode: Le16,
    pub uid_lo: Le16,
    pub size_lo: Le32,
    pub atime: Le32,
    pub ctime: Le32,
    pub mtime: Le32,
    pub dtime: Le32,
    pub gid_lo: Le16,
    pub links: Le16,
    pub sectors_lo: Le32,
    pub flags: Le32,
    pub version_lo: Le32,
    pub map: [u8; MAP_SIZE],
    pub generation: Le32,
    pub xattr_block_lo: Le32,
    pub size_hi: Le32,
    pub fragment: Le32,
    pub sectors_hi: Le16,
    pub xattr_block_hi: Le16,
    pub uid_hi: Le16,
    pub gid_hi: Le16,
    pub checksum_lo: Le16,
    pub reserved: Le16,
    pub extra_size: Le16,
    pub checksum_hi: Le16,
    pub ctime_extra: Le32,
    pub mtime_extra: Le32,
    pub atime_extra: Le32,
    pub crtime: Le32,
    pub crtime_extra: Le32,
    pub version_hi: Le32,
    pub project: Le32,
}

assert_layout!(
    Inode,
    BASE_SIZE + EXTRA_SIZE as usize,
    map = 0x28,
    sectors_hi = 0x74,
    checksum_lo = 0x7C,
    extra_size = BASE_SIZE,
    project = 0x9C,
);

/// Stores the checksum of a whole inode: both halves, unless the inode has only 128 bytes.
pub fn set_checksum(inode_seed: Crc, stored: &mut [u8]) {
    put_checksum(stored, 0);
    let checksum = inode_seed.feed(stored).0;
    put_checksum(stored, checksum);
}

fn put_checksum(stored: &mut [u8], checksum: u32) {
    let (lo, hi) = split32(checksum);
    put(stored, offset_of!(Inode, checksum_lo), &Le16::new(lo));
    if stored.len() > BASE_SIZE {
        put(stored, offset_of!(Inode, checksum_hi), &Le16::new(hi));
    }
}

/// The first two words of a device's map: the 16-bit form where it fits, else the 32-bit one.
pub fn encode_device(major: u32, minor: u32) -> [Le32; 2] {
    let words = if major < 256 && minor < 256 {
        [major << 8 | minor, 0]
    } else {
        [0, (minor & 0xFF) | major << 8 | (minor >> 8) << 20]
    };
    words.map(Le32::new)
}

/// The major and minor numbers that [`encode_device`] stored.
pub fn decode_device(words: [Le32; 2]) -> (u32, u32) {
    match words.map(Le32::get) {
        [0, wide] => (wide >> 8 & 0xFFF, (wide & 0xFF) | (wide >> 20) << 8),
        [narrow, _] => (narrow >> 8 & 0xFF, narrow & 0xFF),
    }
}

/// Whether a stored inode has the right checksum. The high half counts only if it is in use.
pub fn checksum_matches(inode_seed: Crc, stored: &[u8]) -> bool {
    let inode: Inode = super::zero_extended(stored);
    let (mut blank, wide) = (stored.to_vec(), inode.extra_size.get() >= 4);
    put(&mut blank, offset_of!(Inode, checksum_lo), &Le16::ZERO);
    if wide {
        put(&mut blank, offset_of!(Inode, checksum_hi), &Le16::ZERO);
    }
    let (lo, hi) = split32(inode_seed.feed(&*blank).0);
    inode.checksum_lo == lo && (!wide || inode.checksum_hi == hi)
}
