//! The figures of an image, for people and as JSON.

use super::failure::{Failure, Result};
use crate::util::{Escaped, HumanSize, Json, object};
use crate::{Artifact, Feature, Summary};
use std::fmt::Display;
use std::io::{ErrorKind, Write};
use std::path::Path;
use std::time::Duration;

/// Prints on standard output. A broken pipe is no error, since the reader wanted no more.
pub(crate) fn print(text: impl Display) -> Result {
    match writeln!(std::io::stdout(), "{text}") {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(Failure::Failed(format!("standard output: {error}")))
        }
        _ => Ok(()),
    }
}

/// A number with its noun, in the plural unless it is 1.
pub(crate) fn count<N: Display + PartialEq + From<u8>>(number: N, noun: &str) -> String {
    let ending = if number == N::from(1) { "" } else { "s" };
    format!("{number} {noun}{ending}")
}

fn feature_names(summary: &Summary) -> Vec<&'static str> {
    summary.features.iter().map(Feature::name).collect()
}

/// The summary as JSON, which is the same for `plan`, `build` and `inspect`.
pub(crate) fn json(summary: &Summary, label: &str) -> Json {
    object! {
        "size_bytes": summary.size_bytes,
        "used_bytes": summary.used_bytes,
        "available_bytes": summary.available_bytes,
        "block_size": summary.block_size,
        "blocks": summary.blocks,
        "free_blocks": summary.free_blocks,
        "reserved_blocks": summary.reserved_blocks,
        "inode_size": summary.inode_size,
        "inodes": summary.inodes,
        "free_inodes": summary.free_inodes,
        "groups": summary.groups,
        "blocks_per_group": summary.blocks_per_group,
        "inodes_per_group": summary.inodes_per_group,
        "reserved_descriptor_blocks": summary.reserved_descriptor_blocks,
        "journal_bytes": summary.journal_bytes,
        "features": feature_names(summary),
        "label": label,
        "uuid": summary.uuid.to_string(),
        "hash_seed": summary.hash_seed.to_string(),
    }
}

/// What `build` says when it is done.
pub(crate) fn built(summary: &Summary, artifact: &Artifact, path: &Path, took: Duration) -> String {
    let figures = format!(
        "{}: {}, {} used, {} of {} inodes used, in {:.2} s\nUUID {}",
        Escaped::path(path),
        HumanSize(artifact.size_bytes),
        HumanSize(summary.used_bytes),
        summary.inodes - summary.free_inodes,
        summary.inodes,
        took.as_secs_f64(),
        summary.uuid,
    );
    Vec::from_iter([figures].into_iter().chain(super::wrapping::lines(artifact))).join("\n")
}

/// What `plan` and `inspect` start with.
pub(crate) fn planned(summary: &Summary) -> String {
    let journal = match summary.journal_bytes {
        0 if summary.features.has(Feature::HasJournal) => "external".into(),
        0 => "none".into(),
        bytes => HumanSize(bytes).to_string(),
    };
    let block = HumanSize(summary.block_size.into());
    let rows = [
        ("Size", format!("{} ({} bytes)", HumanSize(summary.size_bytes), summary.size_bytes)),
        ("Used", format!("{}, metadata included", HumanSize(summary.used_bytes))),
        ("Available", format!("{} to an ordinary user", HumanSize(summary.available_bytes))),
        (
            "Blocks",
            format!(
                "{} of {block}, {} free, {} reserved",
                summary.blocks, summary.free_blocks, summary.reserved_blocks
            ),
        ),
        (
            "Inodes",
            format!(
                "{} of {} bytes, {} free",
                summary.inodes, summary.inode_size, summary.free_inodes
            ),
        ),
        (
            "Groups",
            format!(
                "{} of {} blocks and {} inodes",
                summary.groups, summary.blocks_per_group, summary.inodes_per_group
            ),
        ),
        ("Journal", journal),
        ("Features", feature_names(summary).join(" ")),
        ("UUID", summary.uuid.to_string()),
    ];
    rows.map(|(name, value)| format!("{name:10} {value}")).join("\n")
}
