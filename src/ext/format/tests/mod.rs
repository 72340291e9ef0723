//! The format against known answers from e2fsprogs and fsverity-utils, and against simple models.

mod checksums;
mod encodings;
mod layout;
mod samples;

use super::units::BlockSize;
use proptest::test_runner::{Config, RngSeed};

/// The same cases on every run and every host.
fn seeded() -> Config {
    Config {
        cases: 256,
        rng_seed: RngSeed::Fixed(0xEF53),
        failure_persistence: None,
        ..Config::default()
    }
}

fn kibibytes(count: u32) -> BlockSize {
    BlockSize::new(count * 1024).unwrap()
}
