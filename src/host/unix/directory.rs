//! An open directory, and the calls that start from one.

use super::file::of_stat;
use super::xattr;
use crate::host::{FileKind, Status, bytes_of};
use rustix::fs::{self, AtFlags, Mode, OFlags};
use rustix::io::Errno;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;

/// The longest path that a system call takes: `PATH_MAX`, less the zero that ends it.
/// The POSIX back end keeps to macOS's wherever it runs.
const MAX_PATH: usize = if cfg!(back_end = "linux") { 4095 } else { 1023 };

#[cfg(back_end = "linux")]
const KEEP_ATIME: OFlags = OFlags::NOATIME;
#[cfg(back_end = "posix")]
const KEEP_ATIME: OFlags = OFlags::empty();

/// An open directory. Calls on its entries never follow a symlink.
pub(crate) struct Directory(OwnedFd);

impl Directory {
    /// Opens a path of any length, in as many steps as that needs.
    pub(crate) fn open(path: &Path, follow_last_symlink: bool) -> io::Result<Self> {
        Self::open_from(fs::CWD, path, follow_last_symlink)
    }

    /// Opens a directory further down, which must not be a symlink.
    pub(crate) fn open_below(&self, path: &Path) -> io::Result<Self> {
        Self::open_from(self.0.as_fd(), path, false)
    }

    fn open_from(
        start: BorrowedFd<'_>,
        path: &Path,
        follow_last_symlink: bool,
    ) -> io::Result<Self> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let (mut rest, mut reached) = (bytes_of(path), None::<OwnedFd>);
        loop {
            let from = reached.as_ref().map_or(start, AsFd::as_fd);
            let cut = rest.get(..=MAX_PATH).and_then(|head| head.iter().rposition(|&b| b == b'/'));
            let Some(cut) = cut else {
                let last = if follow_last_symlink { flags } else { flags | OFlags::NOFOLLOW };
                return Ok(Self(fs::openat(from, rest, last, Mode::empty())?));
            };
            reached = Some(fs::openat(from, &rest[..cut], flags, Mode::empty())?);
            rest = &rest[cut + 1..];
        }
    }

    pub(crate) fn status(&self) -> io::Result<Status> {
        Ok(of_stat(&fs::fstat(&self.0)?))
    }

    /// Gives `take` every name but `.` and `..`, in the host's order. It can be called only once.
    pub(crate) fn for_each_name(&self, mut take: impl FnMut(&[u8])) -> io::Result<()> {
        #[cfg(back_end = "linux")]
        let mut buffer = [std::mem::MaybeUninit::uninit(); 32 << 10];
        #[cfg(back_end = "linux")]
        let mut entries = fs::RawDir::new(&self.0, &mut buffer);
        #[cfg(back_end = "posix")]
        let mut entries = fs::Dir::read_from(&self.0)?;
        #[allow(clippy::while_let_on_iterator, reason = "`RawDir` is no iterator")]
        while let Some(entry) = entries.next() {
            match entry?.file_name().to_bytes() {
                b"." | b".." => {}
                name => take(name),
            }
        }
        Ok(())
    }

    pub(crate) fn status_of(&self, name: &[u8]) -> io::Result<Status> {
        Ok(of_stat(&fs::statat(&self.0, name, AtFlags::SYMLINK_NOFOLLOW)?))
    }

    pub(crate) fn read_link(&self, name: &[u8]) -> io::Result<Box<[u8]>> {
        Ok(fs::readlinkat(&self.0, name, Vec::new())?.to_bytes().into())
    }

    /// Opens a file for reading. Should the name now be a FIFO or a terminal, this neither waits nor
    /// attaches to it.
    ///
    /// While `keep_atime` is set, the access time is left alone, which saves the host from writing
    /// the inode of every file. Only a file's owner may ask for that, so the first refusal clears it.
    pub(crate) fn open_file(&self, name: &[u8], keep_atime: &mut bool) -> io::Result<File> {
        let mut flags =
            OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        flags.set(KEEP_ATIME, *keep_atime);
        match fs::openat(&self.0, name, flags, Mode::empty()) {
            Err(Errno::PERM) if std::mem::take(keep_atime) => self.open_file(name, keep_atime),
            opened => Ok(opened?.into()),
        }
    }

    /// The extended attributes of the entry `name`, whose whole path is `path`. libc's calls for
    /// them cannot start from a directory, so a path that is too long needs another way.
    pub(crate) fn xattrs_of<'a>(
        &self,
        name: &[u8],
        path: &'a Path,
        kind: FileKind,
    ) -> io::Result<xattr::Handle<'a>> {
        if path.as_os_str().len() <= MAX_PATH {
            #[cfg(back_end = "linux")]
            if let Some(names) = super::xattr_at::list(self.0.as_fd(), name) {
                return Ok(xattr::Handle::Listed(path, names));
            }
            return Ok(xattr::Handle::of_path(path));
        }
        self.distant_xattrs(name, kind)
    }

    #[cfg(back_end = "linux")]
    fn distant_xattrs(&self, name: &[u8], _: FileKind) -> io::Result<xattr::Handle<'static>> {
        use super::paths::{path_of, proc_path};
        Ok(xattr::Handle::Path(proc_path(&self.0).join(path_of(name)).into()))
    }

    #[cfg(back_end = "posix")]
    fn distant_xattrs(&self, name: &[u8], kind: FileKind) -> io::Result<xattr::Handle<'static>> {
        Ok(match kind {
            FileKind::Regular | FileKind::Directory => {
                xattr::Handle::Open(self.open_file(name, &mut false)?)
            }
            _ => xattr::Handle::OutOfReach,
        })
    }
}

/// Whether an error means that a name no longer leads to the kind of file that it did.
pub(crate) fn is_gone(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(Errno::NOENT | Errno::LOOP | Errno::NOTDIR | Errno::NXIO)
    )
}
