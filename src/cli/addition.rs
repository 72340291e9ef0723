//! The value of `--add`.

use crate::host::{bytes_of, path_of, paths};
use std::ffi::OsString;
use std::path::PathBuf;

/// A file or directory of the host, and where it goes in the image.
#[derive(Clone)]
pub(crate) struct Addition {
    pub path: PathBuf,
    pub destination: Vec<u8>,
}

impl Addition {
    /// Reads `PATH[:DEST]`. Either part may hold colons, so `PATH` is the longest choice that exists.
    /// If none does, it ends at the first colon that is not a drive's, and reading it will fail.
    pub(crate) fn parse(argument: OsString) -> Result<Self, &'static str> {
        let bytes = bytes_of(&argument);
        let host_path = |end: usize| path_of(&bytes[..end]);
        let ends: Vec<_> =
            (0..=bytes.len()).filter(|&at| matches!(bytes.get(at), None | Some(b':'))).collect();
        let existing = ends.iter().rfind(|&&end| host_path(end).symlink_metadata().is_ok());
        let first = ends.iter().find(|&&end| end >= paths::drive_len(bytes));
        let end = *existing.or(first).unwrap_or(&bytes.len());
        let destination = bytes.get(end + 1..).unwrap_or(b"/");
        if end == 0 || destination.is_empty() {
            return Err(
                "give a file or directory, and after a colon its place in the image if that is not /",
            );
        }
        Ok(Self { path: host_path(end).into(), destination: destination.into() })
    }
}
