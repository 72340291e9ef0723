//! The back end for macOS. All but the few calls in `macos` run on Linux too, where they are tested.

#[cfg(target_os = "macos")]
mod macos;
pub(crate) mod space;
#[cfg(not(target_os = "macos"))]
mod stand_in;

pub(crate) mod device {
    pub(crate) use crate::host::lacking::device::*;
    use crate::host::{FileKind, Status};
    use std::path::Path;

    /// Whether a character device may be a disk, as `/dev/rdisk2` is on macOS. All but the null
    /// device are taken for disks.
    pub(crate) fn is_raw_disk(path: &Path) -> bool {
        let number = |path| {
            let status = Status::of_path(path).ok()?;
            (status.kind == FileKind::CharDevice).then_some(status.device)
        };
        number(path).is_some_and(|own| Some(own) != number(Path::new("/dev/null")))
    }
}

pub(crate) mod holes {
    #[cfg(target_os = "macos")]
    pub(crate) use super::macos::reported_data;
    pub(crate) use crate::host::lacking::extents;
    pub(crate) use crate::host::unix::holes::allocated_bytes;
    #[cfg(not(target_os = "macos"))]
    pub(crate) use crate::host::unix::holes::reported_data;
}

pub(crate) mod naming {
    pub(crate) use crate::host::lacking::{create_unnamed, give_name};
    pub(crate) use crate::host::unix::naming::{
        is_on_another_filesystem as is_mount_point, open_directory, open_to_lock, replace,
        symlink_loop,
    };
    use std::fs::{File, TryLockError};

    /// Takes the lock that keeps two runs from changing one file at once, unless another run has
    /// it. The lock lasts until the result is closed.
    pub(crate) fn try_lock(path: &std::path::Path) -> std::io::Result<Option<File>> {
        let file = crate::host::open_without_waiting(path)?;
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => Ok(None),
            locked => Ok(locked.map(|()| Some(file))?),
        }
    }
}
