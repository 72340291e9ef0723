//! The hash tree of dm-verity, behind the superblock that `veritysetup` gives it.
//!
//! ```text
//! | Superblock | top block | ... | level 1 | level 0: a hash for each block of data |
//! ```
//!
//! Each hash is of the salt and then one block. The hash of the top block is the root hash. The
//! kernel does not read the superblock; it takes the same figures from its table.

use super::verity::level_sizes;
use crate::util::bytes::{Le16, Le32, Le64, assert_layout};
use std::ops::Range;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

pub(crate) const MAGIC: &[u8; 8] = b"verity\0\0";
/// The version of the superblock, and the `hash_type` of everything but Chrome OS.
pub(crate) const VERSION: u32 = 1;
pub(crate) const MAX_SALT: usize = 256;

/// The size of data blocks and hash blocks in the trees that this crate writes.
pub(crate) const BLOCK: u64 = 4096;
/// Their hash function.
pub(crate) const ALGORITHM: &str = "sha256";

/// `verity_sb`, as cryptsetup calls it.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct Superblock {
    /// `signature`: [`MAGIC`].
    pub magic: [u8; 8],
    /// `version`.
    pub version: Le32,
    /// `hash_type`.
    pub hash_type: Le32,
    /// `uuid`.
    pub uuid: [u8; 16],
    /// `algorithm`: the kernel's name for the hash function.
    pub algorithm: [u8; 32],
    /// `data_block_size`.
    pub data_block_size: Le32,
    /// `hash_block_size`.
    pub hash_block_size: Le32,
    /// `data_blocks`.
    pub data_blocks: Le64,
    /// `salt_size`.
    pub salt_size: Le16,
    /// `_pad1`.
    pub padding: [u8; 6],
    /// `salt`.
    pub salt: [u8; MAX_SALT],
    /// `_pad2`.
    pub unused: [u8; 168],
}

assert_layout!(Superblock, 512, data_blocks = 72, salt = 88);

/// The hash blocks of each level, from level 0 up, counted from the top block.
pub(crate) fn levels(data_blocks: u64, hashes_per_block: u64) -> Vec<Range<u64>> {
    let sizes: Vec<_> = level_sizes(data_blocks, hashes_per_block).skip(1).collect();
    let mut end: u64 = sizes.iter().sum();
    let place = |size: &u64| {
        end -= size;
        end..end + size
    };
    sizes.iter().map(place).collect()
}
