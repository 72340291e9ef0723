//! Paths of the host, whose bytes are UTF-8.

use crate::host::FileKind;
use std::borrow::Cow;
use std::io;
use std::path::{Component, Path, PathBuf, Prefix};

/// The path that these bytes spell. For valid Unicode, this is the inverse of `bytes_of`.
pub(crate) fn path_of(bytes: &[u8]) -> Cow<'_, Path> {
    match String::from_utf8_lossy(bytes) {
        Cow::Borrowed(text) => Path::new(text).into(),
        Cow::Owned(text) => PathBuf::from(text).into(),
    }
}

/// How many bytes at the start of an argument name a drive, whose colon separates nothing. A letter
/// and a colon count only before a slash, so that `a:latest` is still a directory and a tag.
pub(crate) fn drive_len(argument: &[u8]) -> usize {
    let verbatim = if argument.starts_with(br"\\?\") { 4 } else { 0 };
    match argument[verbatim..] {
        [letter, b':', b'/' | b'\\', ..] if letter.is_ascii_alphabetic() => verbatim + 2,
        _ => 0,
    }
}

/// The absolute path of something that exists, with no symlink in it. It starts with `\\?\`.
///
/// Some RAM disks and shared folders cannot name an open file, and wine cannot if the path is long.
/// The path is then put together from that of its directory.
pub(crate) fn real_path(path: &Path) -> io::Result<PathBuf> {
    path.canonicalize().or_else(|error| {
        let path = std::path::absolute(path)?;
        // This also fails for a loop of symlinks.
        path.metadata()?;
        match (path.parent(), path.file_name(), path.components().next()) {
            (Some(parent), Some(name), _) => match path.read_link() {
                Ok(target) => real_path(&parent.join(target)),
                Err(_) => Ok(real_path(parent)?.join(name)),
            },
            (.., Some(Component::Prefix(prefix))) => match prefix.kind() {
                Prefix::Disk(letter) => Ok(format!(r"\\?\{}:\", char::from(letter)).into()),
                kind if kind.is_verbatim() => Ok(path),
                _ => Err(error),
            },
            _ => Err(error),
        }
    })
}

/// The directory for large temporary files.
pub(crate) fn scratch_directories() -> Vec<PathBuf> {
    vec![std::env::temp_dir()]
}

/// The type of what a path names, if its form says that it is no file. Merely to open such a path
/// could use up a pipe's connection, so it is not asked.
pub(super) fn device_kind(path: &Path) -> Option<FileKind> {
    // This also turns `NUL` into `\\.\NUL`.
    let path = std::path::absolute(path).ok()?;
    let mut components = path.components();
    let Some(Component::Prefix(prefix)) = components.next() else { return None };
    let is_whole = prefix.as_os_str() == path.as_os_str();
    match prefix.kind() {
        Prefix::DeviceNS(name) | Prefix::Verbatim(name) => {
            match &*name.to_string_lossy().to_ascii_lowercase() {
                "pipe" => Some(FileKind::Fifo),
                "nul" | "con" | "conin$" | "conout$" => Some(FileKind::CharDevice),
                "globalroot" if components.count() <= 4 => Some(FileKind::BlockDevice),
                _ => is_whole.then_some(FileKind::BlockDevice),
            }
        }
        Prefix::VerbatimDisk(_) => is_whole.then_some(FileKind::BlockDevice),
        Prefix::Disk(_) | Prefix::UNC(..) | Prefix::VerbatimUNC(..) => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_drive_is_a_letter_and_a_colon_before_a_slash() {
        let cases = [(r"C:\x:tag", 2), ("d:/", 2), (r"\\?\C:\x", 6), ("a:latest", 0), ("ab:/x", 0)];
        for (argument, len) in cases {
            assert_eq!(drive_len(argument.as_bytes()), len, "{argument}");
        }
    }

    /// Only the form of these paths is looked at. Nothing is opened.
    #[test]
    fn disks_and_pipes_are_known_by_their_paths() {
        for (path, kind) in [
            (r"\\.\PhysicalDrive9", Some(FileKind::BlockDevice)),
            (r"//./Q:", Some(FileKind::BlockDevice)),
            (r"\\?\Q:", Some(FileKind::BlockDevice)),
            (r"\\?\Volume{0}", Some(FileKind::BlockDevice)),
            (r"\\?\GLOBALROOT\Device\Harddisk9\Partition1", Some(FileKind::BlockDevice)),
            (r"\\.\pipe\image", Some(FileKind::Fifo)),
            ("NUL", Some(FileKind::CharDevice)),
            (r"\\?\Volume{0}\a.img", None),
            (r"\\?\Q:\a.img", None),
            (r"\\.\Q:\a.img", None),
            ("a.img", None),
        ] {
            assert_eq!(device_kind(Path::new(path)), kind, "{path}");
        }
    }
}
