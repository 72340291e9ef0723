//! Sets the attributes of a file that this process has made.

use super::output_directory::OutputDirectory;
use crate::host::{Moment, Status};
use crate::util::num::fit;
use rustix::fs::{self, AtFlags, Gid, Mode, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::Errno;
use std::fs::File;
use std::io;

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
    pub fn set_flag(self, _bit: u32) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    #[cfg(back_end = "posix")]
    pub fn set_project(self, _project: u32) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
