//! A disk with a new filesystem in it, as one image. This is for a disk that is compressed or
//! Android sparse, and so has no file that could be cloned or copied.

use super::place::Room;
use crate::disk::Disk;
use crate::num::fit;
use crate::output::{Image, Span, SpanKind};
use crate::{Error, Result};
use std::ops::Range;

const BLOCK: u64 = 4096;
/// Outside the filesystem, holes shorter than this may be written as zeros.
const STEP: u64 = 64 << 10;

pub struct WholeDisk<'a, I> {
    pub disk: &'a Disk,
    /// The bytes of the disk that give way to the filesystem.
    pub place: Range<u64>,
    pub room: &'a Room,
    pub filesystem: &'a I,
}

impl<I: Image> WholeDisk<'_, I> {
    /// The parts of the disk that are kept, each with its new offset.
    fn kept(&self) -> [(Range<u64>, u64); 2] {
        let after = self.place.start + self.room.len;
        [(0..self.place.start, 0), (self.place.end..self.disk.len(), after)]
    }

    /// The ranges that may hold bytes other than zero, in no order.
    fn data(&self) -> Vec<Range<u64>> {
        let start = self.place.start;
        let spans = self.filesystem.spans().into_iter().filter(|span| span.kind == SpanKind::Bytes);
        let mut data: Vec<_> = spans.map(|s| start + s.range.start..start + s.range.end).collect();
        data.extend(self.room.patches.iter().map(|(at, bytes)| *at..at + bytes.len() as u64));
        for (part, to) in self.kept() {
            let mut at = self.disk.next_data(part.start);
            while at < part.end {
                let end = (at + STEP).min(part.end);
                data.push(at - part.start + to..end - part.start + to);
                at = self.disk.next_data(end);
            }
        }
        data
    }
}

/// The part of `buf` that `len` bytes at `at` cover, where `buf` starts at `offset`. The result
/// also says how far into those bytes the part starts.
fn overlap(buf: &mut [u8], offset: u64, at: u64, len: u64) -> Option<(&mut [u8], u64)> {
    let (from, to) = (offset.max(at), (offset + buf.len() as u64).min(at + len));
    (from < to).then(|| (&mut buf[fit(from - offset)..fit(to - offset)], from - at))
}

impl<I: Image> Image for WholeDisk<'_, I> {
    /// That of the filesystem, and a buffer for its whole blocks.
    type Worker = (I::Worker, Vec<u8>);

    fn len(&self) -> u64 {
        self.disk.len() - (self.place.end - self.place.start) + self.room.len
    }

    fn block_size(&self) -> u64 {
        if self.len().is_multiple_of(BLOCK) { BLOCK } else { 512 }
    }

    fn signature_len(&self) -> u64 {
        0
    }

    fn spans(&self) -> Vec<Span> {
        let (block, len) = (self.block_size(), self.len());
        let mut data = self.data();
        data.sort_unstable_by_key(|range| range.start);
        let (mut spans, mut reached) = (Vec::<Span>::new(), 0);
        for range in data {
            let (start, end) =
                (range.start / block * block, range.end.next_multiple_of(block).min(len));
            match spans.last_mut() {
                Some(last) if start <= reached => last.range.end = reached.max(end),
                _ => spans.extend([
                    Span { range: reached..start, kind: SpanKind::Zeros },
                    Span { range: start..end, kind: SpanKind::Bytes },
                ]),
            }
            reached = reached.max(end);
        }
        spans.push(Span { range: reached..len, kind: SpanKind::Zeros });
        spans.retain(|span| !span.range.is_empty());
        spans
    }

    fn fill(&self, (worker, blocks): &mut Self::Worker, offset: u64, buf: &mut [u8]) -> Result<()> {
        buf.fill(0);
        for (part, to) in self.kept() {
            if let Some((buf, skip)) = overlap(buf, offset, to, part.end - part.start) {
                let read = self.disk.read(part.start + skip, buf);
                read.map_err(|cause| Error::read(self.disk.name(), cause))?;
            }
        }
        let (len, block) = (self.filesystem.len(), self.filesystem.block_size());
        if let Some((buf, skip)) = overlap(buf, offset, self.place.start, len) {
            let start = skip / block * block;
            let end = (skip + buf.len() as u64).next_multiple_of(block).min(len);
            blocks.resize(fit(end - start), 0);
            self.filesystem.fill(worker, start, blocks)?;
            buf.copy_from_slice(&blocks[fit(skip - start)..][..buf.len()]);
        }
        for (at, bytes) in &self.room.patches {
            if let Some((buf, skip)) = overlap(buf, offset, *at, bytes.len() as u64) {
                buf.copy_from_slice(&bytes[fit(skip)..][..buf.len()]);
            }
        }
        Ok(())
    }

    fn finish(&self) -> Result<()> {
        self.filesystem.finish().and_then(|()| self.disk.check_unchanged())
    }
}
