//! Inodes. An inode holds everything about a file except its names and its data.
//!
//! Inode `n` is in group `(n - 1) / s_inodes_per_group`, in a slot of that group's inode table. A
//! slot has `s_inode_size` bytes, usually 256:
//!
//! ```text
//! | mode, size, times ... | i_block | ... | i_extra_isize ... | extended attributes |
//! 0                       40        100   128                 160                   256
//! |<----------- the ext2 inode ---------->|<- i_extra_isize ->|
//! ```
//!
//! What the 60 bytes of `i_block` hold depends on the file:
//!
//! ```text
//! EXT4_EXTENTS_FL            the root of an extent tree
//! EXT4_INLINE_DATA_FL        the first 60 bytes of the data
//! a symlink under 60 bytes   the target (a fast symlink)
//! a device                   the device number
//! any other                  a block map
//! ```

pub(crate) mod flag;

use super::checksum::Crc;
use crate::util::{Le16, Le32, assert_layout, put, split32};
use std::mem::offset_of;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// `EXT4_GOOD_OLD_INODE_SIZE`: the size of the ext2 inode, which every inode starts with.
pub(crate) const BASE_SIZE: usize = 128;
/// The `i_extra_isize` that covers every field of [`Inode`].
pub(crate) const EXTRA_SIZE: u16 = 32;
/// The size of `i_block`, which is `EXT4_N_BLOCKS` (15) words of 32 bits.
pub(crate) const MAP_SIZE: usize = 60;
/// The unit of `i_blocks_lo`, whatever the sector size of the disk is.
pub(crate) const SECTOR: u64 = 512;
/// The size from which a file needs `EXT4_FEATURE_RO_COMPAT_LARGE_FILE`.
pub(crate) const LARGE_FILE: u64 = 1 << 31;
/// `EXT4_LINK_MAX`: the most hard links that a file may have.
pub(crate) const MAX_LINKS: u32 = 65_000;

/// `ext4_inode`, with the Linux variants of its unions `osd1` and `osd2`. [`time`](super::time)
/// explains how times are stored.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct Inode {
    /// `i_mode`: the file type and the permission bits.
    pub mode: Le16,
    /// `i_uid`.
    pub uid_lo: Le16,
    /// `i_size_lo`: the length in bytes, holes included.
    pub size_lo: Le32,
    /// `i_atime`: when the file was last read. With [`flag::XATTR_VALUE`], the value's checksum.
    pub atime: Le32,
    /// `i_ctime`: when the inode last changed. With [`flag::XATTR_VALUE`], the high half of the
    /// value's reference count.
    pub ctime: Le32,
    /// `i_mtime`: when the content last changed.
    pub mtime: Le32,
    /// `i_dtime`: when the inode was deleted. In the list of orphans, the number of the next inode.
    pub dtime: Le32,
    /// `i_gid`.
    pub gid_lo: Le16,
    /// `i_links_count`. With `dir_nlink`, a directory that has too many links to count has 1.
    pub links: Le16,
    /// `i_blocks_lo`: the space that the file is charged for, in 512-byte sectors. It includes the
    /// blocks of the extent tree or block map, and those of extended attributes.
    pub sectors_lo: Le32,
    /// `i_flags`: the bits in [`flag`].
    pub flags: Le32,
    /// `l_i_version`: a counter of changes, for NFS. With [`flag::XATTR_VALUE`], the low half of
    /// the value's reference count.
    pub version_lo: Le32,
    /// `i_block`: see the table at the top of this module.
    pub map: [u8; MAP_SIZE],
    /// `i_generation`: it lets NFS tell apart files that reuse an inode number. Checksums cover it.
    pub generation: Le32,
    /// `i_file_acl_lo`: the block of extended attributes, or zero. ACLs were its first use.
    pub xattr_block_lo: Le32,
    /// `i_size_high`. For a directory it counts only with `large_dir`.
    pub size_hi: Le32,
    /// `i_obso_faddr`: meant for fragments of blocks, which were never implemented.
    pub fragment: Le32,
    /// `l_i_blocks_high`. It counts only with `huge_file`.
    pub sectors_hi: Le16,
    /// `l_i_file_acl_high`. It counts only with `64bit`.
    pub xattr_block_hi: Le16,
    /// `l_i_uid_high`.
    pub uid_hi: Le16,
    /// `l_i_gid_high`.
    pub gid_hi: Le16,
    /// `l_i_checksum_lo`: with `metadata_csum`, the CRC-32C of the whole slot.
    pub checksum_lo: Le16,
    /// `l_i_reserved`.
    pub reserved: Le16,
    /// `i_extra_isize`: how many bytes of fields follow the first 128, this one included.
    pub extra_size: Le16,
    /// `i_checksum_hi`.
    pub checksum_hi: Le16,
    /// `i_ctime_extra`: the nanoseconds and two more bits of the seconds.
    pub ctime_extra: Le32,
    /// `i_mtime_extra`.
    pub mtime_extra: Le32,
    /// `i_atime_extra`.
    pub atime_extra: Le32,
    /// `i_crtime`: when the file was created.
    pub crtime: Le32,
    /// `i_crtime_extra`.
    pub crtime_extra: Le32,
    /// `i_version_hi`.
    pub version_hi: Le32,
    /// `i_projid`: the project id, for project quota.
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

