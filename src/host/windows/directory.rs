//! A directory, and the calls that start from one.

use super::control::request;
use super::paths::path_of;
use super::{file, xattr};
use crate::host::reparse::{LinuxTarget, linux_target};
use crate::host::{FileKind, Status};
use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::windows::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use windows_sys::Win32::Storage::FileSystem::{
    FILE_FLAG_BACKUP_SEMANTICS, FILE_FLAG_OPEN_REPARSE_POINT,
};
use windows_sys::Win32::System::Ioctl::FSCTL_GET_REPARSE_POINT;
use zerocopy::IntoBytes;

/// A directory by its path, which starts with `\\?\`. Such a path may be of any length, and may hold
/// names such as `aux` and `a.` that Windows would otherwise change.
pub(crate) struct Directory(PathBuf);

impl Directory {
    pub(crate) fn open(path: &Path, follow_last_symlink: bool) -> io::Result<Self> {
        let found = if follow_last_symlink { path.metadata() } else { path.symlink_metadata() }?;
        if found.is_dir() { Ok(Self(path.into())) } else { Err(ErrorKind::NotADirectory.into()) }
    }

    /// Opens a directory further down, which must not be a symlink.
    pub(crate) fn open_below(&self, path: &Path) -> io::Result<Self> {
        Self::open(&self.0.join(path), false)
    }

    pub(crate) fn status(&self) -> io::Result<Status> {
        Status::of_path(&self.0)
    }

    /// Gives `take` every name but `.` and `..`, in the host's order and as UTF-8.
    pub(crate) fn for_each_name(&self, mut take: impl FnMut(&[u8])) -> io::Result<()> {
        self.0.read_dir()?.try_for_each(|entry| {
            take(utf8(entry?.file_name().into())?.as_bytes());
            Ok(())
        })
    }

    pub(crate) fn status_of(&self, name: &[u8]) -> io::Result<Status> {
        file::of_entry(&self.0.join(path_of(name)))
    }

    /// The target of a symlink or a junction, with forward slashes. That of a symlink from WSL or
    /// Cygwin is taken as it is.
    pub(crate) fn read_link(&self, name: &[u8]) -> io::Result<Box<[u8]>> {
        let path = self.0.join(path_of(name));
        match path.read_link() {
            Ok(target) => Ok(unix_target(&utf8(target)?).as_bytes().into()),
            Err(error) => read_linux_link(&path)?.ok_or(error),
        }
    }

    pub(crate) fn open_file(&self, name: &[u8], _keep_atime: &mut bool) -> io::Result<File> {
        File::open(self.0.join(path_of(name)))
    }

    pub(crate) fn xattrs_of(
        &self,
        _: &[u8],
        path: &Path,
        _: FileKind,
    ) -> io::Result<xattr::Handle<'_>> {
        Ok(xattr::Handle::of_path(path))
    }
}

/// The target of a reparse point, if WSL or Cygwin made it as a symlink.
fn read_linux_link(path: &Path) -> io::Result<Option<Box<[u8]>>> {
    /// `MAXIMUM_REPARSE_DATA_BUFFER_SIZE`.
    const MAX_BYTES: u16 = 16 << 10;
    let flags = FILE_FLAG_OPEN_REPARSE_POINT | FILE_FLAG_BACKUP_SEMANTICS;
    let file = File::options().read(true).custom_flags(flags).open(path)?;
    let mut buffer = vec![[0; 2]; usize::from(MAX_BYTES) / size_of::<[u64; 2]>()];
    request(&file, FSCTL_GET_REPARSE_POINT, None, &mut buffer)?;
    let mut content = Vec::new();
    Ok(match linux_target(buffer.as_bytes())? {
        Some(LinuxTarget::Inline(target)) => Some(target.into()),
        Some(LinuxTarget::InContent) => {
            file.take(MAX_BYTES.into()).read_to_end(&mut content).map(|_| Some(content.into()))?
        }
        None => None,
    })
}

/// Windows allows names with half of a UTF-16 surrogate pair, which UTF-8 cannot express.
fn utf8(path: PathBuf) -> io::Result<String> {
    let invalid = |name| io::Error::other(format!("{name:?} is not valid Unicode; rename it"));
    path.into_os_string().into_string().map_err(invalid)
}

fn unix_target(target: &str) -> String {
    let plain = target.replacen(r"\\?\UNC\", r"\\", 1);
    plain.strip_prefix(r"\\?\").unwrap_or(&plain).replace('\\', "/")
}

/// Whether an error means that a name no longer leads to the kind of file that it did.
pub(crate) fn is_gone(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn targets_get_forward_slashes() {
        for (target, expected) in [
            (r"..\lib\a.so", "../lib/a.so"),
            (r"\usr\bin", "/usr/bin"),
            (r"\\?\C:\tree", "C:/tree"),
            (r"\\?\UNC\server\share", "//server/share"),
        ] {
            assert_eq!(unix_target(target), expected);
        }
    }
}
