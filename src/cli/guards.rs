//! Refuses outputs that would destroy something by a slip on the command line.

use super::failure::{Failure, Result};
use crate::Source;
use crate::output::partitions;
use crate::source::is_archive;
use crate::text::Escaped;
use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// The files that reading a source opens, other than those in a directory of files.
pub fn files_of(source: &Source) -> Vec<PathBuf> {
    match source {
        Source::Directory(_) => Vec::new(),
        Source::Stdin => vec!["/dev/stdin".into()],
        Source::Archive(path) | Source::OciArchive(path, _) | Source::DockerArchive(path, _) => {
            vec![path.clone()]
        }
        Source::Oci(layout, _) => {
            let list = |folder: PathBuf| {
                std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
            };
            let blobs = list(layout.join("blobs")).flat_map(list);
            blobs.chain([layout.join("index.json"), layout.join("oci-layout")]).collect()
        }
    }
}

/// Refuses an output that is one of the inputs, under whatever name.
pub fn keep_inputs(inputs: &[impl AsRef<Path>], outputs: &[impl AsRef<Path>]) -> Result {
    let identity = |path: &Path| {
        let metadata = path.metadata().ok().filter(|metadata| metadata.is_file())?;
        Some((metadata.dev(), metadata.ino()))
    };
    for output in outputs.iter().map(AsRef::as_ref) {
        if let Some(written) = identity(output)
            && inputs.iter().any(|input| identity(input.as_ref()) == Some(written))
        {
            let output = Escaped::path(output);
            return Err(Failure::usage(format!("{output} is an input too; give another output")));
        }
    }
    Ok(())
}

/// Refuses to replace a file that is plainly no earlier image: an archive or a whole disk.
pub fn keep_other_files(output: &Path) -> Result {
    let Some(file) = output.is_file().then(|| File::open(output).ok()).flatten() else {
        return Ok(());
    };
    let mut head = Vec::new();
    let (holds, remedy) = if (&file).take(512).read_to_end(&mut head).is_ok() && is_archive(&head) {
        ("an archive", "name the image after -o")
    } else if !partitions::list(&file).is_empty() {
        ("a partition table", "use --offset to fill a partition")
    } else {
        return Ok(());
    };
    Err(Failure::Failed(format!(
        "{}: it holds {holds}; {remedy}, or use --force to replace it",
        Escaped::path(output)
    )))
}

/// Refuses a place in a disk that runs into a partition without being that partition, as when an
/// offset is given in sectors.
pub fn keep_partitions(disk: &Path, place: Range<u64>) -> Result {
    let all = File::open(disk).map(|file| partitions::list(&file)).unwrap_or_default();
    if all.iter().any(|part| part.start == place.start) {
        return Ok(());
    }
    match all.iter().find(|part| part.start < place.end && place.start < part.end) {
        None => Ok(()),
        Some(part) => Err(Failure::Failed(format!(
            "{}: no partition starts at byte {}, and the image would run into the one at byte {start}; \
             use --offset {start} to fill it, or --force",
            Escaped::path(disk),
            place.start,
            start = part.start,
        ))),
    }
}
