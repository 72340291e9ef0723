//! An image that is put together from others.

use super::Shared;
use crate::Result;
use crate::output::{Image, Span};
use crate::tree::host_file::Reader;
use crate::util::num::fit;
use crate::util::ranges::{merged, overlap, shifted, widened};
use std::ops::Range;

const PAGE: u64 = 4096;
const SECTOR: u64 = 512;

/// Images at their offsets, where a later one covers an earlier one. What none covers is unused.
pub(crate) struct Assembly<'a> {
    len: u64,
    signature_len: u64,
    parts: Vec<(u64, Shared<'a>)>,
    zeros: Vec<Range<u64>>,
}

impl<'a> Assembly<'a> {
    pub(crate) fn new(len: u64) -> Self {
        Self { len, signature_len: 0, parts: Vec::new(), zeros: Vec::new() }
    }

    /// Adds a part. One at the very start brings its signature.
    pub(crate) fn with(mut self, offset: u64, part: Shared<'a>) -> Self {
        if offset == 0 {
            self.signature_len = part.signature_len();
        }
        self.parts.push((offset, part));
        self
    }

    /// Says that what is unused in this range must read as zeros.
    pub(crate) fn with_zeros(mut self, range: Range<u64>) -> Self {
        self.zeros.push(range);
        self
    }

    pub(crate) fn with_signature(self, signature_len: u64) -> Self {
        Self { signature_len, ..self }
    }
}

impl Image for Assembly<'_> {
    fn len(&self) -> u64 {
        self.len
    }

    fn block_size(&self) -> u64 {
        if self.len.is_multiple_of(PAGE) { PAGE } else { SECTOR }
    }

    fn signature_len(&self) -> u64 {
        self.signature_len.next_multiple_of(self.block_size())
    }

    fn spans(&self) -> Vec<Span> {
        let mut spans: Vec<_> = self.zeros.iter().cloned().map(Span::zeros).collect();
        for (offset, part) in &self.parts {
            let moved = |span: Span| Span { range: shifted(span.range, *offset), ..span };
            spans.extend(part.spans().into_iter().map(moved));
        }
        Span::normalised(&spans, self)
    }

    fn late(&self) -> Vec<Range<u64>> {
        merged(self.parts.iter().flat_map(|(offset, part)| {
            part.late().into_iter().map(|range| widened(shifted(range, *offset), self.block_size()))
        }))
    }

    fn fill(&self, reader: &mut Reader, offset: u64, buf: &mut [u8]) -> Result<()> {
        let end = offset + buf.len() as u64;
        let covering =
            self.parts.iter().rposition(|(at, part)| *at <= offset && end <= at + part.len());
        if covering.is_none() {
            buf.fill(0);
        }
        for (at, part) in &self.parts[covering.unwrap_or(0)..] {
            if let Some((buf, skip)) = overlap(buf, offset, shifted(0..part.len(), *at)) {
                part.read(reader, skip, buf)?;
            }
        }
        Ok(())
    }

    fn finish(&self) -> Result<()> {
        self.parts.iter().try_for_each(|(_, part)| part.finish())
    }
}

/// A few bytes that follow from the rest of an image, such as a GPT with the root hash in it.
pub(crate) struct Late<F> {
    pub len: u64,
    pub make: F,
}

impl<F: Fn() -> Result<Vec<u8>> + Send + Sync> Image for Late<F> {
    fn len(&self) -> u64 {
        self.len
    }

    fn block_size(&self) -> u64 {
        1
    }

    fn spans(&self) -> Vec<Span> {
        vec![Span::bytes(0..self.len)]
    }

    fn late(&self) -> Vec<Range<u64>> {
        std::iter::once(0..self.len).collect()
    }

    fn fill(&self, _: &mut Reader, offset: u64, buf: &mut [u8]) -> Result<()> {
        buf.copy_from_slice(&(self.make)()?[fit(offset)..][..buf.len()]);
        Ok(())
    }
}
