//! The calls that only macOS has.
#![allow(unsafe_code)]

use crate::host::unix::holes;
use crate::util::num::fit;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;

/// No space can be set aside for a range: `F_PREALLOCATE` only appends, and APFS copies on write.
pub(crate) fn reserve(_file: &File, _range: &Range<u64>) -> io::Result<bool> {
    Ok(false)
}

/// Frees a range of whole blocks, which then reads as zeros.
pub(crate) fn punch_hole(file: &File, range: &Range<u64>) -> io::Result<()> {
    let (fp_offset, fp_length) = (fit(range.start), fit(range.end - range.start));
    let hole = libc::fpunchhole_t { fp_flags: 0, reserved: 0, fp_offset, fp_length };
    // SAFETY: the call reads one `fpunchhole_t` through the pointer, and keeps nothing.
    match unsafe { libc::fcntl(file.as_raw_fd(), libc::F_PUNCHHOLE, &raw const hole) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// A file that is compressed, or is still in iCloud, looks like one hole, so there is no answer.
pub(crate) fn reported_data(file: &File, len: u64) -> Option<Vec<Range<u64>>> {
    const SF_DATALESS: u32 = 0x4000_0000;
    let is_plain =
        rustix::fs::fstat(file).ok()?.st_flags & (libc::UF_COMPRESSED | SF_DATALESS) == 0;
    holes::reported_data(file, len).filter(|_| is_plain)
}
