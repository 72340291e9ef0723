//! What the portable tests share with the suite. Nothing here needs Linux or an outside tool.

mod awkward;
mod rng;

pub use awkward::*;
pub use rng::*;

use ext4img::Options;
use sha2::{Digest, Sha256};
use std::path::Path;

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;

/// Options from words such as `profile=ext2 block-size=1k ^dir_index`. A word without `=` is a
/// list of features.
pub fn options(words: &str) -> Options {
    try_options(words).unwrap_or_else(|error| panic!("{words}: {error}"))
}

pub fn try_options(words: &str) -> ext4img::Result<Options> {
    let mut options = Options::default();
    for word in words.split_whitespace() {
        match word.split_once('=').unwrap_or(("features", word)) {
            ("profile", name) => options = Options::profile(name)?,
            (key, value) => options.set(key, value)?,
        }
    }
    Ok(options)
}

pub fn sha256(bytes: &[u8]) -> String {
    Sha256::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn sha256_of(path: &Path) -> String {
    sha256(&std::fs::read(path).unwrap())
}

/// Fails unless `text` holds each of `parts`.
#[track_caller]
pub fn assert_mentions(text: impl ToString, parts: &[&str]) {
    let text = text.to_string();
    for part in parts {
        assert!(text.contains(part), "`{part}` is not in: {text}");
    }
}
