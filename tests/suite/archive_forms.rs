//! The forms in which archives come from other tools and systems.

mod compression;
mod endings;
mod limits;
mod members;
mod reader;

use crate::support::*;
use ext4img::{Source, SourceOptions, Tree};

#[track_caller]
fn read(lab: &Lab, name: &str) -> Tree {
    let sources = [Source::Archive(lab.path(name))];
    Tree::from_sources(&sources, &SourceOptions::default())
        .unwrap_or_else(|error| panic!("{error}"))
}

/// The kind and count of each warning, such as `inode_flags=2`.
fn warnings(tree: &Tree) -> String {
    let each =
        tree.warnings().map(|warning| format!("{}={}", warning.concern.kind(), warning.count));
    each.collect::<Vec<_>>().join(" ")
}

/// Every path but the root.
fn paths(tree: &Tree) -> String {
    let each = tree.entries().skip(1).map(|entry| String::from_utf8(entry.path).unwrap());
    each.collect::<Vec<_>>().join(" ")
}
