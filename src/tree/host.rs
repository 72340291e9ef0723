//! References to files of the host. They hold no descriptor, and their paths may be of any length.

use super::{Name, Timestamp};
use crate::{Error, Result};
use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, Stat};
use rustix::io::Errno;
use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// The longest path that a system call takes.
pub const MAX_PATH: usize = 4095;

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
        Arc::new(Self { parent: Some(self.clone()), name: as_path(name).into(), walked: true })
    }

    pub fn path(&self) -> PathBuf {
        let chain = std::iter::successors(Some(self), |dir| dir.parent.as_deref());
        chain.map(|dir| &dir.name).collect::<Vec<_>>().into_iter().rev().collect()
    }

    /// The path from the root of the walk, which starts with `/` unless it is empty.
    pub fn path_below_root(&self) -> Vec<u8> {
        let chain = std::iter::successors(Some(self), |dir| dir.parent.as_deref());
        let names: Vec<_> = chain.map(|dir| dir.name.as_os_str().as_bytes()).collect();
        names.iter().rev().skip(1).flat_map(|name| [b"/", *name]).collect::<Vec<_>>().concat()
    }

    pub fn path_of(&self, name: &[u8]) -> PathBuf {
        self.path().join(as_path(name))
    }

    /// Opens the directory, in as many steps as its path needs. Only a root may be a symlink.
    pub fn open(&self) -> Result<OwnedFd> {
        let path = self.path();
        let failed = |errno| match self.parent {
            Some(_) => read_error(path.clone(), errno),
            None => Error::read(&path, errno),
        };
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let (mut rest, mut reached) = (path.as_os_str().as_bytes(), None::<OwnedFd>);
        loop {
            let from = reached.as_ref().map_or(fs::CWD, AsFd::as_fd);
            let cut = rest.get(..=MAX_PATH).and_then(|head| head.iter().rposition(|&b| b == b'/'));
            let Some(cut) = cut else {
                let last = if self.parent.is_some() { flags | OFlags::NOFOLLOW } else { flags };
                return fs::openat(from, rest, last, Mode::empty()).map_err(failed);
            };
            reached = Some(fs::openat(from, &rest[..cut], flags, Mode::empty()).map_err(failed)?);
            rest = &rest[cut + 1..];
        }
    }
}

/// A path that leads to an open file, for calls that take no descriptor.
pub fn proc_path(file: impl AsFd) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_fd().as_raw_fd()).into()
}

pub fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

/// The error for a failed call on something that the walk of a directory had found.
pub fn read_error(path: PathBuf, errno: Errno) -> Error {
    failure(path, errno, true)
}

fn failure(path: PathBuf, errno: Errno, in_directory: bool) -> Error {
    match errno {
        Errno::NOENT | Errno::LOOP | Errno::NOTDIR | Errno::NXIO => {
            Error::Changed { path, in_directory }
        }
        _ => Error::Read { path, cause: errno.into(), in_directory },
    }
}

pub fn mtime_of(stat: &Stat) -> Timestamp {
    #[allow(clippy::useless_conversion, reason = "the field's type depends on the platform")]
    Timestamp::new(stat.st_mtime.into(), crate::num::fit(stat.st_mtime_nsec))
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
    pub fn new(dir: Arc<HostDir>, name: Name, stat: &Stat) -> Self {
        Self { dir, name, len: crate::num::fit(stat.st_size), mtime: mtime_of(stat) }
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    fn path(&self) -> PathBuf {
        self.dir.path_of(&self.name)
    }

    fn failure(&self, errno: Errno) -> Error {
        failure(self.path(), errno, self.dir.walked)
    }

    fn unchanged(&self, stat: rustix::io::Result<Stat>) -> Result<()> {
        let stat = stat.map_err(|errno| self.failure(errno))?;
        let same = FileType::from_raw_mode(stat.st_mode).is_file()
            && u64::try_from(stat.st_size) == Ok(self.len)
            && mtime_of(&stat) == self.mtime;
        if same {
            Ok(())
        } else {
            Err(Error::Changed { path: self.path(), in_directory: self.dir.walked })
        }
    }

    /// Fails if the file has changed.
    pub fn check(&self, reader: &mut Reader) -> Result<()> {
        self.unchanged(fs::statat(reader.enter(&self.dir)?, &*self.name, AtFlags::SYMLINK_NOFOLLOW))
    }

    /// Runs `read` on the open file, and fails if the file had changed by the time it was done.
    pub fn with_open<T>(
        &self,
        reader: &mut Reader,
        read: impl FnOnce(&File) -> std::io::Result<T>,
    ) -> Result<T> {
        let file = reader.open(self)?;
        let result = read(&file);
        self.unchanged(fs::fstat(&file))?;
        result.map_err(|cause| Error::read(self.path(), cause))
    }
}

/// One thread's means of reading content. It keeps the last directory open, since neighbours are
/// read in turn.
#[derive(Default)]
pub struct Reader {
    last: Option<(Arc<HostDir>, OwnedFd)>,
    /// A file has turned out to be another's, whose access time we may not hold still.
    sets_atime: bool,
}

impl Reader {
    /// Where it may, it leaves the access time alone: to set it, the host would write the inode of
    /// every file of a tree that has just been made.
    fn open(&mut self, file: &HostFile) -> Result<File> {
        // Should the name now be a FIFO or a terminal, opening it must not wait or attach.
        let mut flags =
            OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        flags.set(OFlags::NOATIME, !self.sets_atime);
        match fs::openat(self.enter(&file.dir)?, &*file.name, flags, Mode::empty()) {
            Err(Errno::PERM) if !self.sets_atime => {
                self.sets_atime = true;
                self.open(file)
            }
            opened => opened.map(File::from).map_err(|errno| file.failure(errno)),
        }
    }

    pub fn enter(&mut self, dir: &Arc<HostDir>) -> Result<BorrowedFd<'_>> {
        let open = match self.last.take() {
            Some(last) if Arc::ptr_eq(&last.0, dir) => last,
            _ => (dir.clone(), dir.open()?),
        };
        let (_, fd) = &*self.last.insert(open);
        Ok(fd.as_fd())
    }
}
