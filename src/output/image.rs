//! An image as the outputs and the wrappers see it.

use crate::Result;
use crate::tree::host_file::Reader;
use crate::util::num::fit;
use crate::util::ranges::{merged, outside, widened};
use std::ops::Range;

/// A length, the spans that matter, and a way to fill any range, in any order and on any thread.
pub(crate) trait Image: Send + Sync {
    fn len(&self) -> u64;

    /// Spans start and end on multiples of this, or at the end of the image.
    fn block_size(&self) -> u64;

    /// How many bytes at the start hold what the image is recognised by, such as its superblock. In
    /// place they are written last, so that an interrupted write leaves nothing that would be mounted.
    fn signature_len(&self) -> u64 {
        0
    }

    /// The ranges whose content matters, in order and without overlap. What lies between them is
    /// unused, and may hold anything.
    fn spans(&self) -> Vec<Span>;

    /// The ranges whose bytes follow from the rest, as a hash tree does. They can be filled at any
    /// time, but the source is read only once if they are filled after the rest.
    fn late(&self) -> Vec<Range<u64>> {
        Vec::new()
    }

    /// Ranges, in order, each of which costs less if it is filled from its start to its end.
    fn sequences(&self) -> Vec<Range<u64>> {
        Vec::new()
    }

    /// Sets every byte of `buf`, which starts and ends where spans may. Unused bytes become zeros.
    fn fill(&self, reader: &mut Reader, offset: u64, buf: &mut [u8]) -> Result<()>;

    /// Is called after the last fill, and fails if a source file has changed meanwhile.
    fn finish(&self) -> Result<()> {
        Ok(())
    }

    /// As [`Image::fill`], for any range. Past the end of the image there are zeros.
    fn read(&self, reader: &mut Reader, mut offset: u64, buf: &mut [u8]) -> Result<()> {
        let (block, len) = (self.block_size(), self.len());
        let (mut buf, beyond) =
            buf.split_at_mut(fit(len.saturating_sub(offset).min(buf.len() as u64)));
        beyond.fill(0);
        let end = offset + buf.len() as u64;
        let aligned_end = if end == len { end } else { end / block * block };
        while offset < end {
            let (start, part);
            if offset.is_multiple_of(block) && offset < aligned_end {
                (part, buf) = buf.split_at_mut(fit(aligned_end - offset));
                self.fill(reader, offset, part)?;
            } else {
                start = offset / block * block;
                let mut whole = vec![0; fit(block.min(len - start))];
                self.fill(reader, start, &mut whole)?;
                (part, buf) = buf.split_at_mut(fit(end.min(start + block) - offset));
                part.copy_from_slice(&whole[fit(offset - start)..][..part.len()]);
            }
            offset += part.len() as u64;
        }
        Ok(())
    }
}

/// A range of an image whose content matters.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Span {
    pub range: Range<u64>,
    pub kind: SpanKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SpanKind {
    /// It must be written, with what [`Image::fill`] gives.
    Bytes,
    /// It must read as zeros, whether as a hole or because zeros were written.
    Zeros,
}

impl Span {
    pub(crate) fn bytes(range: Range<u64>) -> Self {
        Self { range, kind: SpanKind::Bytes }
    }

    pub(crate) fn zeros(range: Range<u64>) -> Self {
        Self { range, kind: SpanKind::Zeros }
    }

    /// The spans of `image`, from some that may overlap, lie in any order and start anywhere. Where
    /// the two kinds meet in a block, it holds bytes.
    pub(crate) fn normalised(spans: &[Self], image: &dyn Image) -> Vec<Self> {
        let (block, len) = (image.block_size(), image.len());
        let all = |kind| {
            let whole = Self::of_kind(spans, kind).filter(|range| !range.is_empty());
            merged(whole.map(|range| widened(range, block)).map(|it| it.start..it.end.min(len)))
        };
        let (bytes, zeros) = (all(SpanKind::Bytes), all(SpanKind::Zeros));
        let zeros = zeros.into_iter().flat_map(|range| outside(range, &bytes)).map(Self::zeros);
        let mut spans: Vec<_> = zeros.chain(bytes.iter().cloned().map(Self::bytes)).collect();
        spans.sort_by_key(|span| span.range.start);
        spans
    }

    /// The ranges of the spans of one kind.
    pub(crate) fn of_kind(
        spans: &[Self],
        kind: SpanKind,
    ) -> impl Iterator<Item = Range<u64>> + Clone {
        spans.iter().filter(move |span| span.kind == kind).map(|span| span.range.clone())
    }
}

impl Image for Vec<u8> {
    fn len(&self) -> u64 {
        self.as_slice().len() as u64
    }

    fn block_size(&self) -> u64 {
        1
    }

    fn spans(&self) -> Vec<Span> {
        vec![Span::bytes(0..Image::len(self))]
    }

    fn fill(&self, _: &mut Reader, offset: u64, buf: &mut [u8]) -> Result<()> {
        buf.copy_from_slice(&self[fit(offset)..][..buf.len()]);
        Ok(())
    }
}
