//! Makes files without a name, and gives them one when they are whole.

use crate::host::unix::naming::is_on_another_filesystem;
pub(crate) use crate::host::unix::naming::{open_directory, open_to_lock, replace, symlink_loop};
use crate::host::unix::paths::proc_path;
use rustix::fs::{self, AtFlags, CWD, Mode, OFlags, StatxAttributes, StatxFlags};
use std::fs::File;
use std::io;
use std::path::Path;

/// A new file in `directory` that has no name, and the mode that the umask gives. There is none if
/// the filesystem cannot make such a file, or if [`give_name`] could not name it.
pub(crate) fn create_unnamed(directory: &Path) -> Option<File> {
    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
    let file = fs::open(directory, flags, Mode::from_raw_mode(0o666)).ok()?;
    proc_path(&file).exists().then(|| file.into())
}

/// Gives a file from [`create_unnamed`] a name that is not taken.
pub(crate) fn give_name(file: &File, path: &Path) -> io::Result<()> {
    Ok(fs::linkat(CWD, proc_path(file), CWD, path, AtFlags::SYMLINK_FOLLOW)?)
}

/// Whether a file in `directory` is a mount point, which no rename can replace. Before Linux 5.8,
/// this knows only a file that is from another filesystem than its directory's.
pub(crate) fn is_mount_point(file: &Path, directory: &Path) -> bool {
    const MOUNT_ROOT: StatxAttributes = StatxAttributes::MOUNT_ROOT;
    match fs::statx(CWD, file, AtFlags::empty(), StatxFlags::empty()) {
        Ok(found) if found.stx_attributes_mask.contains(MOUNT_ROOT) => {
            found.stx_attributes.contains(MOUNT_ROOT)
        }
        _ => is_on_another_filesystem(file, directory),
    }
}
