//! References to files of the host. They hold no descriptor, and their paths may be of any length.

use crate::host::{self, Directory, FileKind, Status, bytes_of, path_of};
use crate::{Error, Result};
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

/// A directory of the host, as a chain of names that its files share.
#[derive(Debug)]
pub(crate) struct HostDir {
    parent: Option<Arc<HostDir>>,
    name: Box<Path>,
    /// The names of its entries, each followed by a zero.
    names: OnceLock<Box<[u8]>>,
}

impl HostDir {
    pub(crate) fn root(path: &Path) -> Arc<Self> {
        Arc::new(Self { parent: None, name: path.into(), names: OnceLock::new() })
    }

    pub(crate) fn child(self: &Arc<Self>, name: &[u8]) -> Arc<Self> {
        let name = path_of(name).into();
        Arc::new(Self { parent: Some(self.clone()), name, names: OnceLock::new() })
    }

    /// Gives it the names of its entries, each followed by a zero. They are set only once.
    pub(crate) fn set_names(&self, names: Vec<u8>) {
        self.names.get_or_init(|| names.into());
    }

    /// The name that starts at this byte of those.
    pub(crate) fn name_at(&self, start: u32) -> &[u8] {
        let rest = &self.names.get().expect("the directory has been listed")[start as usize..];
        &rest[..memchr::memchr(0, rest).unwrap_or(rest.len())]
    }

    pub(crate) fn path(&self) -> PathBuf {
        let chain = std::iter::successors(Some(self), |dir| dir.parent.as_deref());
        chain.map(|dir| &dir.name).collect::<Vec<_>>().into_iter().rev().collect()
    }

    /// The path from the root of the walk, which starts with `/` unless it is empty.
    pub(crate) fn path_below_root(&self) -> Vec<u8> {
        let chain = std::iter::successors(Some(self), |dir| dir.parent.as_deref());
        let names: Vec<_> = chain.map(|dir| bytes_of(&*dir.name)).collect();
        names.iter().rev().skip(1).flat_map(|name| [b"/", *name]).collect::<Vec<_>>().concat()
    }

    pub(crate) fn path_of(&self, name: &[u8]) -> PathBuf {
        self.path().join(path_of(name))
    }

    /// Opens the directory. Only the root may be a symlink.
    pub(crate) fn open(&self) -> Result<Directory> {
        let (path, is_root) = (self.path(), self.parent.is_none());
        Directory::open(&path, is_root).map_err(|cause| {
            if is_root { Error::read(path, cause) } else { read_error(path, cause) }
        })
    }
}

/// The error for a failed call on something that the walk of a directory had found.
pub(crate) fn read_error(path: PathBuf, cause: io::Error) -> Error {
    failure(path, cause, true)
}

fn failure(path: PathBuf, cause: io::Error, in_directory: bool) -> Error {
    if host::is_gone(&cause) {
        Error::Changed { path, in_directory }
    } else {
        Error::Read { path, cause, in_directory }
    }
}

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
