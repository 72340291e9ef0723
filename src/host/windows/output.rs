//! Makes files in a directory, and sets their attributes. Of those that Linux has, Windows has only
//! the times.
//!
//! Every call takes one name, and refuses a name that Windows would read as a path, a stream or a
//! device. None follows a symlink or a junction at that name, and none that makes a file replaces
//! one.

use super::file;
use super::paths::path_of;
use crate::host::{FileKind, Moment, Status, bytes_of, real_path};
use std::fs::{self, File, FileTimes};
use std::io::{self, ErrorKind};
use std::os::windows::fs::{FileTypeExt, OpenOptionsExt, symlink_dir, symlink_file};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};
use windows_sys::Win32::Storage::FileSystem::{
    FILE_FLAG_BACKUP_SEMANTICS, FILE_FLAG_OPEN_REPARSE_POINT, FILE_WRITE_ATTRIBUTES,
};

/// A directory by its path, which starts with `\\?\` and so may be of any length.
pub(crate) struct OutputDirectory(pub(super) PathBuf);

impl OutputDirectory {
    /// Opens the directory that a path leads to, through symlinks.
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        let path = real_path(path)?;
        if path.is_dir() { Ok(Self(path)) } else { Err(ErrorKind::NotADirectory.into()) }
    }

    /// Why no file on this system can have a name.
    pub(crate) fn objection_to(name: &[u8]) -> Option<&'static str> {
        let Ok(name) = str::from_utf8(name) else {
            return Some("Windows allows no name that is not UTF-8");
        };
        if name.contains(|c| c < ' ' || r#"<>:"/\|?*"#.contains(c)) {
            Some(r#"Windows allows no name with a control character or one of < > : " \ | ? *"#)
        } else if name.is_empty() || name.ends_with(['.', ' ']) {
            Some("Windows allows no name that ends in a dot or a space")
        } else if is_device(name) {
            Some("Windows keeps this name for a device")
        } else {
            None
        }
    }

    /// Whether an error means that this filesystem does not allow the name.
    pub(crate) fn rejects_name(error: &io::Error) -> bool {
        error.kind() == ErrorKind::InvalidFilename
    }

    pub(super) fn path_to(&self, name: &[u8]) -> io::Result<PathBuf> {
        match Self::objection_to(name) {
            Some(objection) => Err(io::Error::new(ErrorKind::InvalidFilename, objection)),
            None => Ok(self.0.join(path_of(name))),
        }
    }

    /// The path of a name that is not taken. Windows reports a taken name in several ways, and
    /// some of its calls would follow a symlink there.
    fn free_path(&self, name: &[u8]) -> io::Result<PathBuf> {
        let path = self.path_to(name)?;
        if path.symlink_metadata().is_ok() {
            Err(ErrorKind::AlreadyExists.into())
        } else {
            Ok(path)
        }
    }

    pub(crate) fn open_directory(&self, name: &[u8]) -> io::Result<Self> {
        let path = self.path_to(name)?;
        match path.symlink_metadata()?.is_dir() {
            true => Ok(Self(path)),
            false => Err(ErrorKind::NotADirectory.into()),
        }
    }

    pub(crate) fn open_file(&self, name: &[u8]) -> io::Result<File> {
        super::naming::open_to_lock(&self.path_to(name)?)
    }

    /// Every name but `.` and `..`, as the host spells it.
    pub(crate) fn names(&self) -> io::Result<Vec<Vec<u8>>> {
        self.0.read_dir()?.map(|entry| Ok(bytes_of(&entry?.file_name()).into())).collect()
    }

    pub(crate) fn status_of(&self, name: &[u8]) -> io::Result<Status> {
        file::of_entry(&self.path_to(name)?)
    }

    /// Removes a name. A directory must be empty.
    pub(crate) fn remove(&self, name: &[u8], kind: FileKind) -> io::Result<()> {
        let path = self.path_to(name)?;
        match kind == FileKind::Directory || path.symlink_metadata()?.file_type().is_symlink_dir() {
            true => fs::remove_dir(path),
            false => fs::remove_file(path),
        }
    }

    pub(crate) fn make_directory(&self, name: &[u8]) -> io::Result<()> {
        fs::create_dir(self.free_path(name)?)
    }

    pub(crate) fn make_file(&self, name: &[u8], _mode: u16) -> io::Result<File> {
        File::create_new(self.free_path(name)?)
    }

    /// This takes a privilege, or Developer Mode.
    pub(crate) fn make_symlink(
        &self,
        name: &[u8],
        target: &[u8],
        leads_to_directory: impl FnOnce() -> bool,
    ) -> io::Result<()> {
        let path = self.free_path(name)?;
        let target = windows_target(target)
            .ok_or_else(|| io::Error::other("its target is no path on Windows"))?;
        match leads_to_directory() {
            true => symlink_dir(target, &path),
            false => symlink_file(target, &path),
        }?;
        // Wine reports success, and makes nothing.
        path.symlink_metadata().map(drop).or(Err(ErrorKind::Unsupported.into()))
    }

    /// Gives the file `existing` of the directory `from` a further name here. Versions of Windows
    /// differ on whether that follows a symlink, so a symlink is refused.
    pub(crate) fn make_link(&self, name: &[u8], from: &Self, existing: &[u8]) -> io::Result<()> {
        let (path, existing) = (self.free_path(name)?, from.path_to(existing)?);
        match existing.symlink_metadata()?.is_file() {
            true => fs::hard_link(existing, path),
            false => Err(ErrorKind::Unsupported.into()),
        }
    }

    /// Windows has no devices, FIFOs or sockets of the kind that Linux has.
    pub(crate) fn make_special(
        &self,
        _: &[u8],
        _: FileKind,
        _device: (u32, u32),
    ) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }
}

