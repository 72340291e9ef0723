//! fs-verity, with which the kernel checks every block of a read-only file against a Merkle tree.
//!
//! The tree is kept in the file's own blocks, past `i_size`. Each of its blocks holds the hashes of
//! blocks in the level below, and the descriptor holds the hash of the root block.
//!
//! ```text
//! | data | hole | root level | ... | lowest level | Descriptor ... descriptor's length |
//! 0      i_size ^ a multiple of 64 KiB            ^ the start of a block
//! ```

use super::units::{BlockSize, LogicalBlock};
use crate::util::{Le32, Le64, assert_layout, fit, padded, put};
use sha2::digest::Output;
use sha2::{Digest, Sha256};
use std::ops::Range;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

/// The tree starts at a multiple of this, as `ext4_verity_metadata_pos` computes it, so that it
/// shares no page with the data on any machine.
const TREE_ALIGNMENT: u64 = 65_536;
/// The only `version` of `fsverity_descriptor`.
pub(crate) const VERSION: u8 = 1;
/// `FS_VERITY_HASH_ALG_SHA256`.
pub(crate) const SHA256: u8 = 1;
/// `FS_VERITY_HASH_ALG_SHA512`.
pub(crate) const SHA512: u8 = 2;
/// `SHA256_DIGEST_SIZE`.
pub(crate) const HASH_SIZE: usize = 32;

/// `fsverity_descriptor`, without the `signature` that may follow it.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct Descriptor {
    /// `version`: [`VERSION`].
    pub version: u8,
    /// `hash_algorithm`: [`SHA256`] or [`SHA512`].
    pub hash_algorithm: u8,
    /// `log_blocksize`: the blocks that are hashed have `1 << n` bytes.
    pub log_block_size: u8,
    /// `salt_size`: how many bytes of `salt` are used.
    pub salt_len: u8,
    /// `sig_size`: the length of the signature, or zero.
    pub signature_len: Le32,
    /// `data_size`: the length of the file's data.
    pub data_len: Le64,
    /// `root_hash`, padded with zeros.
    pub root_hash: [u8; 64],
    /// `salt`: it is hashed before each block.
    pub salt: [u8; 32],
    /// `__reserved`.
    pub reserved: [u8; 144],
}

assert_layout!(Descriptor, 256);

/// The hash of one block of data or of the tree. The salt comes first, padded with zeros to a whole
/// input block of the hash function, which for SHA-256 and SHA-512 is twice the output.
pub(crate) fn salted_hash<H: Digest>(salt: &[u8], block: &[u8]) -> Output<H> {
    let padding = salt.len().next_multiple_of(2 * <H as Digest>::output_size()) - salt.len();
    H::new().chain_update(salt).chain_update(&[0; 128][..padding]).chain_update(block).finalize()
}

/// The hash of one block in the trees that this crate writes: SHA-256 with no salt.
pub(crate) fn hash_block(block: &[u8]) -> [u8; HASH_SIZE] {
    salted_hash::<Sha256>(&[], block).into()
}

/// The byte of a file at which its Merkle tree starts.
pub(crate) fn tree_offset(data_len: u64) -> u64 {
    data_len.next_multiple_of(TREE_ALIGNMENT)
}

/// The dimensions of a file's Merkle tree, for SHA-256 over blocks of the filesystem's size.
#[derive(Clone, Copy, Debug)]
pub(crate) struct MerkleTree {
    pub data_len: u64,
    pub block_size: BlockSize,
}

impl MerkleTree {
    pub(crate) fn hashes_per_block(self) -> u64 {
        (self.block_size.len() / HASH_SIZE) as u64
    }

    /// The number of blocks in each level, from the one that hashes the data up to the root. A file
    /// of one block has no levels, because the hash of that block is the root hash.
    pub(crate) fn levels(self) -> impl Iterator<Item = u64> {
        crate::util::num::level_sizes(
            self.block_size.blocks_for(self.data_len),
            self.hashes_per_block(),
        )
        .skip(1)
    }

    /// The logical blocks that hold the tree and the descriptor.
    pub(crate) fn blocks(self) -> Range<LogicalBlock> {
        let start = tree_offset(self.data_len) / self.block_size.bytes();
        LogicalBlock(start)..LogicalBlock(start + self.levels().sum::<u64>() + 1)
    }

    /// Fills in the last block of the file, which must be zeros.
    pub(crate) fn write_descriptor(self, root_hash: &[u8; HASH_SIZE], block: &mut [u8]) {
        let descriptor = Descriptor {
            version: VERSION,
            hash_algorithm: SHA256,
            log_block_size: fit(self.block_size.bytes().ilog2()),
            data_len: self.data_len.into(),
            root_hash: padded(root_hash),
            ..FromZeros::new_zeroed()
        };
        put(block, 0, &descriptor);
        put(block, block.len() - size_of::<Le32>(), &Le32::new(fit(size_of::<Descriptor>())));
    }
}
