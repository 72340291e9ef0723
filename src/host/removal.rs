//! Removes a directory that another program has filled, however deep and whatever its modes.

use std::fs;
use std::path::Path;

/// Removes all that it can. No symlink is followed and no mount point is entered.
///
/// Each directory is first moved up into `top`, so that no path grows long and nothing recurses.
pub(crate) fn remove_tree(top: &Path) {
    let (mut pending, mut moved) = (vec![top.to_owned()], 0u64);
    while let Some(directory) = pending.pop() {
        let entries = Vec::from_iter(fs::read_dir(&directory).into_iter().flatten().flatten());
        for (entry, kind) in entries.iter().filter_map(|it| Some((it.path(), it.file_type().ok()?)))
        {
            if kind.is_dir() {
                moved += 1;
                let place = top.join(format!(".{moved}"));
                let rename = || fs::rename(&entry, &place);
                if rename().or_else(|error| unlock(&entry, error).and_then(|()| rename())).is_ok() {
                    unlock(&place, std::io::ErrorKind::PermissionDenied.into()).ok();
                    pending.push(place);
                }
            } else if let Err(error) = fs::remove_file(&entry)
                && kind.is_file()
            {
                unlock(&entry, error).and_then(|()| fs::remove_file(&entry)).ok();
            }
        }
        fs::remove_dir(&directory).ok();
    }
    fs::remove_dir(top).ok();
}

/// If `error` is a lack of permission, lets this user change a directory or a regular file.
fn unlock(path: &Path, error: std::io::Error) -> std::io::Result<()> {
    if error.kind() != std::io::ErrorKind::PermissionDenied {
        return Err(error);
    }
    #[cfg(back_end = "linux")]
    if let Ok(file) = fs::File::open(path)
        && let Ok(flags) = rustix::fs::ioctl_getflags(&file)
    {
        use rustix::fs::IFlags;
        rustix::fs::ioctl_setflags(&file, flags - IFlags::IMMUTABLE - IFlags::APPEND).ok();
    }
    let mut permissions = fs::symlink_metadata(path)?.permissions();
    #[cfg(unix)]
    std::os::unix::fs::PermissionsExt::set_mode(&mut permissions, 0o700);
    #[cfg(windows)]
    #[expect(clippy::permissions_set_readonly_false, reason = "Windows has no other users' bits")]
    permissions.set_readonly(false);
    fs::set_permissions(path, permissions)
}
