//! Extended attributes: a list of entries that grows up, and values that grow down to meet it.

use super::checksum::Crc;
use super::units::Block;
use super::{Le16, Le32, assert_layout, get, put};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

pub const MAGIC: u32 = 0xEA02_0000;
/// Four zero bytes end the list.
pub const TERMINATOR_SIZE: usize = 4;
/// The kernel shares a block among this many inodes at most.
pub const MAX_REFERENCES: u32 = 1024;
/// Linux's limits, on the whole name, on a value, and on the list of one file's names.
pub const MAX_NAME: usize = 255;
pub const MAX_VALUE: usize = 65_536;
pub const MAX_NAME_LIST: usize = 65_536;

/// The start of a name, which is stored as a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Namespace {
    User = 1,
    AccessAcl = 2,
    DefaultAcl = 3,
    Trusted = 4,
    Security = 6,
    System = 7,
    Hurd = 10,
}

/// The name, in [`Namespace::System`], of the inline data that does not fit the inode's map.
pub const INLINE_DATA_NAME: &[u8] = b"data";

pub const ACCESS_ACL_NAME: &[u8] = b"system.posix_acl_access";
pub const DEFAULT_ACL_NAME: &[u8] = b"system.posix_acl_default";

/// What each namespace that the kernel shows stands for. That of an ACL is the whole name.
const PREFIXES: [(Namespace, &[u8]); 6] = [
    (Namespace::User, b"user."),
    (Namespace::AccessAcl, ACCESS_ACL_NAME),
    (Namespace::DefaultAcl, DEFAULT_ACL_NAME),
    (Namespace::Trusted, b"trusted."),
    (Namespace::Security, b"security."),
    (Namespace::Hurd, b"gnu."),
];

/// Whether a stored namespace is that of an ACL.
pub fn is_acl(namespace: u8) -> bool {
    namespace == Namespace::AccessAcl as u8 || namespace == Namespace::DefaultAcl as u8
}

/// Splits a name that the kernel would show into its namespace and the rest.
pub fn split_name(name: &[u8]) -> Option<(Namespace, &[u8])> {
    let (namespace, rest) = PREFIXES
        .iter()
        .find_map(|&(namespace, prefix)| Some((namespace, name.strip_prefix(prefix)?)))?;
    let whole = rest.is_empty() == is_acl(namespace as u8);
    (whole && !rest.contains(&0)).then_some((namespace, rest))
}

/// The name that the kernel shows for an entry, if it shows one: the inverse of [`split_name`].
pub fn join_name(namespace: u8, rest: &[u8]) -> Option<Vec<u8>> {
    let (_, prefix) = PREFIXES.iter().find(|(known, _)| *known as u8 == namespace)?;
    Some([prefix, rest].concat())
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct BlockHeader {
    pub magic: Le32,
    pub references: Le32,
    pub blocks: Le32,
    pub hash: Le32,
    pub checksum: Le32,
    pub reserved: [u8; 12],
}

/// What stands before the name.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Entry {
    pub name_len: u8,
    pub namespace: u8,
    /// From the start of the block, or in an inode from the first entry.
    pub value_offset: Le16,
    pub value_inode: Le32,
    pub value_len: Le32,
    pub hash: Le32,
}

assert_layout!(BlockHeader, 32, checksum = 0x10);
assert_layout!(Entry, 16);

/// The room that an entry and its name take.
pub fn entry_size(name: &[u8]) -> usize {
    (size_of::<Entry>() + name.len()).next_multiple_of(4)
}

/// The room that a value takes.
pub fn value_size(len: usize) -> usize {
    len.next_multiple_of(4)
}

/// The hash of an entry. For a value in an inode of its own, `value` is that inode's checksum.
pub fn entry_hash(name: &[u8], value: &[u8]) -> u32 {
    hash_with(u32::from, name, value)
}

/// [`entry_hash`] as kernels before 6.2 worked it out where `char` is signed.
pub fn signed_entry_hash(name: &[u8], value: &[u8]) -> u32 {
    hash_with(|byte| i32::from(byte.cast_signed()).cast_unsigned(), name, value)
}

fn hash_with(widen: fn(u8) -> u32, name: &[u8], value: &[u8]) -> u32 {
    let hash = name.iter().fold(0u32, |hash, &byte| hash.rotate_left(5) ^ widen(byte));
    let words = value.chunks(4).map(|word| u32::from_le_bytes(super::padded(word)));
    words.fold(hash, |hash, word| hash.rotate_left(16) ^ word)
}

/// The hash by which the kernel finds blocks to share. Zero keeps a block unshared.
pub fn block_hash(entry_hashes: &[u32]) -> u32 {
    if entry_hashes.contains(&0) {
        return 0;
    }
    entry_hashes.iter().fold(0, |hash: u32, entry| hash.rotate_left(16) ^ entry)
}

/// The checksum of a value that has an inode of its own. That inode keeps it in `i_atime`.
pub fn value_checksum(filesystem_seed: Crc, value: &[u8]) -> u32 {
    filesystem_seed.feed(value).0
}

const CHECKSUM_OFFSET: usize = std::mem::offset_of!(BlockHeader, checksum);

/// Inodes may share an xattr block, so its checksum covers its own number and no inode's.
fn block_checksum(filesystem_seed: Crc, number: Block, block: &[u8]) -> Le32 {
    let seed = filesystem_seed.feed(&number.0.to_le_bytes());
    seed.feed_with_zeros::<Le32>(block, CHECKSUM_OFFSET).0.into()
}

/// Stores the checksum of the xattr block whose block number is `number`.
pub fn set_checksum(filesystem_seed: Crc, number: Block, block: &mut [u8]) {
    put(block, CHECKSUM_OFFSET, &block_checksum(filesystem_seed, number, block));
}

/// Whether the xattr block whose block number is `number` has the right checksum.
pub fn checksum_matches(filesystem_seed: Crc, number: Block, block: &[u8]) -> bool {
    get(block, CHECKSUM_OFFSET) == Some(block_checksum(filesystem_seed, number, block))
}
