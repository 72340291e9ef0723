//! Refuses outputs that would destroy something by a slip on the command line.

use super::content::ContentArgs;
use super::failure::{Failure, Result};
use super::rules::Rules;
use super::stdout::is_stdout;
use crate::Source;
use crate::codec::detect::is_archive;
use crate::disk::Table;
use crate::ext::format::android_sparse;
use crate::host::{FileKind, Status, device, process};
use crate::partition::signatures;
use crate::util::text::Escaped;
use std::fs::File;
use std::io::{IsTerminal, Read};
use std::ops::Range;
use std::path::{Path, PathBuf};

/// Stands for standard input in a list of inputs. No file has an empty path.
const STDIN_PATH: &str = "";

/// The files that reading a source opens. Those inside a directory source are not listed.
pub(crate) fn files_of(source: &Source) -> Vec<PathBuf> {
    match source {
        Source::Directory(_) => Vec::new(),
        Source::Stdin
        | Source::Archive(_)
        | Source::Image(..)
        | Source::OciArchive(..)
        | Source::DockerArchive(..) => {
            vec![if source.is_stdin() { STDIN_PATH.into() } else { source.path().into() }]
        }
        Source::Oci(layout, _) => {
            let list = |directory: PathBuf| {
                std::fs::read_dir(directory)
                    .into_iter()
                    .flatten()
                    .flatten()
                    .map(|entry| entry.path())
            };
            let blobs = list(layout.join("blobs")).flat_map(list);
            blobs.chain([layout.join("index.json"), layout.join("oci-layout")]).collect()
        }
    }
}

/// The files that are read to make a tree.
pub(crate) fn inputs(content: &ContentArgs, sources: &[Source], rules: &Rules) -> Vec<PathBuf> {
    let mut inputs: Vec<_> = sources.iter().flat_map(files_of).collect();
    inputs.extend(content.device_table.iter().chain(&content.file_contexts).cloned());
    inputs.extend(content.add.iter().map(|addition| addition.path.clone()));
    inputs.extend(rules.manifest_inputs());
    inputs
}

/// Refuses a disk on a host that cannot write to one safely.
fn keep_disk(output: &Path) -> Result {
    let kind = match device::is_raw_disk(output) {
        true => Some(FileKind::BlockDevice),
        false => FileKind::of_path(output),
    };
    let usable = kind.map_or(Ok(()), device::check_usable);
    Ok(usable.map_err(|cause| crate::Error::write(output, cause))?)
}

/// Refuses an output that is one of the inputs, under whatever name, or is a disk that this host
/// cannot write to.
pub(crate) fn keep_inputs(inputs: &[impl AsRef<Path>], outputs: &[impl AsRef<Path>]) -> Result {
    let identity = |path: &Path| {
        let status = match path == Path::new(STDIN_PATH) {
            true => Status::of_file(&process::stdin_file().ok()?).ok()?,
            false => Status::of_path(path).ok()?,
        };
        (status.kind == FileKind::Regular).then_some(status.id)
    };
    for output in outputs.iter().map(AsRef::as_ref).filter(|path| !is_stdout(path)) {
        keep_disk(output)?;
        if let Some(written) = identity(output)
            && inputs.iter().any(|input| identity(input.as_ref()) == Some(written))
        {
            let output = Escaped::path(output);
            return Err(Failure::usage(format!("{output} is an input too; give another output")));
        }
    }
    Ok(())
}

/// How a user gets a command to overwrite what a guard protects.
#[derive(Clone, Copy)]
pub(crate) enum Override {
    /// By giving `--force`.
    Force,
    /// By removing the file, for a command that has no `--force`.
    Remove,
}

fn occupied(output: &Path, holds: &str, remedy: &str, how: Override) -> Failure {
    let how = match how {
        Override::Force => "use --force to overwrite it",
        Override::Remove => "remove it first",
    };
    Failure::Failed(format!("{}: it holds {holds}; {remedy}, or {how}", Escaped::path(output)))
}

