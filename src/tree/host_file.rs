//! References to files of the host. They hold no descriptor, and their paths may be of any length.

use super::host_directory::{HostDir, failure};
use crate::host::{Directory, FileKind, Status};
use crate::{Error, Result};
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// A regular file, and how it looked when it was found. Its owner keeps the length that it had.
#[derive(Clone, Debug)]
pub(crate) struct HostFile {
    dir: Arc<HostDir>,
    /// Where its name starts among those of `dir`.
    name: u32,
    /// The low 64 bits of its modification time in nanoseconds.
    mtime: u64,
    /// It was found by a walk, which can exclude it, and was not asked for by name.
    walked: bool,
}

fn mtime_of(status: &Status) -> u64 {
    let (seconds, nanoseconds) = status.modified;
    seconds.cast_unsigned().wrapping_mul(1_000_000_000).wrapping_add(nanoseconds.into())
}

impl HostFile {
    pub(crate) fn walked(dir: Arc<HostDir>, name: u32, status: &Status) -> Self {
        Self { dir, name, mtime: mtime_of(status), walked: true }
    }

    pub(crate) fn by_itself(directory: &Path, name: &[u8], status: &Status) -> Self {
        let dir = HostDir::root(directory);
        dir.set_names([name, b"\0"].concat());
        Self { dir, name: 0, mtime: mtime_of(status), walked: false }
    }

    fn name(&self) -> &[u8] {
        self.dir.name_at(self.name)
    }

    fn path(&self) -> PathBuf {
        self.dir.path_of(self.name())
    }

    fn failure(&self, cause: io::Error) -> Error {
        failure(self.path(), cause, self.walked)
    }

    fn unchanged(&self, len: u64, status: io::Result<Status>) -> Result<()> {
        let status = status.map_err(|cause| self.failure(cause))?;
        if (status.kind, status.len, mtime_of(&status)) == (FileKind::Regular, len, self.mtime) {
            Ok(())
        } else {
            Err(Error::Changed { path: self.path(), in_directory: self.walked })
        }
    }

    /// Fails if the file has changed, or no longer has `len` bytes.
    pub(crate) fn check(&self, reader: &mut Reader, len: u64) -> Result<()> {
        self.unchanged(len, reader.enter(&self.dir)?.status_of(self.name()))
    }

    /// Runs `read` on the open file, and fails if the file had changed by the time it was done.
    pub(crate) fn with_open<T>(
        &self,
        reader: &mut Reader,
        len: u64,
        read: impl FnOnce(&File) -> io::Result<T>,
    ) -> Result<T> {
        let file = reader.open(self)?;
        let result = read(&file);
        self.unchanged(len, Status::of_file(&file))?;
        result.map_err(|cause| Error::read(self.path(), cause))
    }
}

/// What one thread keeps while it reads files of the host. It holds the last directory open, since
/// the next file is usually in the same one.
pub(crate) struct Reader {
    last: Option<(Arc<HostDir>, Directory)>,
    /// Whether it still asks the host to leave access times alone.
    keep_atime: bool,
}

impl Default for Reader {
    fn default() -> Self {
        Self { last: None, keep_atime: true }
    }
}

impl Reader {
    fn open(&mut self, file: &HostFile) -> Result<File> {
        let mut keep_atime = self.keep_atime;
        let opened = self.enter(&file.dir)?.open_file(file.name(), &mut keep_atime);
        self.keep_atime = keep_atime;
        opened.map_err(|cause| file.failure(cause))
    }

    /// Opens a directory, unless it is the one that is open already.
    pub(crate) fn enter(&mut self, dir: &Arc<HostDir>) -> Result<&Directory> {
        let open = match self.last.take() {
            Some(last) if Arc::ptr_eq(&last.0, dir) => last,
            _ => (dir.clone(), dir.open()?),
        };
        Ok(&self.last.insert(open).1)
    }
}
