//! Devices that are made of other devices: a part of one, and several laid side by side.

use super::{
    BlockDevice, BlockDeviceExt, FileRange, FileRanges, Hints, Shared, Span, SpanKind, SpanMap,
};
use crate::Result;
use crate::util::{clipped, merged, outside, overlap, shifted, widened};
use std::cell::LazyCell;
use std::io;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

const PAGE: u64 = 4096;
const SECTOR: u64 = 512;

/// Bytes to write, each with its offset in a disk. A later write covers an earlier one.
pub(crate) type Writes = Vec<(u64, Vec<u8>)>;

/// A range of another device.
pub(crate) struct Window<'a> {
    pub device: Shared<'a>,
    pub range: Range<u64>,
}

impl BlockDevice for Window<'_> {
    fn size(&self) -> u64 {
        self.range.end - self.range.start
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.check_range(offset, buf)?;
        self.device.read_at(self.range.start + offset, buf)
    }

    fn span_at(&self, offset: u64) -> Span {
        let Span { range, kind } = self.device.span_at(self.range.start + offset);
        Span { range: offset..range.end.min(self.range.end) - self.range.start, kind }
    }

    fn check_unchanged(&self) -> io::Result<()> {
        self.device.check_unchanged()
    }

    fn file_ranges(&self, least_len: u64) -> FileRanges<'_> {
        let parts = self.device.file_ranges(least_len).0.into_iter().filter_map(|own| {
            let range =
                Some(clipped(own.range.clone(), &self.range)).filter(|it| !it.is_empty())?;
            let moved = range.start - self.range.start..range.end - self.range.start;
            Some(FileRange { range: moved, ..own.part(range) })
        });
        FileRanges(parts.collect())
    }
}

/// Devices at their offsets, where a later one covers an earlier one. What none covers is unused.
pub(crate) struct Concat<'a> {
    size: u64,
    signature_len: u64,
    parts: Vec<(u64, Shared<'a>)>,
    zeros: Vec<Range<u64>>,
    spans: OnceLock<SpanMap>,
}

impl<'a> Concat<'a> {
    pub(crate) fn new(size: u64) -> Self {
        Self { size, signature_len: 0, parts: vec![], zeros: vec![], spans: OnceLock::new() }
    }

    /// Adds a part. One at the very start brings its signature.
    pub(crate) fn with(mut self, offset: u64, part: Shared<'a>) -> Self {
        if offset == 0 {
            self.signature_len = part.hints().signature_len;
        }
        self.parts.push((offset, part));
        self
    }

    pub(crate) fn with_writes(self, writes: Writes) -> Self {
        writes.into_iter().fold(self, |whole, (at, bytes)| whole.with(at, Arc::new(bytes)))
    }

    /// Adds writes whose bytes follow from the rest of the device, such as a GPT with the root hash
    /// in it. `make` is called when they are read, and gives the offsets and lengths of `shape`.
    pub(crate) fn with_late_writes(
        self,
        shape: &Writes,
        make: impl Fn() -> Result<Writes> + Send + Sync + 'a,
    ) -> Self {
        let make = Arc::new(make);
        shape.iter().enumerate().fold(self, |whole, (index, (at, bytes))| {
            whole.with(*at, Arc::new(LateWrite { size: bytes.size(), index, make: make.clone() }))
        })
    }

    /// Says that what is unused in this range must read as zeros.
    pub(crate) fn with_zeros(mut self, range: Range<u64>) -> Self {
        self.zeros.push(range);
        self
    }

    pub(crate) fn with_signature(self, signature_len: u64) -> Self {
        Self { signature_len, ..self }
    }

    fn block_size(&self) -> u64 {
        if self.size.is_multiple_of(PAGE) { PAGE } else { SECTOR }
    }

    /// What `of` gives for each part, as ranges of the whole.
    fn of_parts(
        &self,
        of: impl Fn(&Shared<'a>) -> Vec<Range<u64>>,
    ) -> impl Iterator<Item = Range<u64>> {
        let moved = move |(at, part): &(u64, _)| {
            Vec::from_iter(of(part).into_iter().map(|range| shifted(range, *at)))
        };
        self.parts.iter().flat_map(moved)
    }
}

impl BlockDevice for Concat<'_> {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.check_range(offset, buf)?;
        let end = offset + buf.len() as u64;
        let covering =
            self.parts.iter().rposition(|(at, part)| *at <= offset && end <= at + part.size());
        if covering.is_none() {
            buf.fill(0);
        }
        for (at, part) in &self.parts[covering.unwrap_or(0)..] {
            if let Some((buf, skip)) = overlap(buf, offset, shifted(0..part.size(), *at)) {
                part.read_at(skip, buf)?;
            }
        }
        Ok(())
    }

    fn span_at(&self, offset: u64) -> Span {
        let spans = self.spans.get_or_init(|| {
            let data = self.of_parts(|part| part.ranges(SpanKind::Data));
            let zeros = self.of_parts(|part| part.ranges(SpanKind::Zeros));
            SpanMap::new(data, zeros.chain(self.zeros.clone()), self.block_size(), self.size)
        });
        spans.at(offset)
    }

    fn check_unchanged(&self) -> io::Result<()> {
        self.parts.iter().try_for_each(|(_, part)| part.check_unchanged())
    }

    fn hints(&self) -> Hints {
        let block_size = self.block_size();
        let late = self.of_parts(|part| part.hints().late).map(|it| widened(it, block_size));
        let signature_len = self.signature_len.next_multiple_of(block_size);
        Hints { block_size, signature_len, late: merged(late), ..Hints::default() }
    }

    fn file_ranges(&self, least_len: u64) -> FileRanges<'_> {
        let mut found = Vec::new();
        for (index, (at, part)) in self.parts.iter().enumerate() {
            let later = self.parts[index + 1..].iter();
            let covered = LazyCell::new(|| merged(later.map(|(at, it)| *at..at + it.size())));
            for own in part.file_ranges(least_len).0 {
                let own = FileRange { range: shifted(own.range, *at), ..own };
                let shown = outside(clipped(own.range.clone(), &(0..self.size)), &covered);
                found.extend(shown.map(|range| own.part(range)));
            }
        }
        found.sort_by_key(|it| it.range.start);
        FileRanges(found)
    }
}

/// One of the writes that `make` gives.
struct LateWrite<F> {
    size: u64,
    index: usize,
    make: Arc<F>,
}

impl<F: Fn() -> Result<Writes> + Send + Sync> BlockDevice for LateWrite<F> {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        (self.make)()?[self.index].1.read_at(offset, buf)
    }

    fn hints(&self) -> Hints {
        Hints { late: std::iter::once(0..self.size).collect(), ..Hints::default() }
    }
}
