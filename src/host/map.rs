//! Memory maps: of a range of the output, and as a buffer for direct writes.
#![allow(unsafe_code)]

use crate::util::num::fit;
use memmap2::{MmapMut, MmapOptions};
use std::fs::File;
use std::io;
use std::ops::Range;

/// Mapped memory, which is a mutable slice of bytes until it is dropped.
pub(crate) type Memory = MmapMut;

/// Maps a range of a new file, ready to be stored to.
///
/// A store that the filesystem cannot back is SIGBUS. So the caller must have reserved the range,
/// and on Linux every page is made writable here, where failure is an error.
pub(crate) fn map(file: &File, range: &Range<u64>) -> io::Result<Memory> {
    let mut options = MmapOptions::new();
    options.offset(range.start).len(fit(range.end - range.start));
    // SAFETY: the file is one that this process has just made, under no name or a private one, so
    // nothing else changes or shortens it; and no two batches overlap.
    let map = unsafe { options.map_mut(file) }?;
    ask_for_huge_pages(&map);
    #[cfg(back_end = "linux")]
    map.advise(memmap2::Advice::PopulateWrite)?;
    Ok(map)
}

/// Memory on a page boundary, as direct writes need. As one huge page it is also one piece to the
/// disk, which takes it much faster than 512 small ones.
pub(crate) fn aligned_buffer(len: usize) -> io::Result<Memory> {
    MmapMut::map_anon(len).inspect(ask_for_huge_pages)
}

/// Huge pages only make it faster, and not every kernel has them.
fn ask_for_huge_pages(_memory: &Memory) {
    #[cfg(back_end = "linux")]
    _memory.advise(memmap2::Advice::HugePage).ok();
}
