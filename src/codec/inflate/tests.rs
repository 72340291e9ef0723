//! `flate2` is the judge, of sound streams and of damaged ones.

use super::*;
use flate2::{Compression, Decompress, FlushDecompress, Status};
use proptest::prelude::*;
use proptest::test_runner::{RngAlgorithm, RngSeed, TestRng};
use std::io::Write;

/// Shows no more bytes than are asked for, or than `step`.
struct Trickle<'a> {
    bytes: &'a [u8],
    step: usize,
}

impl Lookahead for Trickle<'_> {
    fn at_least(&mut self, len: usize) -> io::Result<&[u8]> {
        Ok(&self.bytes[..self.bytes.len().min(len.max(self.step))])
    }

    fn advance(&mut self, len: usize) {
        self.bytes = &self.bytes[len..];
    }
}

/// The output, and the bytes that follow the stream or else the kind of error.
fn ours(bytes: &[u8], step: usize) -> (Vec<u8>, Result<usize, io::ErrorKind>) {
    let (mut input, mut output) = (Trickle { bytes, step }, Vec::new());
    let result = inflate(&mut input, |piece| output.write_all(piece));
    (output, result.map(|()| input.bytes.len()).map_err(|error| error.kind()))
}

fn assert_agrees(bytes: &[u8], step: usize) {
    let (mut judge, mut expected) = (Decompress::new(false), Vec::with_capacity(8 << 20));
    let status = judge.decompress_vec(bytes, &mut expected, FlushDecompress::None);
    let left = bytes.len() - usize::try_from(judge.total_in()).unwrap();
    let (output, result) = ours(bytes, step);
    assert_eq!(result.ok(), matches!(status, Ok(Status::StreamEnd)).then_some(left));
    assert!(if result.is_ok() { output == expected } else { expected.starts_with(&output) });
}

/// Noise that favours some bytes by `skew`, which makes codes of every length, and repeats at every
/// distance.
fn sample(seed: u64, len: usize, skew: u32) -> Vec<u8> {
    let mut rng = TestRng::from_seed(RngAlgorithm::ChaCha, &seed.to_le_bytes().repeat(4));
    let mut bytes = vec![0];
    while bytes.len() < len {
        let mut scaled = |bits: u32| (rng.next_u32() % (2 << (rng.next_u32() % bits))) as usize;
        let (distance, count) = (1 + scaled(15) % bytes.len(), scaled(9));
        if scaled(2) == 0 {
            (0..count).for_each(|_| bytes.push(bytes[bytes.len() - distance]));
            continue;
        }
        for word in (0..count / 4).map(|_| rng.next_u32()) {
            let rank = word.trailing_zeros() * (16 >> skew) + (word >> 28 >> skew);
            bytes.push(if skew == 5 { word } else { rank }.to_le_bytes()[0]);
        }
    }
    bytes
}

/// Each part ends a block.
fn deflated(plain: &[u8], level: u32, part: usize) -> Vec<u8> {
    let mut encoder = flate2::write::DeflateEncoder::new(Vec::new(), Compression::new(level));
    plain.chunks(part).for_each(|part| encoder.write_all(part).and(encoder.flush()).unwrap());
    encoder.finish().unwrap()
}

