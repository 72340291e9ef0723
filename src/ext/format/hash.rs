//! The hashes by which an [htree](super::htree) orders names. The kernel's function is
//! `ext4fs_dirhash`.
//!
//! Each algorithm has a signed and an unsigned variant, because the original code depended on
//! whether C's `char` is signed. `s_flags` says which variant a filesystem uses. The unsigned ones
//! are `DX_HASH_LEGACY_UNSIGNED`, `DX_HASH_HALF_MD4_UNSIGNED` and `DX_HASH_TEA_UNSIGNED`.

use crate::util::fit;

/// The hash function of directory indexes (htrees).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum HashAlgorithm {
    /// The original hash, which takes no seed (`DX_HASH_LEGACY`).
    Legacy = 0,
    /// MD4 cut down to 24 steps on 32 bytes at a time (`DX_HASH_HALF_MD4`).
    HalfMd4 = 1,
    /// Sixteen rounds of the Tiny Encryption Algorithm (`DX_HASH_TEA`).
    Tea = 2,
}

/// MD4's initial state, which also replaces a seed of all zeros.
const INITIAL: [u32; 4] = [0x6745_2301, 0xEFCD_AB89, 0x98BA_DCFE, 0x1032_5476];
/// `EXT4_HTREE_EOF_32BIT`, shifted left by one bit. `readdir` takes this hash for the end of the
/// directory, so no name may have it.
const END_OF_DIRECTORY: u32 = 0xFFFF_FFFE;

/// `dx_hash_info`: all that the hash of a name depends on besides the name.
#[derive(Clone, Copy, Debug)]
pub(crate) struct NameHasher {
    algorithm: HashAlgorithm,
    /// Whether bytes from 0x80 count as negative, as C's `char` does on x86.
    signed: bool,
    seed: [u32; 4],
}

impl NameHasher {
    /// `seed` is `s_hash_seed`.
    pub(crate) fn new(algorithm: HashAlgorithm, signed: bool, seed: [u8; 16]) -> Self {
        let words: [[u8; 4]; 4] = zerocopy::transmute!(seed);
        let seed = if seed == [0; 16] { INITIAL } else { words.map(u32::from_le_bytes) };
        Self { algorithm, signed, seed }
    }

    /// The hash of a name. Its lowest bit is clear, because an htree uses that bit as a flag.
    pub(crate) fn hash(&self, name: &[u8]) -> u32 {
        let hash = match self.algorithm {
            HashAlgorithm::Legacy => self.legacy(name),
            HashAlgorithm::HalfMd4 => self.inputs(name).fold(self.seed, half_md4)[1],
            HashAlgorithm::Tea => self.inputs(name).fold([self.seed[0], self.seed[1]], tea)[0],
        };
        (hash & !1).min(END_OF_DIRECTORY - 2)
    }

    fn widen(&self, byte: u8) -> u32 {
        if self.signed { i32::from(byte.cast_signed()).cast_unsigned() } else { byte.into() }
    }

    fn legacy(&self, name: &[u8]) -> u32 {
        let step = |(last, earlier): (u32, u32), &byte| {
            let next = earlier.wrapping_add(last ^ self.widen(byte).wrapping_mul(7_152_373));
            (if next >> 31 == 1 { next - 0x7FFF_FFFF } else { next }, last)
        };
        name.iter().fold((0x12A3_FE2D, 0x37AB_E8F9), step).0 << 1
    }

    /// Cuts a name into inputs of `N` words. Each word starts as padding, which is the length of
    /// the rest of the name in all four bytes. Up to four bytes of the name are then shifted into
    /// it.
    fn inputs<const N: usize>(&self, name: &[u8]) -> impl Iterator<Item = [u32; N]> {
        (0..name.len()).step_by(4 * N).map(move |start| {
            let rest = &name[start..];
            let len: u32 = fit(rest.len());
            let padding = len | len << 8 | len << 16 | len << 24;
            let mut words = [padding; N];
            for (word, bytes) in words.iter_mut().zip(rest.chunks(4)) {
                *word = bytes.iter().fold(padding, |w, &b| (w << 8).wrapping_add(self.widen(b)));
            }
            words
        })
    }
}

/// One of the three rounds of half MD4.
struct Round {
    mix: fn(u32, u32, u32) -> u32,
    constant: u32,
    words: [usize; 8],
    rotations: [u32; 4],
}

const ROUNDS: [Round; 3] = [
    Round {
        mix: |x, y, z| (x & y) | (!x & z),
        constant: 0,
        words: [0, 1, 2, 3, 4, 5, 6, 7],
        rotations: [3, 7, 11, 19],
    },
    Round {
        mix: |x, y, z| (x & y) | (x & z) | (y & z),
        constant: 0x5A82_7999,
        words: [1, 3, 5, 7, 0, 2, 4, 6],
        rotations: [3, 5, 9, 13],
    },
    Round {
        mix: |x, y, z| x ^ y ^ z,
        constant: 0x6ED9_EBA1,
        words: [3, 7, 2, 6, 1, 5, 0, 4],
        rotations: [3, 9, 11, 15],
    },
];

fn half_md4(state: [u32; 4], input: [u32; 8]) -> [u32; 4] {
    let mut mixed = state;
    for round in &ROUNDS {
        for (step, &word) in round.words.iter().enumerate() {
            let [a, b, c, d] = mixed;
            let sum = a.wrapping_add((round.mix)(b, c, d));
            let sum = sum.wrapping_add(input[word]).wrapping_add(round.constant);
            mixed = [d, sum.rotate_left(round.rotations[step % 4]), b, c];
        }
    }
    std::array::from_fn(|i| state[i].wrapping_add(mixed[i]))
}

fn tea(state: [u32; 2], key: [u32; 4]) -> [u32; 2] {
    let [mut left, mut right] = state;
    for round in 1..=16u32 {
        let sum = round.wrapping_mul(0x9E37_79B9);
        let feistel = |half: u32, k0: u32, k1: u32| {
            (half << 4).wrapping_add(k0) ^ half.wrapping_add(sum) ^ (half >> 5).wrapping_add(k1)
        };
        left = left.wrapping_add(feistel(right, key[0], key[1]));
        right = right.wrapping_add(feistel(left, key[2], key[3]));
    }
    [state[0].wrapping_add(left), state[1].wrapping_add(right)]
}