/// A device's name counts in any case, and before any extension.
fn is_device(name: &str) -> bool {
    let stem = name.split('.').next().unwrap_or(name).trim_end_matches(' ').to_ascii_uppercase();
    match stem.strip_prefix("COM").or(stem.strip_prefix("LPT")) {
        Some(number) => {
            number.parse().is_ok_and(|digit| matches!(digit, '0'..='9' | '¹' | '²' | '³'))
        }
        None => matches!(&*stem, "CON" | "PRN" | "AUX" | "NUL" | "CONIN$" | "CONOUT$"),
    }
}

/// A target with backslashes. It never names a drive, a device or another machine.
fn windows_target(target: &[u8]) -> Option<String> {
    let target = str::from_utf8(target).ok()?;
    let names: Vec<_> = target.split('/').filter(|name| !name.is_empty()).collect();
    let is_allowed = |name: &&str| {
        matches!(*name, "." | "..") || OutputDirectory::objection_to(name.as_bytes()).is_none()
    };
    let root = if target.starts_with('/') { r"\" } else { "" };
    names.iter().all(is_allowed).then(|| format!("{root}{}", names.join(r"\")))
}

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
            Self::Directory(directory) => file::of_entry(&directory.0),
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_windows_would_read_as_something_else_are_refused() {
        let refused = r#"..\a|C:a|a:stream|a.|a |..|a?|a*|"|<|>|nul|Aux.c|com1 .x.y|LPT²|conin$"#;
        for name in refused.split('|').map(str::as_bytes).chain([&b"\xff"[..], b"a\n", b"a|b"]) {
            assert!(OutputDirectory::objection_to(name).is_some(), "{}", name.escape_ascii());
        }
        for name in [".a", " a", "a.b", "null", "com", "com10", "a.nul", "é"] {
            assert_eq!(OutputDirectory::objection_to(name.as_bytes()), None, "{name}");
        }
    }

    #[test]
    fn targets_get_backslashes_and_stay_on_their_drive() {
        for (target, expected) in [
            ("../lib/a.so", Some(r"..\lib\a.so")),
            ("/usr/bin/", Some(r"\usr\bin")),
            ("//server/share", Some(r"\server\share")),
            (r"\\server\share", None),
            ("C:/tree", None),
            ("/??/x", None),
            ("nul", None),
        ] {
            assert_eq!(windows_target(target.as_bytes()).as_deref(), expected, "{target}");
        }
    }
}
