//! Reads and writes at an offset of a file, and asks for its status. Windows has no Unix attributes,
//! so root owns everything, and the mode follows from the type and the first bytes.
#![allow(unsafe_code)]

use super::paths::device_kind;
use crate::host::lacking::device::check_usable;
use crate::host::{FileKind, Moment, Positioned, Status};
use crate::util::num::{fit, join64};
use std::fs::{File, Metadata};
use std::io::{self, ErrorKind, Read};
use std::os::windows::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::os::windows::io::AsRawHandle;
use std::path::Path;
use windows_sys::Win32::Storage::FileSystem::{
    BY_HANDLE_FILE_INFORMATION, FILE_TYPE_CHAR, FILE_TYPE_PIPE, GetFileInformationByHandle,
    GetFileType,
};

impl Positioned for File {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        self.seek_read(buf, checked(offset)?)
    }

    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let mut done = 0;
        while done < buf.len() {
            match self.read_at(&mut buf[done..], offset + done as u64)? {
                0 => return Err(ErrorKind::UnexpectedEof.into()),
                len => done += len,
            }
        }
        Ok(())
    }

    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let mut done = 0;
        while done < bytes.len() {
            match self.seek_write(&bytes[done..], checked(offset + done as u64)?)? {
                0 => return Err(ErrorKind::WriteZero.into()),
                len => done += len,
            }
        }
        Ok(())
    }
}

/// Windows takes the two highest offsets to mean the end of the file and the current position.
fn checked(offset: u64) -> io::Result<u64> {
    i64::try_from(offset).map(|_| offset).or(Err(ErrorKind::InvalidInput.into()))
}

/// Opens a path for reading. On Windows that never waits.
pub(crate) fn open_without_waiting(path: &Path) -> io::Result<File> {
    device_kind(path).map_or(Ok(()), check_usable)?;
    File::open(path)
}

impl Status {
    /// The status of what a path leads to, through symlinks.
    pub(crate) fn of_path(path: &Path) -> io::Result<Self> {
        if let Some(kind) = device_kind(path) {
            return Ok(of_kind(kind));
        }
        match path.metadata()? {
            // A file that may not be read can still be told from others.
            found if found.is_file() => of_regular_file(path)
                .or_else(|_| Self::of_file(&File::options().access_mode(0).open(path)?)),
            found => Ok(of_metadata(&found)),
        }
    }

    /// The file is not read, so its mode is never that of a program.
    pub(crate) fn of_file(file: &File) -> io::Result<Self> {
        // SAFETY: the call takes only the handle, which is open for as long as `file` is.
        match unsafe { GetFileType(file.as_raw_handle()) } {
            FILE_TYPE_PIPE => return Ok(of_kind(FileKind::Fifo)),
            FILE_TYPE_CHAR => return Ok(of_kind(FileKind::CharDevice)),
            _ => {}
        }
        let mut info = BY_HANDLE_FILE_INFORMATION::default();
        // SAFETY: the call writes one structure of this type through the pointer, and keeps nothing.
        if unsafe { GetFileInformationByHandle(file.as_raw_handle(), &raw mut info) } == 0 {
            return Err(io::Error::last_os_error());
        }
        let index = join64(info.nFileIndexLow, info.nFileIndexHigh);
        let (id, links) = ((index, info.dwVolumeSerialNumber.into()), info.nNumberOfLinks.into());
        Ok(Self { id, links, ..of_metadata(&file.metadata()?) })
    }
}

/// The status of a path whose last component is not followed if it is a symlink or a junction.
pub(crate) fn of_entry(path: &Path) -> io::Result<Status> {
    match path.symlink_metadata()? {
        found if found.is_file() => of_regular_file(path),
        found => Ok(of_metadata(&found)),
    }
}

/// A script or an ELF file is a program.
fn of_regular_file(path: &Path) -> io::Result<Status> {
    let (file, mut head) = (File::open(path)?, Vec::with_capacity(4));
    let status = Status::of_file(&file)?;
    file.take(4).read_to_end(&mut head)?;
    let is_program = head.starts_with(b"#!") || head == b"\x7fELF";
    Ok(if is_program { Status { mode: 0o755, ..status } } else { status })
}

fn of_metadata(found: &Metadata) -> Status {
    let (kind, len) = match found.file_type() {
        kind if kind.is_symlink() => (FileKind::Symlink, 0),
        kind if kind.is_dir() => (FileKind::Directory, 0),
        _ => (FileKind::Regular, found.len()),
    };
    // The time of creation serves as well as that of change to tell two files apart.
    let (modified, changed) = (moment(found.last_write_time()), moment(found.creation_time()));
    Status { len, modified, changed, ..of_kind(kind) }
}

fn of_kind(kind: FileKind) -> Status {
    let mode = match kind {
        FileKind::Directory => 0o755,
        FileKind::Symlink => 0o777,
        _ => 0o644,
    };
    let (id, device, modified, changed) = Default::default();
    Status { id, kind, mode, uid: 0, gid: 0, links: 1, len: 0, device, modified, changed }
}

/// Windows counts in steps of 100 ns from 1601.
fn moment(ticks: u64) -> Moment {
    const TICKS_PER_SECOND: u64 = 10_000_000;
    const SECONDS_BEFORE_1970: i64 = 11_644_473_600;
    let seconds: i64 = fit(ticks / TICKS_PER_SECOND);
    (seconds - SECONDS_BEFORE_1970, fit(ticks % TICKS_PER_SECOND * 100))
}
