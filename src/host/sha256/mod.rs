//! SHA-256 of several messages at once.
//!
//! Each round of one message waits for the round before, which leaves most of a processor idle.
//! Independent messages fill those gaps, each in a *lane* of its own. For one message, use `sha2`.

#[cfg(target_arch = "x86_64")]
mod x86;

use sha2::block_api::compress256;
use smallvec::SmallVec;
use std::sync::LazyLock;

const BLOCK: usize = 64;
const MOST_LANES: usize = 8;

type Block = [u8; BLOCK];
type State = [u32; 8];
/// The state of a message, and the blocks that come next in it.
type Lane<'a> = (&'a mut State, &'a [Block]);

/// The first 32 bits after the point in this root of each of the first primes, which is how
/// FIPS 180-4 defines the constants.
const fn roots_of_primes<const N: usize>(degree: u32) -> [u32; N] {
    let (mut found, mut count, mut number) = ([0; N], 0, 2u128);
    while count < N {
        let mut divisor = 2;
        while number % divisor != 0 {
            divisor += 1;
        }
        if divisor == number {
            let (mut root, mut bit) = (0u128, 1 << 36);
            while bit > 0 {
                if (root | bit).pow(degree) <= number << (32 * degree) {
                    root |= bit;
                }
                bit >>= 1;
            }
            found[count] = (root & 0xFFFF_FFFF) as u32;
            count += 1;
        }
        number += 1;
    }
    found
}

const INITIAL_STATE: State = roots_of_primes(2);

/// A way to take several messages through the same number of blocks.
#[derive(Clone, Copy)]
struct Engine {
    /// The fewest messages for which it is faster than hashing each by itself.
    least_lanes: usize,
    lanes: usize,
    compress: fn(&mut [Lane<'_>]),
}

impl Engine {
    const PORTABLE: Self = Self { least_lanes: 1, lanes: 1, compress: one_by_one };

    /// Those that this processor has, fastest first.
    fn available() -> impl Iterator<Item = Self> {
        #[cfg(target_arch = "x86_64")]
        let own = x86::engines();
        #[cfg(not(target_arch = "x86_64"))]
        let own = std::iter::empty();
        own.chain([Self::PORTABLE])
    }

    fn update<'a>(self, messages: impl IntoIterator<Item = (&'a mut Sha256, &'a [u8])>) {
        let mut lanes = SmallVec::<[Lane<'_>; MOST_LANES]>::new();
        let mut waiting = messages.into_iter().map(|(hash, bytes)| hash.whole_blocks(bytes));
        loop {
            lanes.extend(waiting.by_ref().take(self.lanes - lanes.len()));
            if lanes.len() < self.least_lanes {
                return one_by_one(&mut lanes);
            }
            let common = lanes.iter().map(|(_, blocks)| blocks.len()).min().unwrap_or(0);
            let heads = lanes.iter_mut().map(|(state, blocks)| {
                (&mut **state, blocks.split_off(..common).expect("no lane is shorter"))
            });
            (self.compress)(&mut SmallVec::<[_; MOST_LANES]>::from_iter(heads));
            lanes.retain(|(_, blocks)| !blocks.is_empty());
        }
    }
}

static FASTEST: LazyLock<Engine> =
    LazyLock::new(|| Engine::available().next().unwrap_or(Engine::PORTABLE));

fn one_by_one(lanes: &mut [Lane<'_>]) {
    lanes.iter_mut().for_each(|(state, blocks)| compress256(state, blocks));
}

/// How many messages this processor hashes best at a time.
pub(crate) fn lanes() -> usize {
    FASTEST.lanes
}

/// Adds bytes to each of any number of messages. It is fastest if they get equally many.
pub(crate) fn update_all<'a>(messages: impl IntoIterator<Item = (&'a mut Sha256, &'a [u8])>) {
    FASTEST.update(messages);
}

/// The hash of one message so far.
#[derive(Clone)]
pub(crate) struct Sha256 {
    state: State,
    len: u64,
    /// It starts with the bytes that follow the last whole block.
    tail: Block,
}

impl Default for Sha256 {
    fn default() -> Self {
        Self { state: INITIAL_STATE, len: 0, tail: [0; BLOCK] }
    }
}

impl Sha256 {
    fn tail_len(&self) -> usize {
        crate::util::fit(self.len % BLOCK as u64)
    }

    /// Takes in the first and the last bytes, and leaves the whole blocks between them to the caller.
    fn whole_blocks<'a>(&'a mut self, bytes: &'a [u8]) -> Lane<'a> {
        let held = self.tail_len();
        let (head, rest) = bytes.split_at(bytes.len().min((BLOCK - held) % BLOCK));
        self.len += bytes.len() as u64;
        self.tail[held..][..head.len()].copy_from_slice(head);
        if held + head.len() == BLOCK {
            compress256(&mut self.state, &[self.tail]);
        }
        let (blocks, tail) = rest.as_chunks();
        self.tail[..tail.len()].copy_from_slice(tail);
        (&mut self.state, blocks)
    }

    pub(crate) fn update(&mut self, bytes: &[u8]) {
        one_by_one(&mut [self.whole_blocks(bytes)]);
    }

    pub(crate) fn finish(mut self) -> [u8; 32] {
        let bits = self.len.wrapping_mul(8).to_be_bytes();
        let len = (self.tail_len() + 1 + bits.len()).next_multiple_of(BLOCK) - self.tail_len();
        let mut padding = [0; 2 * BLOCK];
        padding[0] = 0x80;
        padding[len - bits.len()..len].copy_from_slice(&bits);
        self.update(&padding[..len]);
        zerocopy::transmute!(self.state.map(u32::to_be_bytes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use sha2::Digest;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
        })]

        #[test]
        fn every_engine_agrees_with_sha2(
            messages in prop::collection::vec(
                prop::array::uniform3(prop::collection::vec(any::<u8>(), 0..400)), 0..20),
        ) {
            for engine in Engine::available() {
                let mut hashes = vec![Sha256::default(); messages.len()];
                for part in 0..3 {
                    engine.update(hashes.iter_mut().zip(messages.iter().map(|it| &it[part][..])));
                }
                for (hash, parts) in hashes.into_iter().zip(&messages) {
                    prop_assert_eq!(hash.finish(), sha2::Sha256::digest(parts.concat()).0);
                }
            }
        }
    }
}
