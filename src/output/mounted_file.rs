//! An output that is a mount point, as a file is that has been bind-mounted into a container.
//!
//! No rename can replace such a file. So the image is built whole somewhere else and then copied
//! in, which is the one step of a build to a file that is not atomic.

use super::batches;
use crate::host::{Positioned, device, space};
use crate::util::bytes::is_zero;
use crate::util::num::fit;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::Path;

/// Makes `target` a sparse copy of `whole`, which is zero outside `ranges`.
pub(crate) fn copy_in(
    whole: &File,
    ranges: &[Range<u64>],
    target: &Path,
    sync: bool,
) -> io::Result<()> {
    let (output, len) =
        (device::open_unless_in_use(target, &(0..u64::MAX))?, whole.metadata()?.len());
    output.set_len(0)?;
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
    if sync { space::sync(&output) } else { Ok(()) }
}