fn open_regular(path: &Path) -> Option<File> {
    (path.is_file() && !is_stdout(path)).then(|| File::open(path).ok()).flatten()
}

/// Up to `len` bytes from the start of a regular file, as far as they can be read.
fn head_of(path: &Path, len: usize) -> Vec<u8> {
    let mut head = Vec::new();
    open_regular(path).and_then(|file| file.take(len as u64).read_to_end(&mut head).ok());
    head
}

/// Refuses to overwrite an archive, which is more likely meant as a source.
pub(crate) fn keep_archive(output: &Path, how: Override) -> Result {
    if is_archive(&head_of(output, 512)) {
        return Err(occupied(output, "an archive", "give another output", how));
    }
    Ok(())
}

/// Refuses to replace an archive or a partitioned disk image, unless that is an earlier output.
pub(crate) fn keep_other_files(output: &Path, how: Override) -> Result {
    keep_archive(output, how)?;
    let table = open_regular(output).map(|file| Table::read(&file));
    if table.is_some_and(|table| !table.partitions.is_empty() && !table.is_own()) {
        return Err(occupied(
            output,
            "a partition table",
            "use build's --partition or --offset to fill a partition",
            how,
        ));
    }
    Ok(())
}

/// What a file holds at an offset, if it is recognised and is not an ext2, ext3 or ext4 filesystem.
pub(crate) fn other_filesystem(disk: &Path, offset: u64) -> Option<&'static str> {
    signatures::find(&open_regular(disk)?, offset).filter(|&holds| holds != signatures::EXT)
}

/// At a terminal, refuses to write over what [`other_filesystem`] finds. Scripts that reuse a disk
/// image are only warned.
pub(crate) fn keep_other_filesystem(disk: &Path, offset: u64) -> Result {
    let at_a_terminal = std::io::stdin().is_terminal() || std::io::stderr().is_terminal();
    match other_filesystem(disk, offset) {
        Some(holds) if at_a_terminal => {
            let holds = format!("{holds} at byte {offset}");
            Err(occupied(disk, &holds, "check the offset", Override::Force))
        }
        _ => Ok(()),
    }
}

/// Refuses a file whose offsets are not those of the disk in it, so that a write would ruin it.
pub(crate) fn keep_virtual_disk(disk: &Path) -> Result {
    let head = head_of(disk, signatures::HEAD_BYTES);
    let (holds, remedy) = match signatures::refuse_virtual_disk(&head) {
        Err(_) => ("a virtual disk", "make a raw disk of it with `qemu-img convert -O raw`"),
        Ok(()) if android_sparse::recognises(&head) => {
            ("an Android sparse image", "expand it with simg2img")
        }
        Ok(()) => return Ok(()),
    };
    Err(occupied(disk, holds, remedy, Override::Force))
}

/// Refuses a range of a disk that does not start at a partition, and overlaps a partition or the
/// partition table. That happens when an offset is given in sectors instead of bytes.
pub(crate) fn keep_partitions(disk: &Path, range: Range<u64>) -> Result {
    let table = File::open(disk).map(|file| Table::read(&file)).unwrap_or_default();
    let overlaps = |taken: &Range<u64>| taken.start < range.end && range.start < taken.end;
    let victim = if table.partition_at(range.start).is_some() {
        return Ok(());
    } else if table.partitions.iter().any(|part| overlaps(&part.range)) {
        "a partition"
    } else if table.records.iter().any(overlaps) {
        "the partition table"
    } else {
        return Ok(());
    };
    let starts: Vec<_> = table.partitions.iter().map(|part| part.range.start.to_string()).collect();
    let remedy = match &starts[..] {
        [] => "make a partition first".into(),
        starts => format!("use --offset {}", starts.join(" or ")),
    };
    Err(Failure::Failed(format!(
        "{}: no partition starts at byte {}, and the image would run into {victim}; {remedy}, or --force",
        Escaped::path(disk),
        range.start,
    )))
}
