//! The figures of an image, for people and as JSON.

use super::failure::{Failure, Result};
use crate::report::json::{Json, object};
use crate::text::{Escaped, HumanSize, hex};
use crate::{Feature, Summary};
use std::fmt::Display;
use std::io::{ErrorKind, Write};
use std::path::Path;
use std::time::Duration;

/// Prints on standard output. A reader that has gone away wanted no more.
pub fn print(text: impl Display) -> Result {
    match writeln!(std::io::stdout(), "{text}") {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(Failure::Failed(format!("standard output: {error}")))
        }
        _ => Ok(()),
    }
}

/// Sets `key` to a name as a terminal would get it, and `key_hex` too if that took escapes.
pub fn set_name(object: &mut Json, key: &str, name: &[u8]) {
    let text = Escaped(name).to_string();
    let exact = text.as_bytes() == name;
    object.set(key.to_owned(), text);
    if !exact {
        object.set(format!("{key}_hex"), hex(name));
    }
}

/// A number with its noun, in the plural unless it is 1.
pub fn count<N: Display + PartialEq + From<u8>>(number: N, noun: &str) -> String {
    let ending = if number == N::from(1) { "" } else { "s" };
    format!("{number} {noun}{ending}")
}

fn feature_names(summary: &Summary) -> Vec<&'static str> {
    summary.features.iter().map(Feature::name).collect()
}

/// The same object for `plan` and `build`.
pub fn json(s: &Summary, label: &str) -> Json {
    object! {
        "size_bytes": s.size_bytes,
        "used_bytes": s.used_bytes,
        "available_bytes": s.available_bytes,
        "block_size": s.block_size,
        "blocks": s.blocks,
        "free_blocks": s.free_blocks,
        "reserved_blocks": s.reserved_blocks,
        "inode_size": s.inode_size,
        "inodes": s.inodes,
        "free_inodes": s.free_inodes,
        "groups": s.groups,
        "blocks_per_group": s.blocks_per_group,
        "inodes_per_group": s.inodes_per_group,
        "reserved_descriptor_blocks": s.reserved_descriptor_blocks,
        "journal_bytes": s.journal_bytes,
        "features": feature_names(s),
        "label": label,
        "uuid": s.uuid.to_string(),
        "hash_seed": s.hash_seed.to_string(),
    }
}

/// What `build` says when it is done.
pub fn built(s: &Summary, path: &Path, took: Duration) -> String {
    format!(
        "{}: {}, {} used, {} of {} inodes used, in {:.2} s\nUUID {}",
        Escaped::path(path),
        HumanSize(s.size_bytes),
        HumanSize(s.used_bytes),
        s.inodes - s.free_inodes,
        s.inodes,
        took.as_secs_f64(),
        s.uuid,
    )
}

/// What `plan` and `inspect` start with.
pub fn planned(s: &Summary) -> String {
    let journal = match s.journal_bytes {
        0 if s.features.has(Feature::HasJournal) => "external".into(),
        0 => "none".into(),
        bytes => HumanSize(bytes).to_string(),
    };
    let block = HumanSize(s.block_size.into());
    let rows = [
        ("Size", format!("{} ({} bytes)", HumanSize(s.size_bytes), s.size_bytes)),
        ("Used", format!("{}, metadata included", HumanSize(s.used_bytes))),
        ("Available", format!("{} to an ordinary user", HumanSize(s.available_bytes))),
        (
            "Blocks",
            format!(
                "{} of {block}, {} free, {} reserved",
                s.blocks, s.free_blocks, s.reserved_blocks
            ),
        ),
        ("Inodes", format!("{} of {} bytes, {} free", s.inodes, s.inode_size, s.free_inodes)),
        (
            "Groups",
            format!(
                "{} of {} blocks and {} inodes",
                s.groups, s.blocks_per_group, s.inodes_per_group
            ),
        ),
        ("Journal", journal),
        ("Features", feature_names(s).join(" ")),
        ("UUID", s.uuid.to_string()),
    ];
    rows.map(|(name, value)| format!("{name:10} {value}")).join("\n")
}
