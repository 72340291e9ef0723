//! Sets the attributes of a file that this process has made. Of those that Linux has, Windows has
//! only the times.

use super::output_directory::OutputDirectory;
use super::status;
use crate::host::{Moment, Status};
use std::fs::{File, FileTimes};
use std::io::{self, ErrorKind};
use std::os::windows::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, SystemTime};
use windows_sys::Win32::Storage::FileSystem::{
    FILE_FLAG_BACKUP_SEMANTICS, FILE_FLAG_OPEN_REPARSE_POINT, FILE_WRITE_ATTRIBUTES,
};

#[derive(Clone, Copy)]
pub(crate) enum OutputFile<'a> {
    Open(&'a File),
    /// An entry that is not open, such as a symlink.
    Named(&'a OutputDirectory, &'a [u8]),
    Directory(&'a OutputDirectory),
}

impl<'a> OutputFile<'a> {
    pub(crate) fn of_directory(directory: &'a OutputDirectory) -> Self {
        Self::Directory(directory)
    }

    pub(crate) fn status(self) -> io::Result<Status> {
        match self {
            Self::Open(file) => Status::of_file(file),
            Self::Named(directory, name) => directory.status_of(name),
            Self::Directory(directory) => status::of_entry(&directory.0),
        }
    }

    pub(crate) fn set_times(self, accessed: Moment, modified: Moment) -> io::Result<()> {
        let times = FileTimes::new().set_accessed(time(accessed)?).set_modified(time(modified)?);
        let open = |path: &Path| {
            let flags = FILE_FLAG_BACKUP_SEMANTICS | FILE_FLAG_OPEN_REPARSE_POINT;
            File::options().access_mode(FILE_WRITE_ATTRIBUTES).custom_flags(flags).open(path)
        };
        match self {
            Self::Open(file) => file.set_times(times),
            Self::Named(directory, name) => open(&directory.path_to(name)?)?.set_times(times),
            Self::Directory(directory) => open(&directory.0)?.set_times(times),
        }
    }

    pub(crate) fn set_owner(self, _uid: u32, _gid: u32) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    pub(crate) fn set_mode(self, _mode: u16) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    pub(crate) fn set_xattr(self, _name: &[u8], _value: &[u8]) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    pub(crate) fn remove_xattr(self, _name: &[u8]) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    pub(crate) fn set_flag(self, _bit: u32) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    pub(crate) fn set_project(self, _project: u32) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }
}

fn time((seconds, nanoseconds): Moment) -> io::Result<SystemTime> {
    let distance = Duration::from_secs(seconds.unsigned_abs());
    let whole = match seconds < 0 {
        true => SystemTime::UNIX_EPOCH.checked_sub(distance),
        false => SystemTime::UNIX_EPOCH.checked_add(distance),
    };
    let exact = whole.and_then(|time| time.checked_add(Duration::from_nanos(nanoseconds.into())));
    exact.ok_or(ErrorKind::InvalidInput.into())
}
