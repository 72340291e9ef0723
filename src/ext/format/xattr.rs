//! Extended attributes (xattrs).
//!
//! An inode keeps attributes in the space after its fields, and in at most one xattr block, which
//! `i_file_acl_lo` points to. Inodes with the same attributes may share that block. In both areas
//! the entries grow from the start and their values grow back from the end:
//!
//! ```text
//! block:     | BlockHeader | Entry, name | Entry, name | 0 | free | value | value |
//!            0             32
//!
//! in inode:  | MAGIC       | Entry, name | Entry, name | 0 | free | value | value |
//!            0             4
//! ```
//!
//! Names and values are each padded to a multiple of 4 bytes. With `ea_inode`, a large value is
//! kept as the content of an inode of its own.

use super::checksum::Crc;
use super::units::Block;
use crate::util::{Le16, Le32, assert_layout, get, put};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// `EXT4_XATTR_MAGIC`. In an inode it is the only field of `ext4_xattr_ibody_header`.
pub(crate) const MAGIC: u32 = 0xEA02_0000;
/// Four zero bytes end the list of entries, which is what `IS_LAST_ENTRY` tests for.
pub(crate) const TERMINATOR_SIZE: usize = 4;
/// `EXT4_XATTR_REFCOUNT_MAX`: the most inodes that the kernel lets share one block.
pub(crate) const MAX_REFERENCES: u32 = 1024;
/// `XATTR_NAME_MAX`: the most bytes that Linux allows in a name, its prefix included.
pub(crate) const MAX_NAME: usize = 255;
/// `XATTR_SIZE_MAX`: the most bytes that Linux allows in a value.
pub(crate) const MAX_VALUE: usize = 65_536;
/// `XATTR_LIST_MAX`: the most bytes that `listxattr` can return for one file.
pub(crate) const MAX_NAME_LIST: usize = 65_536;

/// The prefix of a name, which is stored as a number in `e_name_index`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Namespace {
    /// `EXT4_XATTR_INDEX_USER`.
    User = 1,
    /// `EXT4_XATTR_INDEX_POSIX_ACL_ACCESS`.
    AccessAcl = 2,
    /// `EXT4_XATTR_INDEX_POSIX_ACL_DEFAULT`.
    DefaultAcl = 3,
    /// `EXT4_XATTR_INDEX_TRUSTED`.
    Trusted = 4,
    /// `EXT4_XATTR_INDEX_SECURITY`.
    Security = 6,
    /// `EXT4_XATTR_INDEX_SYSTEM`. The kernel does not list these attributes.
    System = 7,
    /// `EXT4_XATTR_INDEX_HURD`.
    Hurd = 10,
}

/// `EXT4_XATTR_SYSTEM_DATA`: the attribute in [`Namespace::System`] that holds the inline data for
/// which `i_block` has no room.
pub(crate) const INLINE_DATA_NAME: &[u8] = b"data";
/// `EXT4_XATTR_INDEX_ENCRYPTION` and `EXT4_XATTR_NAME_ENCRYPTION_CONTEXT`: the attribute that says
/// how an inode is encrypted.
pub(crate) const ENCRYPTION_CONTEXT: (u8, &[u8]) = (9, b"c");

/// `XATTR_NAME_POSIX_ACL_ACCESS`: the ACL of the file itself.
pub(crate) const ACCESS_ACL_NAME: &[u8] = b"system.posix_acl_access";
/// `XATTR_NAME_POSIX_ACL_DEFAULT`: the ACL that new files in a directory inherit.
pub(crate) const DEFAULT_ACL_NAME: &[u8] = b"system.posix_acl_default";

/// The prefix of each namespace that the kernel lists. For an ACL, the prefix is the whole name.
const PREFIXES: [(Namespace, &[u8]); 6] = [
    (Namespace::User, b"user."),
    (Namespace::AccessAcl, ACCESS_ACL_NAME),
    (Namespace::DefaultAcl, DEFAULT_ACL_NAME),
    (Namespace::Trusted, b"trusted."),
    (Namespace::Security, b"security."),
    (Namespace::Hurd, b"gnu."),
];

/// Whether a stored namespace is that of an ACL.
pub(crate) fn is_acl(namespace: u8) -> bool {
    namespace == Namespace::AccessAcl as u8 || namespace == Namespace::DefaultAcl as u8
}

/// Splits a name that the kernel would show into its namespace and the rest.
pub(crate) fn split_name(name: &[u8]) -> Option<(Namespace, &[u8])> {
    let (namespace, rest) = PREFIXES
        .iter()
        .find_map(|&(namespace, prefix)| Some((namespace, name.strip_prefix(prefix)?)))?;
    let whole = rest.is_empty() == is_acl(namespace as u8);
    (whole && !rest.contains(&0)).then_some((namespace, rest))
}

