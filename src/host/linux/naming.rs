//! Makes files without a name, gives them one when they are whole, and locks what they replace.

use crate::host::unix::naming::is_on_another_filesystem;
pub(crate) use crate::host::unix::naming::{open_directory, open_to_lock, replace, symlink_loop};
use crate::host::unix::paths::proc_path;
use rustix::fs::{self, AtFlags, CWD, Mode, OFlags, StatxAttributes, StatxFlags};
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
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

/// Takes the lock that keeps two runs from changing one file at once, unless another run has it.
/// The lock lasts until the result is closed.
///
/// It is a shared lock on one byte, which counts only if nobody else has the same. That needs no
/// permission to write, and does not wait for `flock(1)` around the command, or for QEMU.
#[allow(unsafe_code)]
pub(crate) fn try_lock(path: &Path) -> io::Result<Option<File>> {
    const BYTE: libc::off_t = 0x6534_696D;
    let file = crate::host::open_without_waiting(path)?;
    let ask = |request, kind: libc::c_int| {
        // SAFETY: every field of the structure is a number.
        let mut lock: libc::flock = unsafe { std::mem::zeroed() };
        (lock.l_type, lock.l_start, lock.l_len) = (kind.try_into().unwrap_or(0), BYTE, 1);
        // SAFETY: both requests take a pointer to this structure, and keep nothing.
        match unsafe { libc::fcntl(file.as_raw_fd(), request, &raw mut lock) } {
            0 => Ok(lock),
            _ => Err(io::Error::last_os_error()),
        }
    };
    ask(libc::F_OFD_SETLK, libc::F_RDLCK)?;
    let other = ask(libc::F_OFD_GETLK, libc::F_WRLCK)?;
    // A lock on more than that byte is another program's.
    let is_taken = libc::c_int::from(other.l_type) != libc::F_UNLCK && other.l_start == BYTE;
    Ok((!is_taken).then_some(file))
}
