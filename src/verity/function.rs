//! The salted hash function of a tree.

use crate::host::sha256::{self, Sha256};
use crate::util::is_zero;
use sha1::Sha1;
use sha2::{Digest, Sha224, Sha384, Sha512};
use smallvec::SmallVec;
use std::panic::{RefUnwindSafe, UnwindSafe};

pub(crate) type Hash = SmallVec<[u8; 64]>;

/// Gives the hashes of several blocks, one after the other.
type Salted = Box<dyn Fn(&[&[u8]]) -> Vec<u8> + Send + Sync + UnwindSafe + RefUnwindSafe>;

pub(crate) struct HashFunction(Salted);

impl HashFunction {
    /// The function that the kernel calls `algorithm`, if it is known here.
    pub(crate) fn new(algorithm: &str, hash_type: u32, salt: &[u8]) -> Option<Self> {
        let (before, after) = match hash_type {
            0 => (&[][..], salt),
            1 => (salt, &[][..]),
            _ => return None,
        };
        Some(match algorithm {
            "sha1" => Self::of::<Sha1>(before, after),
            "sha224" => Self::of::<Sha224>(before, after),
            "sha256" => Self::sha256(before, after),
            "sha384" => Self::of::<Sha384>(before, after),
            "sha512" => Self::of::<Sha512>(before, after),
            _ => return None,
        })
    }

    fn of<D>(before: &[u8], after: &[u8]) -> Self
    where
        D: Digest + Clone + Send + Sync + UnwindSafe + RefUnwindSafe + 'static,
    {
        let (start, after) = (D::new_with_prefix(before), after.to_vec());
        let hash =
            move |block: &&[u8]| start.clone().chain_update(block).chain_update(&after).finalize();
        Self(Box::new(move |blocks| blocks.iter().flat_map(&hash).collect()))
    }

    fn sha256(before: &[u8], after: &[u8]) -> Self {
        let (mut start, after) = (Sha256::default(), after.to_vec());
        start.update(before);
        Self(Box::new(move |blocks| {
            let mut all = Vec::new();
            for group in blocks.chunks(sha256::lanes()) {
                let mut hashes = vec![start.clone(); group.len()];
                sha256::update_all(hashes.iter_mut().zip(group.iter().copied()));
                for mut hash in hashes {
                    hash.update(&after);
                    all.extend(hash.finish());
                }
            }
            all
        }))
    }

    pub(crate) fn hash(&self, block: &[u8]) -> Hash {
        Hash::from_slice(&self.0(&[block]))
    }

    /// The hashes of whole blocks of `block_len` bytes, one after the other. Only the first block of
    /// zeros is hashed.
    pub(crate) fn hash_blocks(&self, bytes: &[u8], block_len: usize) -> Vec<u8> {
        let (mut distinct, mut zeros) = (Vec::new(), None);
        let index = |block| {
            let next = distinct.len();
            let index = if is_zero(block) { *zeros.get_or_insert(next) } else { next };
            distinct.extend((index == next).then_some(block));
            index
        };
        let indexes = Vec::from_iter(bytes.chunks(block_len).map(index));
        let hashes = self.0(&distinct);
        let len = hashes.len() / distinct.len().max(1);
        Vec::from_iter(indexes.into_iter().map(|index| &hashes[index * len..][..len])).concat()
    }
}

/// The bytes in a hash of the function with this name, which need not be one that is known here.
pub(super) fn digest_len(algorithm: &str) -> u64 {
    match algorithm {
        "sha1" | "ripemd160" | "rmd160" | "blake2b-160" => 20,
        "sha224" | "sha3-224" => 28,
        "sha384" | "sha3-384" | "blake2b-384" => 48,
        "sha512" | "sha3-512" | "blake2b-512" | "whirlpool" | "stribog512" => 64,
        _ => 32,
    }
}