/// The name that the kernel shows for an entry, if it shows one: the inverse of [`split_name`].
pub(crate) fn join_name(namespace: u8, rest: &[u8]) -> Option<Vec<u8>> {
    let (_, prefix) = PREFIXES.iter().find(|(known, _)| *known as u8 == namespace)?;
    Some([prefix, rest].concat())
}

/// `ext4_xattr_header`: the start of an xattr block.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct BlockHeader {
    /// `h_magic`: [`MAGIC`].
    pub magic: Le32,
    /// `h_refcount`: how many inodes share the block.
    pub references: Le32,
    /// `h_blocks`: always 1.
    pub blocks: Le32,
    /// `h_hash`: see [`block_hash`].
    pub hash: Le32,
    /// `h_checksum`: the CRC-32C of the block's number and its bytes, with `metadata_csum`.
    pub checksum: Le32,
    /// `h_reserved`.
    pub reserved: [u8; 12],
}

/// `ext4_xattr_entry` without `e_name`, which follows it and is the name less its prefix.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct Entry {
    /// `e_name_len`.
    pub name_len: u8,
    /// `e_name_index`: a [`Namespace`].
    pub namespace: u8,
    /// `e_value_offs`: counted from the start of the block, or in an inode from the first entry.
    pub value_offset: Le16,
    /// `e_value_inum`: the inode that holds the value, or zero if the value is at `e_value_offs`.
    pub value_inode: Le32,
    /// `e_value_size`: in bytes, without the padding.
    pub value_len: Le32,
    /// `e_hash`: see [`entry_hash`].
    pub hash: Le32,
}

assert_layout!(BlockHeader, 32, checksum = 0x10);
assert_layout!(Entry, 16);

/// `EXT4_XATTR_LEN`: the bytes that an entry and its name take, with padding.
pub(crate) fn entry_size(name: &[u8]) -> usize {
    (size_of::<Entry>() + name.len()).next_multiple_of(4)
}

/// `EXT4_XATTR_SIZE`: the bytes that a value takes, with padding.
pub(crate) fn value_size(len: usize) -> usize {
    len.next_multiple_of(4)
}

/// The `e_hash` of an entry. For a value in an inode of its own, pass the bytes of its
/// [`value_checksum`] as `value`.
pub(crate) fn entry_hash(name: &[u8], value: &[u8]) -> u32 {
    hash_with(u32::from, name, value)
}

/// [`entry_hash`] as kernels before 6.2 computed it on machines where C's `char` is signed.
pub(crate) fn signed_entry_hash(name: &[u8], value: &[u8]) -> u32 {
    hash_with(|byte| i32::from(byte.cast_signed()).cast_unsigned(), name, value)
}

fn hash_with(widen: fn(u8) -> u32, name: &[u8], value: &[u8]) -> u32 {
    let hash = name.iter().fold(0u32, |hash, &byte| hash.rotate_left(5) ^ widen(byte));
    let words = value.chunks(4).map(|word| u32::from_le_bytes(crate::util::bytes::padded(word)));
    words.fold(hash, |hash, word| hash.rotate_left(16) ^ word)
}

/// The `h_hash` of a block, by which the kernel finds blocks to share. Zero keeps a block unshared.
pub(crate) fn block_hash(entry_hashes: &[u32]) -> u32 {
    if entry_hashes.contains(&0) {
        return 0;
    }
    entry_hashes.iter().fold(0, |hash: u32, entry| hash.rotate_left(16) ^ entry)
}

/// The checksum of a value that has an inode of its own. That inode keeps it in `i_atime`.
pub(crate) fn value_checksum(filesystem_seed: Crc, value: &[u8]) -> u32 {
    filesystem_seed.feed(value).0
}

const CHECKSUM_OFFSET: usize = std::mem::offset_of!(BlockHeader, checksum);

/// Inodes may share an xattr block, so its checksum covers its own number and no inode's.
fn block_checksum(filesystem_seed: Crc, number: Block, block: &[u8]) -> Le32 {
    let seed = filesystem_seed.feed(&number.0.to_le_bytes());
    seed.feed_with_zeros::<Le32>(block, CHECKSUM_OFFSET).0.into()
}

/// Stores the checksum of the xattr block whose block number is `number`.
pub(crate) fn set_checksum(filesystem_seed: Crc, number: Block, block: &mut [u8]) {
    put(block, CHECKSUM_OFFSET, &block_checksum(filesystem_seed, number, block));
}

/// Whether the xattr block whose block number is `number` has the right checksum.
pub(crate) fn checksum_matches(filesystem_seed: Crc, number: Block, block: &[u8]) -> bool {
    get(block, CHECKSUM_OFFSET) == Some(block_checksum(filesystem_seed, number, block))
}
