//! References to files of the host. They hold no descriptor, and their paths may be of any length.

use super::{Name, Timestamp};
use crate::host::{self, Directory, FileKind, Status, bytes_of, path_of};
use crate::{Error, Result};
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// A directory of the host, as a chain of names that its files share.
#[derive(Debug)]
pub struct HostDir {
    parent: Option<Arc<HostDir>>,
    name: Box<Path>,
    /// Its files were found by a walk, which can exclude them, and were not asked for by name.
    walked: bool,
}

impl HostDir {
    pub fn root(path: &Path) -> Arc<Self> {
        Arc::new(Self { parent: None, name: path.into(), walked: true })
    }

    pub fn of_single_file(path: &Path) -> Arc<Self> {
        Arc::new(Self { parent: None, name: path.into(), walked: false })
    }

    pub fn child(self: &Arc<Self>, name: &[u8]) -> Arc<Self> {
        Arc::new(Self { parent: Some(self.clone()), name: path_of(name).into(), walked: true })
    }

    pub fn path(&self) -> PathBuf {
        let chain = std::iter::successors(Some(self), |dir| dir.parent.as_deref());
        chain.map(|dir| &dir.name).collect::<Vec<_>>().into_iter().rev().collect()
    }

    /// The path from the root of the walk, which starts with `/` unless it is empty.
    pub fn path_below_root(&self) -> Vec<u8> {
        let chain = std::iter::successors(Some(self), |dir| dir.parent.as_deref());
        let names: Vec<_> = chain.map(|dir| bytes_of(&*dir.name)).collect();
        names.iter().rev().skip(1).flat_map(|name| [b"/", *name]).collect::<Vec<_>>().concat()
    }

    pub fn path_of(&self, name: &[u8]) -> PathBuf {
        self.path().join(path_of(name))
    }

    /// Opens the directory. Only the root may be a symlink.
    pub fn open(&self) -> Result<Directory> {
        let (path, is_root) = (self.path(), self.parent.is_none());
        Directory::open(&path, is_root).map_err(|cause| {
            if is_root { Error::read(path, cause) } else { read_error(path, cause) }
        })
    }
}

/// The error for a failed call on something that the walk of a directory had found.
pub fn read_error(path: PathBuf, cause: io::Error) -> Error {
    failure(path, cause, true)
}

fn failure(path: PathBuf, cause: io::Error, in_directory: bool) -> Error {
    if host::is_gone(&cause) {
        Error::Changed { path, in_directory }
    } else {
        Error::Read { path, cause, in_directory }
    }
}

/// A regular file, and how it looked when it was found.
#[derive(Clone, Debug)]
pub struct HostFile {
    dir: Arc<HostDir>,
    name: Name,
    len: u64,
    mtime: Timestamp,
}

impl HostFile {
    pub fn new(dir: Arc<HostDir>, name: Name, status: &Status) -> Self {
        Self { dir, name, len: status.len, mtime: Timestamp::of_host(status.modified) }
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    fn path(&self) -> PathBuf {
        self.dir.path_of(&self.name)
    }

    fn failure(&self, cause: io::Error) -> Error {
        failure(self.path(), cause, self.dir.walked)
    }

    fn unchanged(&self, status: io::Result<Status>) -> Result<()> {
        let status = status.map_err(|cause| self.failure(cause))?;
        let same = status.kind == FileKind::Regular
            && status.len == self.len
            && Timestamp::of_host(status.modified) == self.mtime;
        if same {
            Ok(())
        } else {
            Err(Error::Changed { path: self.path(), in_directory: self.dir.walked })
        }
    }

    /// Fails if the file has changed.
    pub fn check(&self, reader: &mut Reader) -> Result<()> {
        self.unchanged(reader.enter(&self.dir)?.status_of(&self.name))
    }

    /// Runs `read` on the open file, and fails if the file had changed by the time it was done.
    pub fn with_open<T>(
        &self,
        reader: &mut Reader,
        read: impl FnOnce(&File) -> io::Result<T>,
    ) -> Result<T> {
        let file = reader.open(self)?;
        let result = read(&file);
        self.unchanged(Status::of_file(&file))?;
        result.map_err(|cause| Error::read(self.path(), cause))
    }
}

/// What one thread keeps while it reads files of the host. It holds the last directory open, since
/// the next file is usually in the same one.
pub struct Reader {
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
        let opened = self.enter(&file.dir)?.open_file(&file.name, &mut keep_atime);
        self.keep_atime = keep_atime;
        opened.map_err(|cause| file.failure(cause))
    }

    /// Opens a directory, unless it is the one that is open already.
    pub fn enter(&mut self, dir: &Arc<HostDir>) -> Result<&Directory> {
        let open = match self.last.take() {
            Some(last) if Arc::ptr_eq(&last.0, dir) => last,
            _ => (dir.clone(), dir.open()?),
        };
        Ok(&self.last.insert(open).1)
    }
}
