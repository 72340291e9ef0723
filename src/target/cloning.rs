//! Has the host share the blocks of large source files with an image, as XFS and btrfs can.

use super::{WriteMethod, WriteOptions};
use crate::Result;
use crate::block::BlockDevice;
use crate::diag::cancel;
use crate::host::cloning::clone_range;
use crate::util::{shifted, total_len};
use std::fs::File;
use std::io::ErrorKind;
use std::ops::Range;

/// Shorter runs are copied. Each clone waits until its source is on disk, and cuts batches short.
const LEAST_CLONED: u64 = 1 << 20;
/// The unit in which hosts share blocks.
const BLOCK: u64 = 4096;

/// Clones into a private file, in which the image starts at `offset`. The result is the ranges of the
/// image, in order, that need not be written any more.
pub(super) fn clone_files(
    image: &dyn BlockDevice,
    file: &File,
    offset: u64,
    options: &WriteOptions,
) -> Result<Vec<Range<u64>>> {
    let mut cloned = Vec::new();
    if options.method != WriteMethod::Auto {
        return Ok(cloned);
    }
    for whole in image.file_ranges(LEAST_CLONED).0 {
        cancel::check()?;
        let Range { start, end } = shifted(whole.range.clone(), offset);
        let place = start.next_multiple_of(BLOCK)..end / BLOCK * BLOCK;
        let (from, mut result) = (whole.offset + (place.start - start), Ok(()));
        if place.is_empty() || !from.is_multiple_of(BLOCK) {
            continue;
        }
        whole.file.with_open(&mut |open| result = clone_range(open, from, file, &place))?;
        match result {
            Ok(()) => cloned.push(place.start - offset..place.end - offset),
            Err(error) if error.kind() == ErrorKind::Unsupported => break,
            // Whatever else is in the way, a write either succeeds or says what is wrong.
            Err(_) => {}
        }
    }
    if let Some(progress) = &options.progress {
        progress.expect(cloned.iter().cloned());
        progress.advance(total_len(&cloned));
    }
    Ok(cloned)
}
