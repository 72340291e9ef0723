//! The calls that put an output under its name.

pub(crate) use crate::host::lacking::{create_unnamed, give_name};
use std::fs::File;
use std::io;
use std::os::windows::fs::OpenOptionsExt;
use std::path::Path;
use windows_sys::Win32::Foundation::{
    ERROR_ACCESS_DENIED, ERROR_CANT_RESOLVE_FILENAME, ERROR_SHARING_VIOLATION,
};
use windows_sys::Win32::Storage::FileSystem::{
    FILE_FLAG_BACKUP_SEMANTICS, FILE_FLAG_DELETE_ON_CLOSE, FILE_FLAG_OPEN_REPARSE_POINT,
    FILE_WRITE_ATTRIBUTES,
};

/// Opens a file to take its lock, without following a symlink.
pub(crate) fn open_to_lock(path: &Path) -> io::Result<File> {
    File::options().write(true).custom_flags(FILE_FLAG_OPEN_REPARSE_POINT).open(path)
}

/// Renames a file over another. Only NTFS, since Windows 10, can replace a file that is open.
pub(crate) fn replace(from: &Path, to: &Path) -> io::Result<()> {
    const CAUSE: &str =
        "it is read-only, or another program has it open; close that program, or name another file";
    std::fs::rename(from, to).map_err(|error| match error.raw_os_error().map(i32::cast_unsigned) {
        Some(ERROR_ACCESS_DENIED | ERROR_SHARING_VIOLATION) => io::Error::other(CAUSE),
        _ => error,
    })
}

/// Opens a directory to set its time.
pub(crate) fn open_directory(path: &Path) -> io::Result<File> {
    let mut options = File::options();
    options.access_mode(FILE_WRITE_ATTRIBUTES).custom_flags(FILE_FLAG_BACKUP_SEMANTICS).open(path)
}

/// Windows mounts nothing on a file.
pub(crate) fn is_mount_point(_file: &Path, _directory: &Path) -> bool {
    false
}

/// The system's error for a path that leads through too many symlinks.
pub(crate) fn symlink_loop() -> io::Error {
    io::Error::from_raw_os_error(ERROR_CANT_RESOLVE_FILENAME.cast_signed())
}

/// Takes the lock that keeps two runs from changing one file at once, unless another run has it.
/// The lock lasts until the result is closed.
///
/// A file that is open may not be replaceable, so the lock is a temporary file named after its path.
pub(crate) fn try_lock(path: &Path) -> io::Result<Option<File>> {
    let name = crate::host::real_path(path)?.to_string_lossy().to_lowercase();
    let name = format!("ext4img-{:08x}.lock", crc32c::crc32c(name.as_bytes()));
    let mut options = File::options();
    options.write(true).create(true).share_mode(0).custom_flags(FILE_FLAG_DELETE_ON_CLOSE);
    match options.open(std::env::temp_dir().join(name)) {
        Err(error) if error.raw_os_error() == Some(ERROR_SHARING_VIOLATION.cast_signed()) => {
            Ok(None)
        }
        opened => opened.map(Some),
    }
}
