//! The engines of x86-64: two lanes through the SHA unit, or eight in the vectors of AVX2.
#![allow(unsafe_code)]

use super::{Block, Engine, Lane, roots_of_primes};
use std::arch::is_x86_feature_detected as has;
use std::arch::x86_64::*;
use std::array::from_fn;
use zerocopy::transmute;

const ROUND_CONSTANTS: [u32; 64] = roots_of_primes(3);

pub(super) fn engines() -> impl Iterator<Item = Engine> {
    let sha_unit = (has!("sha") && has!("ssse3")).then_some(Engine {
        least_lanes: 2,
        lanes: 2,
        // SAFETY: the processor has the features that the function is compiled for.
        compress: |lanes| unsafe { in_sha_unit(lanes) },
    });
    let vectors = has!("avx2").then_some(Engine {
        least_lanes: 3,
        lanes: 8,
        // SAFETY: as above.
        compress: |lanes| unsafe { in_vectors(lanes) },
    });
    sha_unit.into_iter().chain(vectors)
}

/// Repeats statements for each value, so that every index is known and arrays stay in registers.
macro_rules! unrolled {
    ($name:ident in [$($value:literal)+] $body:block) => { $({ let $name: usize = $value; $body })+ };
}

#[target_feature(enable = "sha,ssse3")]
fn in_sha_unit(lanes: &mut [Lane<'_>]) {
    let [first, second] = lanes else { unreachable!("the engine has two lanes") };
    let constants: [__m128i; 16] = transmute!(ROUND_CONSTANTS);
    let big_endian = _mm_set_epi8(12, 13, 14, 15, 8, 9, 10, 11, 4, 5, 6, 7, 0, 1, 2, 3);
    // The instructions keep the eight words in this order.
    let mut states: [[__m128i; 2]; 2] =
        [*first.0, *second.0].map(|[a, b, c, d, e, f, g, h]| transmute!([f, e, b, a, h, g, d, c]));
    for (one, other) in first.1.iter().zip(second.1) {
        let before = states;
        let mut schedules: [[__m128i; 4]; 2] = [transmute!(*one), transmute!(*other)];
        // Each step is four rounds.
        unrolled!(step in [0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15] {
            unrolled!(lane in [0 1] {
                let (words, [abef, cdgh]) = (&mut schedules[lane], &mut states[lane]);
                let back = |steps: usize| words[(step + 4 - steps) % 4];
                let next = if step < 4 {
                    _mm_shuffle_epi8(back(4), big_endian)
                } else {
                    let older = _mm_sha256msg1_epu32(back(4), back(3));
                    let middle = _mm_alignr_epi8::<4>(back(1), back(2));
                    _mm_sha256msg2_epu32(_mm_add_epi32(older, middle), back(1))
                };
                words[step % 4] = next;
                let input = _mm_add_epi32(next, constants[step]);
                *cdgh = _mm_sha256rnds2_epu32(*cdgh, *abef, input);
                *abef = _mm_sha256rnds2_epu32(*abef, *cdgh, _mm_unpackhi_epi64(input, input));
            });
        });
        unrolled!(lane in [0 1] {
            unrolled!(half in [0 1] {
                states[lane][half] = _mm_add_epi32(states[lane][half], before[lane][half]);
            });
        });
    }
    for ((state, _), packed) in [first, second].into_iter().zip(states) {
        let [f, e, b, a, h, g, d, c]: [u32; 8] = transmute!(packed);
        **state = [a, b, c, d, e, f, g, h];
    }
}

/// The rotations of a word by each of these distances to the right, joined by exclusive or.
macro_rules! rotations {
    ($word:expr, $distance:literal) => {
        _mm256_xor_si256(
            _mm256_srli_epi32::<$distance>($word),
            _mm256_slli_epi32::<{ 32 - $distance }>($word),
        )
    };
    ($word:expr, $first:literal, $($rest:literal),+) => {
        _mm256_xor_si256(rotations!($word, $first), rotations!($word, $($rest),+))
    };
}

/// Each vector holds the same word of every lane. A lane that is not needed repeats the first.
#[target_feature(enable = "avx2")]
fn in_vectors(lanes: &mut [Lane<'_>]) {
    let (add, and, xor) = (_mm256_add_epi32, _mm256_and_si256, _mm256_xor_si256);
    let all: [&Lane<'_>; 8] = from_fn(|lane| lanes.get(lane).unwrap_or(&lanes[0]));
    let mut state: [__m256i; 8] = from_fn(|word| transmute!(all.map(|lane| lane.0[word])));
    for index in 0..all[0].1.len() {
        let mut words = side_by_side(all.map(|lane| &lane.1[index]));
        let [mut a, mut b, mut c, mut d, mut e, mut f, mut g, mut h] = state;
        for (pass, constants) in ROUND_CONSTANTS.as_chunks::<16>().0.iter().enumerate() {
            unrolled!(round in [0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15] {
                if pass > 0 {
                    let back = |rounds: usize| words[(round + 16 - rounds) % 16];
                    let older = xor(rotations!(back(15), 7, 18), _mm256_srli_epi32::<3>(back(15)));
                    let newer = xor(rotations!(back(2), 17, 19), _mm256_srli_epi32::<10>(back(2)));
                    words[round] = add(add(back(16), older), add(back(7), newer));
                }
                let input = add(words[round], _mm256_set1_epi32(constants[round].cast_signed()));
                let choice = xor(g, and(e, xor(f, g)));
                let majority = xor(b, and(xor(a, b), xor(b, c)));
                let sum = add(add(h, input), add(choice, rotations!(e, 6, 11, 25)));
                (h, g, f, e) = (g, f, e, add(d, sum));
                (d, c, b, a) = (c, b, a, add(sum, add(majority, rotations!(a, 2, 13, 22))));
            });
        }
        let after = [a, b, c, d, e, f, g, h];
        state = from_fn(|word| add(state[word], after[word]));
    }
    let state: [[u32; 8]; 8] = transmute!(state);
    for (lane, (own, _)) in lanes.iter_mut().enumerate() {
        **own = state.map(|words| words[lane]);
    }
}

/// The sixteen words of a block, each of them for every lane.
#[target_feature(enable = "avx2")]
fn side_by_side(blocks: [&Block; 8]) -> [__m256i; 16] {
    let mut words = [[0; 8]; 16];
    for (lane, block) in blocks.into_iter().enumerate() {
        for (word, bytes) in words.iter_mut().zip(block.as_chunks().0) {
            word[lane] = u32::from_be_bytes(*bytes);
        }
    }
    transmute!(words)
}
