//! The salted hash function of a tree.

use sha1::Sha1;
use sha2::{Digest, Sha224, Sha256, Sha384, Sha512};
use smallvec::SmallVec;
use std::panic::{RefUnwindSafe, UnwindSafe};

pub(crate) type Hash = SmallVec<[u8; 64]>;

type Salted = Box<dyn Fn(&[u8]) -> Hash + Send + Sync + UnwindSafe + RefUnwindSafe>;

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
            "sha256" => Self::of::<Sha256>(before, after),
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
        Self(Box::new(move |block| {
            Hash::from_slice(&start.clone().chain_update(block).chain_update(&after).finalize())
        }))
    }

    pub(crate) fn hash(&self, block: &[u8]) -> Hash {
        self.0(block)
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
