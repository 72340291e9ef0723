//! Gives a file of the host the attributes of an inode. What the host refuses is a loss, and no error.

use super::Job;
use crate::ext::format::xattr::{ACCESS_ACL_NAME, DEFAULT_ACL_NAME};
use crate::ext::inode_kind::bit;
use crate::ext::read::FileType;
use crate::host::{Moment, OutputDirectory, OutputFile};
use crate::job::extract::listing::{Index, Opened, TOP};
use crate::volume::Stat;
use crate::{Flag, Result, Timestamp};
use std::ops::Range;

const ACLS: [&[u8]; 2] = [ACCESS_ACL_NAME, DEFAULT_ACL_NAME];
const SET_UID: u16 = 0o4000;
const SET_GID: u16 = 0o2000;
/// Every filesystem holds the seconds from 1981 to 2038. It clamps others without an error.
const ORDINARY_TIMES: Range<i64> = 347_155_200..1 << 31;

/// Removes the ACLs that a file has from the host. Nearly always it has none.
pub(crate) fn remove_acls(file: OutputFile<'_>) {
    ACLS.iter().for_each(|name| drop(file.remove_xattr(name)));
}

/// Does what must come before a directory is filled.
pub(crate) fn prepare_directory(
    job: &Job<'_>,
    index: Index,
    directory: &OutputDirectory,
) -> Result<()> {
    let file = OutputFile::of_directory(directory);
    if index == TOP && job.listing.has_own_top {
        make_writable(file);
    }
    // Only an empty directory takes this flag. A refusal is noted when it is tried again at the end.
    if job.listing.items[index].has_flags
        && job.listing.open(index)?.inode.flags.has(Flag::Casefold)
    {
        file.set_flag(bit(Flag::Casefold)).ok();
    }
    Ok(())
}

/// Restores all but the flags. `may_have_acls` says that the host may have given the file some.
///
/// The order matters. A change of owner clears set-id bits and capabilities, an ACL changes the mode,
/// and an ordinary user sets `user.*` attributes only on a file whose mode allows writing.
pub(crate) fn restore(
    job: &Job<'_>,
    index: Index,
    file: OutputFile<'_>,
    Opened { inode, xattrs, .. }: &Opened<'_>,
    may_have_acls: bool,
) -> Result<()> {
    let (losses, is_symlink) = (&job.losses, inode.file_type == FileType::Symlink);
    if may_have_acls && !is_symlink {
        remove_acls(file);
    }
    let status = file.status().map_err(|cause| job.failed(index, cause))?;
    let mut mode = inode.mode;
    if job.listing.has_owners()
        && (status.uid, status.gid) != (inode.uid, inode.gid)
        && let Err(cause) = file.set_owner(inode.uid, inode.gid)
    {
        losses.attribute(index, "owner or group", cause);
        // A program must not come to run as the user who has extracted it.
        let wrong = u16::from(status.uid != inode.uid) * SET_UID
            + u16::from(status.gid != inode.gid) * SET_GID;
        if mode & wrong != 0 && inode.file_type == FileType::Regular {
            mode &= !wrong;
            losses.attribute(index, "set-id bit", "the file has another owner or group");
        }
    }
    for acls in [false, true] {
        for (name, value) in xattrs.iter().filter(|(name, _)| ACLS.contains(name) == acls) {
            file.set_xattr(name, value).unwrap_or_else(|cause| losses.xattr(index, name, cause));
        }
    }
    if !is_symlink && (status.mode != mode || !xattrs.is_empty()) {
        file.set_mode(mode).unwrap_or_else(|cause| losses.attribute(index, "mode", cause));
    }
    let moment = |time: Timestamp| -> Moment { (time.seconds(), time.nanoseconds()) };
    let seconds = inode.mtime.seconds();
    if let Err(cause) = file.set_times(moment(inode.atime), moment(inode.mtime)) {
        losses.attribute(index, "time", cause);
    } else if !ORDINARY_TIMES.contains(&seconds)
        && file.status().is_ok_and(|status| status.modified.0 != seconds)
    {
        losses.attribute(index, "time", "the host's filesystem cannot hold it");
    }
    Ok(())
}

/// Restores the project id and the flags. This comes last, since two flags forbid any other change.
pub(crate) fn restore_flags(job: &Job<'_>, index: Index, file: OutputFile<'_>, inode: &Stat) {
    if inode.project != 0 {
        let set = file.set_project(inode.project);
        set.unwrap_or_else(|cause| job.losses.attribute(index, "project id", cause));
    }
    let others = inode.flags.iter().filter(|flag| !matches!(flag, Flag::Append | Flag::Immutable));
    let locks = [Flag::Append, Flag::Immutable].into_iter().filter(|&flag| inode.flags.has(flag));
    for flag in others.chain(locks) {
        file.set_flag(bit(flag)).unwrap_or_else(|cause| job.losses.flag(index, flag, cause));
    }
}

/// The same for an entry of `directory` that is no directory itself.
pub(crate) fn restore_flags_of_file(
    job: &Job<'_>,
    index: Index,
    directory: &OutputDirectory,
) -> Result<()> {
    let (name, inode) = (&job.listing.items[index].name, job.listing.open(index)?.inode);
    // Nothing but a regular file is opened, since opening a device can have effects.
    let opened = (inode.file_type == FileType::Regular).then(|| directory.open_file(name).ok());
    match opened.flatten() {
        Some(file) => restore_flags(job, index, OutputFile::Open(&file), &inode),
        None if job.losses.is_left_out(index) => {}
        None => restore_flags(job, index, OutputFile::Named(directory, name), &inode),
    }
    Ok(())
}

/// Opens up a directory that an earlier extraction has left read-only. It gets its mode at the end.
pub(crate) fn make_writable(directory: OutputFile<'_>) {
    const OWNER: u16 = 0o700;
    if let Some(status) = directory.status().ok().filter(|status| status.mode & OWNER != OWNER) {
        directory.set_mode(status.mode | OWNER).ok();
    }
}