/// A match with the longest codes and the most extra bits leaves few valid bits for the next symbol.
#[test]
fn the_longest_match_is_decoded_from_every_bit_of_a_byte() {
    let mut bits = Vec::new();
    let mut put = |value: u32, len: u32| bits.extend((0..len).map(|bit| value >> bit & 1 == 1));
    // The code of each length is ones and then a zero, and the very last has only ones.
    let code = |len: u32| (1 << (len - 1)) - 1;
    let mut lengths = [0; 285 + 30];
    let symbols =
        (0..13).chain([256, 283, 284]).zip(1..).chain((285..299).chain([313, 314]).zip(1..));
    symbols.for_each(|(symbol, len)| lengths[symbol] = 15.min(len));
    [(1, 1), (2, 2), (28, 5), (29, 5), (15, 4), (0, 9)]
        .into_iter()
        .for_each(|(it, len)| put(it, len));
    (0..16).for_each(|_| put(4, 3));
    lengths.into_iter().for_each(|len: u32| put(len.reverse_bits() >> 28, 4));
    for literals in [WINDOW].into_iter().chain(0..32) {
        (0..literals).for_each(|_| put(code(1), 1));
        for (value, len) in [(!0, 15), (30, 5), (!0, 15), (!0, 13)].repeat(2) {
            put(value, len);
        }
        put(code(11), 11);
    }
    put(code(14), 14);
    let byte = |bits: &[bool]| bits.iter().rev().fold(0, |byte, &bit| byte << 1 | u8::from(bit));
    let bytes = Vec::from_iter(bits.chunks(8).map(byte));
    assert_eq!(ours(&bytes, 1).1, Ok(0));
    (24..64).for_each(|step| assert_agrees(&bytes, step));
}

fn step() -> impl Strategy<Value = usize> {
    prop_oneof![1..100usize, Just(usize::MAX)]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 48, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn a_stream_is_decoded_and_what_follows_is_left(
        seed: u64, len in 0..3 * FULL, skew in 0..6u32, level in 0..10u32, part in 100..FULL,
        step in step(), after in 0..40usize,
    ) {
        let plain = sample(seed, len, skew);
        let (output, left) = ours(&[deflated(&plain, level, part), vec![0xFF; after]].concat(), step);
        prop_assert!(output == plain && left == Ok(after));
    }

    #[test]
    fn every_cut_is_reported_as_one(
        seed: u64, len in 0..1500usize, skew in 0..6u32, level in 0..10u32, step in step(),
    ) {
        let plain = sample(seed, len, skew);
        let whole = deflated(&plain, level, 1000);
        for cut in 0..whole.len() {
            let (output, result) = ours(&whole[..cut], step);
            prop_assert!(plain.starts_with(&output) && result == Err(io::ErrorKind::UnexpectedEof));
        }
    }

    #[test]
    fn a_flipped_bit_has_the_effect_that_it_has_on_flate2(
        seed: u64, len in 0..3000usize, skew in 0..6u32, level in 0..10u32, step in step(),
    ) {
        let mut bytes = deflated(&sample(seed, len, skew), level, 2000);
        for bit in 0..8 * bytes.len().min(80) {
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert_agrees(&bytes, step);
            bytes[bit / 8] ^= 1 << (bit % 8);
        }
    }

    /// The second level of a table is largest when many codes are long.
    #[test]
    fn every_complete_code_fits_its_table_and_is_decoded(splits in prop::collection::vec(0..24usize, 300)) {
        fn check<const FIRST: usize, const ALL: usize>(symbols: usize, splits: &[usize]) {
            let mut lengths = vec![1u8, 1];
            for &split in splits {
                let open = Vec::from_iter((0..lengths.len()).filter(|&at| lengths[at] < 15));
                let at = open[open.len() - 1 - split * split / 64 % open.len()];
                if lengths.len() < symbols {
                    lengths[at] += 1;
                    lengths.insert(at, lengths[at]);
                    lengths.sort_unstable();
                }
            }
            let meanings = Vec::from_iter((0..288).map(|symbol| Entry::number(symbol, 0)));
            let (mut table, mut code) = (Table::<FIRST, ALL>::new(), 0u64);
            assert!(table.fill(&lengths, &meanings));
            for (symbol, &len) in lengths.iter().enumerate() {
                let stream = code.reverse_bits() | u64::MAX << len;
                let entry = table.find(stream);
                assert_eq!((entry.value(stream), entry.0 & 63), (symbol, len.into()));
                code = code.wrapping_add(1 << (64 - len));
            }
        }
        check::<2048, 4096>(286, &splits);
        check::<256, 1024>(30, &splits);
    }
}
