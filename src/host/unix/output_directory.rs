//! An open directory in which files are made.
//!
//! Every call takes one name and starts from the directory's descriptor. None follows a symlink at
//! that name, and none that makes a file replaces one.
#![cfg_attr(back_end = "posix", allow(unsafe_code))]

use super::paths::path_of;
use super::status::of_stat;
use crate::host::{FileKind, Status};
use crate::util::num::fit;
use rustix::fs::{self, AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

const READ: OFlags = OFlags::RDONLY.union(OFlags::CLOEXEC);
/// No system takes a longer path.
const MAX_PATH: usize = 4095;

pub(crate) struct OutputDirectory {
    pub(super) file: File,
    /// Its path, unless that is too long to use, for the few calls that take no descriptor.
    path: Option<PathBuf>,
}

impl OutputDirectory {
    /// Opens the directory that a path leads to, through symlinks.
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        let file = fs::open(path, READ | OFlags::DIRECTORY, Mode::empty())?.into();
        Ok(Self { file, path: Some(path.into()) })
    }

    /// Why no file on this system can have a name. Unix takes any that ext4 does.
    pub(crate) fn objection_to(_name: &[u8]) -> Option<&'static str> {
        None
    }

    /// Whether an error means that this filesystem does not allow the name, as APFS allows none
    /// that is not UTF-8, and FAT none with a colon.
    pub(crate) fn rejects_name(error: &io::Error) -> bool {
        matches!(
            Errno::from_io_error(error),
            Some(Errno::ILSEQ | Errno::INVAL | Errno::NAMETOOLONG)
        )
    }

    pub(crate) fn open_directory(&self, name: &[u8]) -> io::Result<Self> {
        let flags = READ | OFlags::DIRECTORY | OFlags::NOFOLLOW;
        let file = fs::openat(&self.file, name, flags, Mode::empty())?.into();
        Ok(Self { file, path: self.plain_path_to(name).ok() })
    }

    pub(crate) fn open_file(&self, name: &[u8]) -> io::Result<File> {
        let flags = READ | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY;
        Ok(fs::openat(&self.file, name, flags, Mode::empty())?.into())
    }

    /// Every name but `.` and `..`, as the host spells it.
    pub(crate) fn names(&self) -> io::Result<Vec<Vec<u8>>> {
        let mut names = Vec::new();
        for entry in fs::Dir::read_from(&self.file)? {
            match entry?.file_name().to_bytes() {
                b"." | b".." => {}
                name => names.push(name.into()),
            }
        }
        Ok(names)
    }

    pub(crate) fn status_of(&self, name: &[u8]) -> io::Result<Status> {
        Ok(of_stat(&fs::statat(&self.file, name, AtFlags::SYMLINK_NOFOLLOW)?))
    }

    /// Removes a name. A directory must be empty.
    pub(crate) fn remove(&self, name: &[u8], kind: FileKind) -> io::Result<()> {
        let flags = if kind == FileKind::Directory { AtFlags::REMOVEDIR } else { AtFlags::empty() };
        Ok(fs::unlinkat(&self.file, name, flags)?)
    }

    /// Makes a directory that only this user can enter.
    pub(crate) fn make_directory(&self, name: &[u8]) -> io::Result<()> {
        Ok(fs::mkdirat(&self.file, name, Mode::RWXU)?)
    }

    /// Makes a regular file with as much of `mode` as the umask allows.
    pub(crate) fn make_file(&self, name: &[u8], mode: u16) -> io::Result<File> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        Ok(fs::openat(&self.file, name, flags, Mode::from_raw_mode(fit(mode)))?.into())
    }

    /// Only Windows has two types of symlink, and asks what the target is.
    pub(crate) fn make_symlink(
        &self,
        name: &[u8],
        target: &[u8],
        _leads_to_directory: impl FnOnce() -> bool,
    ) -> io::Result<()> {
        Ok(fs::symlinkat(target, &self.file, name)?)
    }

    /// Gives the file `existing` of the directory `from` a further name here.
    pub(crate) fn make_link(&self, name: &[u8], from: &Self, existing: &[u8]) -> io::Result<()> {
        Ok(fs::linkat(&from.file, existing, &self.file, name, AtFlags::empty())?)
    }

    /// Makes a device, a FIFO or a socket that nobody else can open.
    pub(crate) fn make_special(
        &self,
        name: &[u8],
        kind: FileKind,
        device: (u32, u32),
    ) -> io::Result<()> {
        let number = fs::makedev(device.0, device.1);
        let file_type = match kind {
            _ if (fs::major(number), fs::minor(number)) != device => Err(Errno::OVERFLOW),
            FileKind::CharDevice => Ok(FileType::CharacterDevice),
            FileKind::BlockDevice => Ok(FileType::BlockDevice),
            FileKind::Fifo => Ok(FileType::Fifo),
            FileKind::Socket => Ok(FileType::Socket),
            _ => Err(Errno::INVAL),
        };
        self.mknod(name, file_type?, number)
    }

    #[cfg(back_end = "linux")]
    fn mknod(&self, name: &[u8], file_type: FileType, number: fs::Dev) -> io::Result<()> {
        Ok(fs::mknodat(&self.file, name, file_type, Mode::RUSR | Mode::WUSR, number)?)
    }

    /// macOS has `mknodat` only from version 13 on.
    #[cfg(back_end = "posix")]
    fn mknod(&self, name: &[u8], file_type: FileType, number: fs::Dev) -> io::Result<()> {
        let path = std::ffi::CString::new(crate::host::bytes_of(&self.path_to(name)?))?;
        // SAFETY: the path ends in a zero byte, and neither call keeps the pointer.
        let status = unsafe {
            match file_type {
                FileType::Fifo => libc::mkfifo(path.as_ptr(), 0o600),
                _ => libc::mknod(path.as_ptr(), file_type.as_raw_mode() | 0o600, number),
            }
        };
        if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
    }

    /// A path to an entry. Every directory on it was opened without following a symlink.
    pub(super) fn path_to(&self, name: &[u8]) -> io::Result<PathBuf> {
        #[cfg(back_end = "linux")]
        if let Some(short) = Some(super::paths::proc_path(&self.file)).filter(|own| own.exists()) {
            return Ok(short.join(path_of(name)));
        }
        self.plain_path_to(name)
    }

    fn plain_path_to(&self, name: &[u8]) -> io::Result<PathBuf> {
        let path = self.path.as_ref().map(|path| path.join(path_of(name)));
        Ok(path.filter(|path| path.as_os_str().len() <= MAX_PATH).ok_or(Errno::NAMETOOLONG)?)
    }
}
