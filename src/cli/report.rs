//! Printing, and what a build says when it is done.

use super::describe;
use super::failure::{Failure, Result};
use crate::util::{Escaped, HumanSize, hex};
use crate::{Artifact, HashTree, Summary, TreePlace, WriteReport};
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

/// What `build` and `edit` say when they are done.
pub(crate) fn built(report: &WriteReport, path: &Path, took: Duration) -> String {
    let artifact = &report.artifact;
    let first_line = |what: &str| first_line(artifact, path, what, took);
    let lines = match (&report.fat, &artifact.table) {
        (Some(fat), _) => {
            let what = format!("FAT{}, {} used", fat.bits, HumanSize(fat.used_bytes));
            let own = artifact.partitions.first().and_then(|it| artifact.partuuid(it));
            let mut lines = vec![first_line(&what), format!("UUID {}", fat.uuid())];
            lines.extend(own.map(|uuid| format!("PARTUUID {uuid}")));
            lines.extend(artifact.dm_verity.iter().flat_map(|tree| hash_lines(tree, "")));
            lines
        }
        (None, Some(table)) if artifact.is_from_manifest => {
            let partitions = count(artifact.partitions.len(), "partition");
            let kind = describe::table_words(table.kind);
            let mut lines = vec![first_line(&format!("{kind} of {partitions}"))];
            for partition in &artifact.partitions {
                let (name, content) = (describe::name(partition), describe::content(partition));
                let size = HumanSize(partition.range.end - partition.range.start);
                let uuid = describe::partuuid_words(artifact, partition);
                lines.push(format!("Partition {name}: {size}, {content}, PARTUUID {uuid}"));
                lines.extend(partition.dm_verity.iter().flat_map(|tree| hash_lines(tree, "  ")));
            }
            lines
        }
        (None, _) => return built_ext(&report.summary, artifact, path, took),
    };
    lines.join("\n")
}

/// As [`built`], for one ext filesystem. It ends with what it takes to boot that.
pub(crate) fn built_ext(
    summary: &Summary,
    artifact: &Artifact,
    path: &Path,
    took: Duration,
) -> String {
    let (used, inodes) = (HumanSize(summary.used_bytes), summary.inodes);
    let what = format!("{used} used, {} of {inodes} inodes used", inodes - summary.free_inodes);
    let mut lines = vec![first_line(artifact, path, &what, took), format!("UUID {}", summary.uuid)];
    let root = artifact.partitions.first();
    lines.extend(root.and_then(|it| Some(format!("root=PARTUUID={}", artifact.partuuid(it)?))));
    lines.extend(artifact.dm_verity.iter().flat_map(|tree| hash_lines(tree, "")));
    lines.join("\n")
}

fn first_line(artifact: &Artifact, path: &Path, what: &str, took: Duration) -> String {
    let (path, size) = (Escaped::path(path), HumanSize(artifact.size_bytes));
    format!("{path}: {size}, {what}, in {:.2} s", took.as_secs_f64())
}

fn hash_lines(tree: &HashTree, indent: &str) -> Vec<String> {
    let Some(root_hash) = &tree.root_hash else { return Vec::new() };
    let mut lines = vec![format!("{indent}Root hash {}", hex(root_hash))];
    if tree.place == TreePlace::Appended {
        lines.push(format!("{indent}Hash offset {}", tree.hash_offset));
    }
    lines
}
