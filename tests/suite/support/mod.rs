//! What the tests share.

mod awkward;
mod command;
mod lab;
mod rng;
mod saved;

pub use awkward::{acl, awkward, striped};
pub use command::{
    Outcome, add_program, as_ordinary_user, debugfs, ext4img, shell, tree_with_command, write_tar,
};
pub use lab::{Lab, listing};
pub use rng::{Rng, seeds};
pub use saved::assert_saving_does_not_matter;

use ext4img::{Node, Options, Tree};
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

pub fn tree_of<P: AsRef<[u8]>>(entries: impl IntoIterator<Item = (P, Node)>) -> Tree {
    let mut tree = Tree::new();
    entries.into_iter().for_each(|(path, node)| tree.insert(path, node).unwrap());
    tree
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

/// The name and the file of each built-in profile.
pub fn built_in_profiles() -> impl Iterator<Item = (String, std::path::PathBuf)> {
    let directory = concat!(env!("CARGO_MANIFEST_DIR"), "/templates/profiles");
    let files = std::fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    files.map(|file| (file.file_stem().unwrap().to_str().unwrap().into(), file))
}
