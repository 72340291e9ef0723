//! Large temporary files.

use super::{paths, space};
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

/// Makes a sparse file that is gone once it is closed, in `preferred` or else in one of the system's
/// directories. Returns the directory too, which after a failure is the first one that was tried.
pub(crate) fn scratch_file(preferred: Option<&Path>) -> (PathBuf, io::Result<File>) {
    let directories = preferred.map(PathBuf::from).into_iter().chain(paths::scratch_directories());
    let mut tries = directories.map(|directory| {
        let file = tempfile::tempfile_in(&directory).inspect(space::allow_holes);
        (directory, file)
    });
    let first = tries.next().expect("every system has a directory for temporary files");
    if first.1.is_ok() { first } else { tries.find(|(_, file)| file.is_ok()).unwrap_or(first) }
}
