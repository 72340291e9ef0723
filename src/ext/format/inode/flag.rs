//! The bits of `i_flags`. `lsattr` shows most of them.

/// `EXT4_SYNC_FL`: writes to the file are synchronous.
pub(crate) const SYNC: u32 = 0x8;
/// `EXT4_IMMUTABLE_FL`: the file cannot be changed, renamed or deleted.
pub(crate) const IMMUTABLE: u32 = 0x10;
/// `EXT4_APPEND_FL`: the file can only be appended to.
pub(crate) const APPEND: u32 = 0x20;
/// `EXT4_NODUMP_FL`: the `dump` backup program skips the file.
pub(crate) const NO_DUMP: u32 = 0x40;
/// `EXT4_NOATIME_FL`: reading the file does not update `i_atime`.
pub(crate) const NO_ATIME: u32 = 0x80;
/// `EXT4_ENCRYPT_FL`: the content, or the names in a directory, are encrypted.
pub(crate) const ENCRYPTED: u32 = 0x800;
/// `EXT4_INDEX_FL`: the directory has an htree.
pub(crate) const INDEX: u32 = 0x1000;
/// `EXT4_IMAGIC_FL`: the inode belongs to an AFS server.
pub(crate) const IMAGIC: u32 = 0x2000;
/// `EXT4_JOURNAL_DATA_FL`: the file's data goes through the journal, as metadata does.
pub(crate) const JOURNAL_DATA: u32 = 0x4000;
/// `EXT4_DIRSYNC_FL`: changes to the directory are synchronous.
pub(crate) const DIR_SYNC: u32 = 0x1_0000;
/// `EXT4_TOPDIR_FL`: the subdirectories are unrelated, so the kernel spreads them over the
/// groups.
pub(crate) const TOP_DIR: u32 = 0x2_0000;
/// `EXT4_HUGE_FILE_FL`: `i_blocks` counts filesystem blocks, not 512-byte sectors.
pub(crate) const HUGE_FILE: u32 = 0x4_0000;
/// `EXT4_EXTENTS_FL`: `i_block` holds the root of an extent tree, not a block map.
pub(crate) const EXTENTS: u32 = 0x8_0000;
/// `EXT4_VERITY_FL`: an fs-verity Merkle tree follows the file's data.
pub(crate) const VERITY: u32 = 0x10_0000;
/// `EXT4_EA_INODE_FL`: the inode has no name, and holds the value of an extended attribute.
pub(crate) const XATTR_VALUE: u32 = 0x20_0000;
/// `EXT4_DAX_FL`: on persistent memory, the file is accessed without the page cache.
pub(crate) const DAX: u32 = 0x200_0000;
/// `EXT4_INLINE_DATA_FL`: the data is in `i_block`, and continues in the attribute
/// `system.data`.
pub(crate) const INLINE_DATA: u32 = 0x1000_0000;
/// `EXT4_PROJINHERIT_FL`: new files in the directory get its project id.
pub(crate) const PROJECT_INHERIT: u32 = 0x2000_0000;
/// `EXT4_CASEFOLD_FL`: names in the directory are compared without regard to case.
pub(crate) const CASEFOLD: u32 = 0x4000_0000;

/// The flags of `EXT4_FL_INHERITED` that do nothing, but that a new file or directory takes from its
/// directory all the same: `EXT4_SECRM_FL`, `EXT4_UNRM_FL`, `EXT4_COMPR_FL`, `EXT4_NOCOMPR_FL` and
/// `EXT4_NOTAIL_FL`.
pub(crate) const IDLE_INHERITED: u32 = 0x1 | 0x2 | 0x4 | 0x400 | 0x8000;
