//! A disk with a new filesystem in it, as one image. This is for a disk that has no file that could
//! be cloned or copied, and for one whose hash tree changes with the filesystem.

use super::place::Room;
use crate::disk::Disk;
use crate::output::{Image, Span};
use crate::tree::host_file::Reader;
use crate::wrap::{Assembly, Shared};
use crate::{Error, Result};
use std::ops::Range;
use std::sync::Arc;

/// Outside the filesystem, holes shorter than this may be written as zeros.
const STEP: u64 = 64 << 10;

/// The disk with `filesystem` in `place`, which gets a new length.
pub(crate) fn with_filesystem<'a>(
    disk: &'a Disk,
    place: Range<u64>,
    room: &Room,
    filesystem: Shared<'a>,
) -> Assembly<'a> {
    let (after, len) = (place.start + room.len, disk.len() - (place.end - place.start) + room.len);
    let whole = Assembly::new(len)
        .with_zeros(0..len)
        .with(0, Arc::new(Kept { disk, range: 0..place.start }))
        .with(after, Arc::new(Kept { disk, range: place.end..disk.len() }))
        .with(place.start, filesystem);
    room.patches.iter().fold(whole, |whole, (at, bytes)| whole.with(*at, Arc::new(bytes.clone())))
}

/// A part of the old disk.
struct Kept<'a> {
    disk: &'a Disk,
    range: Range<u64>,
}

impl Image for Kept<'_> {
    fn len(&self) -> u64 {
        self.range.end - self.range.start
    }

    fn block_size(&self) -> u64 {
        1
    }

    fn spans(&self) -> Vec<Span> {
        let Range { start, end } = self.range;
        let (mut spans, mut at) = (Vec::new(), self.disk.next_data(start));
        while at < end {
            let next = (at + STEP).min(end);
            spans.push(Span::bytes(at - start..next - start));
            at = self.disk.next_data(next);
        }
        spans
    }

    fn fill(&self, _: &mut Reader, offset: u64, buf: &mut [u8]) -> Result<()> {
        let read = self.disk.read(self.range.start + offset, buf);
        read.map_err(|cause| Error::read(self.disk.name(), cause))
    }

    fn finish(&self) -> Result<()> {
        self.disk.check_unchanged()
    }
}
