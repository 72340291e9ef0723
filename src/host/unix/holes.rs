//! What the host says about the holes of a file. Callers decide how far to believe it.

use rustix::fs::{SeekFrom, fstat, seek};
use rustix::io::Errno;
use std::fs::File;
use std::ops::Range;

/// The bytes that a file takes on its disk, by its block count (`st_blocks`).
pub(crate) fn allocated_bytes(file: &File) -> Option<u64> {
    const SECTOR: u64 = 512;
    u64::try_from(fstat(file).ok()?.st_blocks).ok()?.checked_mul(SECTOR)
}

/// The ranges of data in a file of `len` bytes, by `SEEK_DATA` and `SEEK_HOLE`. There is no answer
/// if those fail or go backwards.
pub(crate) fn reported_data(file: &File, len: u64) -> Option<Vec<Range<u64>>> {
    let (mut data, mut offset) = (Vec::new(), 0);
    while offset < len {
        // macOS answers `SEEK_DATA` rightly only from inside a hole, so the first hole is found first.
        let starts_with_data =
            cfg!(back_end = "posix") && offset == 0 && seek(file, SeekFrom::Hole(0)).ok()? > 0;
        let start = match if starts_with_data { Ok(0) } else { seek(file, SeekFrom::Data(offset)) }
        {
            Err(Errno::NXIO) => break,
            Ok(start) if start >= len => break,
            start => start.ok().filter(|&start| start >= offset)?,
        };
        offset = seek(file, SeekFrom::Hole(start)).ok().filter(|&end| end > start)?.min(len);
        data.push(start..offset);
    }
    Some(data)
}

/// Prepares a new file to have holes, which any file on Unix may.
pub(crate) fn allow_holes(_file: &File) {}