/// Stores the checksum of a whole inode. It has a high half only if `i_extra_isize` covers that.
pub(crate) fn set_checksum(inode_seed: Crc, stored: &mut [u8]) {
    put_checksum(stored, 0);
    let checksum = inode_seed.feed(stored).0;
    put_checksum(stored, checksum);
}

pub(crate) fn put_checksum(stored: &mut [u8], checksum: u32) {
    let (lo, hi) = split32(checksum);
    put(stored, offset_of!(Inode, checksum_lo), &Le16::new(lo));
    if crate::util::get::<Le16>(stored, BASE_SIZE).is_some_and(|extra| extra.get() >= 4) {
        put(stored, offset_of!(Inode, checksum_hi), &Le16::new(hi));
    }
}

/// Whether a stored inode has the right checksum. The high half counts only if `i_extra_isize`
/// covers `i_checksum_hi`.
pub(crate) fn checksum_matches(inode_seed: Crc, stored: &[u8]) -> bool {
    let inode: Inode = crate::util::bytes::zero_extended(stored);
    let (mut blank, wide) =
        (smallvec::SmallVec::<[u8; 256]>::from_slice(stored), inode.extra_size.get() >= 4);
    put(&mut blank, offset_of!(Inode, checksum_lo), &Le16::ZERO);
    if wide {
        put(&mut blank, offset_of!(Inode, checksum_hi), &Le16::ZERO);
    }
    let (lo, hi) = split32(inode_seed.feed(&*blank).0);
    inode.checksum_lo == lo && (!wide || inode.checksum_hi == hi)
}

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

/// A major device number has the 12 bits that `MINORBITS` leaves.
pub(crate) const MAX_DEVICE_MAJOR: u32 = (1 << 12) - 1;
/// `MINORMASK`: a minor device number has 20 bits.
pub(crate) const MAX_DEVICE_MINOR: u32 = (1 << 20) - 1;

/// The first two words of a device's `i_block`. If both numbers fit in 8 bits, the first word holds
/// them as `old_encode_dev` gives them. Otherwise the second word holds them as `new_encode_dev`
/// does.
pub(crate) fn encode_device(major: u32, minor: u32) -> [Le32; 2] {
    let words = if major < 256 && minor < 256 {
        [major << 8 | minor, 0]
    } else {
        [0, (minor & 0xFF) | major << 8 | (minor >> 8) << 20]
    };
    words.map(Le32::new)
}

/// The major and minor numbers that [`encode_device`] stored.
pub(crate) fn decode_device(words: [Le32; 2]) -> (u32, u32) {
    match words.map(Le32::get) {
        [0, wide] => (wide >> 8 & 0xFFF, (wide & 0xFF) | (wide >> 20) << 8),
        [narrow, _] => (narrow >> 8 & 0xFF, narrow & 0xFF),
    }
}
