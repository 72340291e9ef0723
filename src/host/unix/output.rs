//! Makes files in a directory, and sets their attributes.
//!
//! Every call takes one name and starts from the directory's descriptor. None follows a symlink at
//! that name, and none that makes a file replaces one.
#![cfg_attr(back_end = "posix", allow(unsafe_code))]

use super::file::of_stat;
use super::paths::path_of;
use crate::host::{FileKind, Moment, Status};
use crate::util::num::fit;
use rustix::fs::{
    self, AtFlags, FileType, Gid, Mode, OFlags, Timespec, Timestamps, Uid, XattrFlags,
};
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

#[derive(Clone, Copy)]
pub(crate) enum OutputFile<'a> {
    Open(&'a File),
    /// An entry that cannot be opened, such as a symlink or a device.
    Named(&'a OutputDirectory, &'a [u8]),
}

impl<'a> OutputFile<'a> {
    pub(crate) fn of_directory(directory: &'a OutputDirectory) -> Self {
        Self::Open(&directory.file)
    }

    pub(crate) fn status(self) -> io::Result<Status> {
        match self {
            Self::Open(file) => Status::of_file(file),
            Self::Named(directory, name) => directory.status_of(name),
        }
    }

    pub(crate) fn set_owner(self, uid: u32, gid: u32) -> io::Result<()> {
        // To `chown`, this id means no change.
        if uid == u32::MAX || gid == u32::MAX {
            return Err(Errno::INVAL.into());
        }
        let (uid, gid) = (Some(Uid::from_raw(uid)), Some(Gid::from_raw(gid)));
        Ok(match self {
            Self::Open(file) => fs::fchown(file, uid, gid),
            Self::Named(directory, name) => {
                fs::chownat(&directory.file, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW)
            }
        }?)
    }

    /// The file must not be a symlink, since this call alone would follow it.
    pub(crate) fn set_mode(self, mode: u16) -> io::Result<()> {
        let mode = Mode::from_raw_mode(fit(mode));
        Ok(match self {
            Self::Open(file) => fs::fchmod(file, mode),
            Self::Named(directory, name) => {
                fs::chmodat(&directory.file, name, mode, AtFlags::empty())
            }
        }?)
    }

    pub(crate) fn set_xattr(self, name: &[u8], value: &[u8]) -> io::Result<()> {
        Ok(match self {
            Self::Open(file) => fs::fsetxattr(file, name, value, XattrFlags::empty()),
            Self::Named(directory, entry) => {
                fs::lsetxattr(directory.path_to(entry)?, name, value, XattrFlags::empty())
            }
        }?)
    }

    pub(crate) fn remove_xattr(self, name: &[u8]) -> io::Result<()> {
        Ok(match self {
            Self::Open(file) => fs::fremovexattr(file, name),
            Self::Named(directory, entry) => fs::lremovexattr(directory.path_to(entry)?, name),
        }?)
    }

    pub(crate) fn set_times(self, accessed: Moment, modified: Moment) -> io::Result<()> {
        let time = |(tv_sec, nanoseconds): Moment| Timespec { tv_sec, tv_nsec: fit(nanoseconds) };
        let times = Timestamps { last_access: time(accessed), last_modification: time(modified) };
        Ok(match self {
            Self::Open(file) => fs::futimens(file, &times),
            Self::Named(directory, name) => {
                fs::utimensat(&directory.file, name, &times, AtFlags::SYMLINK_NOFOLLOW)
            }
        }?)
    }

    /// Turns on one of the flags of `chattr`, which is given as its bit of `i_flags`.
    #[cfg(back_end = "linux")]
    pub(crate) fn set_flag(self, bit: u32) -> io::Result<()> {
        let Self::Open(file) = self else { return Err(io::ErrorKind::Unsupported.into()) };
        let flag = fs::IFlags::from_bits_retain(bit);
        fs::ioctl_setflags(file, fs::ioctl_getflags(file)? | flag)?;
        // A filesystem may pass over a flag that it does not have.
        match fs::ioctl_getflags(file)?.contains(flag) {
            true => Ok(()),
            false => Err(Errno::NOTSUP.into()),
        }
    }

    #[cfg(back_end = "linux")]
    #[allow(unsafe_code)]
    pub(crate) fn set_project(self, project: u32) -> io::Result<()> {
        /// `struct fsxattr`, as words.
        type Attributes = [u32; 7];
        const FSX_PROJID: usize = 3;
        const FS_IOC_FSGETXATTR: libc::Ioctl = libc::_IOR::<Attributes>(b'X' as u32, 31);
        const FS_IOC_FSSETXATTR: libc::Ioctl = libc::_IOW::<Attributes>(b'X' as u32, 32);
        let Self::Open(file) = self else { return Err(io::ErrorKind::Unsupported.into()) };
        let request = |code, attributes: &mut Attributes| {
            let file = std::os::fd::AsRawFd::as_raw_fd(file);
            // SAFETY: both requests use one `struct fsxattr` through the pointer, and keep nothing.
            match unsafe { libc::ioctl(file, code, attributes.as_mut_ptr()) } {
                0 => Ok(()),
                _ => Err(io::Error::last_os_error()),
            }
        };
        let mut attributes = Attributes::default();
        request(FS_IOC_FSGETXATTR, &mut attributes)?;
        attributes[FSX_PROJID] = project;
        request(FS_IOC_FSSETXATTR, &mut attributes)
    }

    #[cfg(back_end = "posix")]
    pub(crate) fn set_flag(self, _bit: u32) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    #[cfg(back_end = "posix")]
    pub(crate) fn set_project(self, _project: u32) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
