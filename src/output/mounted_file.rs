//! An output that is a mount point, as a file is that has been bind-mounted into a container.
//!
//! No rename can replace such a file. So the image is built whole somewhere else and then copied
//! in, which is the one step of a build to a file that is not atomic.

use super::batches;
use super::loop_mounts;
use crate::num::fit;
use crate::tree::holes::is_zero;
use rustix::fs::{AtFlags, CWD, StatxAttributes, StatxFlags, statx};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

/// Before Linux 5.8, this knows only a file from another filesystem than its directory's.
pub fn is_mount_point(file: &Path, directory: &Path) -> bool {
    let status = statx(CWD, file, AtFlags::empty(), StatxFlags::empty()).ok();
    match status.filter(|status| status.stx_attributes_mask.contains(StatxAttributes::MOUNT_ROOT)) {
        Some(status) => status.stx_attributes.contains(StatxAttributes::MOUNT_ROOT),
        None => {
            matches!((file.metadata(), directory.metadata()), (Ok(a), Ok(b)) if a.dev() != b.dev())
        }
    }
}

/// A file without a name to build in, for when the target's directory cannot hold one.
pub fn scratch_file(preferred: Option<&Path>) -> io::Result<File> {
    tempfile::tempfile_in(preferred.unwrap_or(Path::new("/var/tmp")))
        .or_else(|_| tempfile::tempfile_in("/tmp"))
}

/// Makes `target` a sparse copy of `whole`, which is zero outside `ranges`.
pub fn copy_in(whole: &File, ranges: &[Range<u64>], target: &Path, sync: bool) -> io::Result<()> {
    if loop_mounts::covers(target, &(0..u64::MAX)) {
        return Err(io::Error::other(loop_mounts::BUSY));
    }
    let (output, len) = (File::create(target)?, whole.metadata()?.len());
    output.set_len(len)?;
    let mut pieces = ranges.iter().flat_map(|range| batches::cut(range.start..range.end.min(len)));
    let mut buffer = Vec::new();
    // The piece with the superblock goes last, so that an interrupted copy is not taken for whole.
    let first = pieces.next();
    for piece in pieces.chain(first) {
        buffer.resize(fit(piece.end - piece.start), 0);
        whole.read_exact_at(&mut buffer, piece.start)?;
        if !is_zero(&buffer) {
            output.write_all_at(&buffer, piece.start)?;
        }
    }
    if sync { output.sync_all() } else { Ok(()) }
}
