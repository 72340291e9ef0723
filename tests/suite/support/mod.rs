//! What the tests share.

mod command;
mod foreign;
mod lab;
mod rebuild;
mod saved;
mod sweep;

pub use crate::common::*;
pub use command::{
    Outcome, add_program, as_ordinary_user, debugfs, ext4img, shell, tree_with_command, write_tar,
};
pub use foreign::Foreign;
pub use lab::{Lab, listing};
pub use rebuild::{
    assert_same_on_itself, base_of, changed_blocks, is_laid_out_anew, locations, write_unsynced,
};
pub use saved::assert_saving_does_not_matter;
pub use sweep::sweep;

use ext4img::{Node, Tree};

pub fn tree_of<P: AsRef<[u8]>>(entries: impl IntoIterator<Item = (P, Node)>) -> Tree {
    let mut tree = Tree::new();
    entries.into_iter().for_each(|(path, node)| tree.insert(path, node).unwrap());
    tree
}

/// The name and the file of each built-in profile.
pub fn built_in_profiles() -> impl Iterator<Item = (String, std::path::PathBuf)> {
    let directory = concat!(env!("CARGO_MANIFEST_DIR"), "/templates/profiles");
    let files = std::fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    files.map(|file| (file.file_stem().unwrap().to_str().unwrap().into(), file))
}
