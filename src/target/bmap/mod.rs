//! The block map that `bmaptool` copies by. It lists what must read as zeros too, which a map made
//! from a file's holes would miss.
//!
//! Its checksums are taken from the bytes that an output fills. Whatever has not been seen by the end
//! is filled a second time.

mod checksums;

use crate::Result;
use crate::block::{BlockDevice, BlockDeviceExt, Hints, Shared, Span, SpanKind, batches};
use crate::diag::cancel;
use crate::util::{fit, hex, inside, merged, outside, overlap, widened};
use checksums::{Checksum, Checksums, hash_zeros};
use rayon::prelude::*;
use sha2::Digest;
use std::collections::HashMap;
use std::io;
use std::ops::Range;

const LEAST_BLOCK: u64 = 4096;
/// Ranges are hashed in parallel, so long ones are cut.
const LONGEST_RANGE: usize = 32 << 20;

pub(crate) struct BlockMap<'a> {
    image: Shared<'a>,
    checksums: Checksums,
}

impl<'a> BlockMap<'a> {
    pub(crate) fn new(image: Shared<'a>) -> Self {
        let (data, block) =
            (image.ranges(SpanKind::Data), image.hints().block_size.max(LEAST_BLOCK));
        let needed = image.ranges(SpanKind::Zeros).into_iter().chain(data.clone());
        let mapped =
            merged(needed.map(|range| widened(range, block))).into_iter().flat_map(|range| {
                let end = range.end.min(image.size());
                let starts = (range.start..end).step_by(LONGEST_RANGE);
                starts.map(move |at| at..end.min(at + LONGEST_RANGE as u64))
            });
        let mapped = mapped.collect();
        Self { image, checksums: Checksums::new(data, mapped) }
    }

    /// Fills what no output has shown of a range, and gives its checksum.
    fn complete(&self, range: usize) -> Result<String> {
        cancel::check()?;
        let mut buffer = Vec::new();
        let Checksum { mut digest, reached } = self.checksums.take(range);
        let rest = reached..self.checksums.mapped[range].end;
        let zeros = outside(rest.clone(), &self.checksums.data).map(Span::zeros);
        let mut spans: Vec<_> =
            inside(rest, &self.checksums.data).map(Span::data).chain(zeros).collect();
        spans.sort_by_key(|span| span.range.start);
        for Span { range, kind } in spans {
            if kind == SpanKind::Zeros {
                hash_zeros(&mut digest, range);
                continue;
            }
            for batch in batches::cut(range) {
                buffer.resize(fit(batch.end - batch.start), 0);
                self.image.fill(batch.start, &mut buffer)?;
                digest.update(&buffer);
            }
        }
        Ok(hex(&digest.finish()))
    }

    /// The map, once the image has been written.
    pub(crate) fn text(&self) -> Result<String> {
        self.checksums.hash_ready(true);
        let block = self.image.hints().block_size.max(LEAST_BLOCK);
        // All ranges of zeros that have one length have one checksum.
        let key = |range: &Range<u64>| match inside(range.clone(), &self.checksums.data).next() {
            Some(_) => range.clone(),
            None => u64::MAX..range.end - range.start,
        };
        let distinct: HashMap<_, _> = self.checksums.mapped.iter().map(key).zip(0..).collect();
        let checksums: HashMap<_, _> = (distinct.into_par_iter())
            .map(|(key, range)| Ok((key, self.complete(range)?)))
            .collect::<Result<_>>()?;
        let (mut ranges, mut count) = (String::new(), 0);
        for range in &self.checksums.mapped {
            let (first, last) = (range.start / block, (range.end - 1) / block);
            let checksum = &checksums[&key(range)];
            ranges += &format!("    <Range chksum=\"{checksum}\">{first}-{last}</Range>\n");
            count += last + 1 - first;
        }
        let (len, blocks) = (self.size(), self.size().div_ceil(block));
        let document = |checksum: &str| {
            format!(
                "<?xml version=\"1.0\" ?>\n<bmap version=\"2.0\">\n  <ImageSize>{len}</ImageSize>\n  \
                 <BlockSize>{block}</BlockSize>\n  <BlocksCount>{blocks}</BlocksCount>\n  \
                 <MappedBlocksCount>{count}</MappedBlocksCount>\n  <ChecksumType>sha256</ChecksumType>\n  \
                 <BmapFileChecksum>{checksum}</BmapFileChecksum>\n  <BlockMap>\n{ranges}  </BlockMap>\n</bmap>\n"
            )
        };
        // The file's own checksum is taken with zeros in its place.
        Ok(document(&hex(&sha2::Sha256::digest(document(&"0".repeat(64))))))
    }
}

impl BlockDevice for BlockMap<'_> {
    fn size(&self) -> u64 {
        self.image.size()
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.image.read_at(offset, buf)?;
        let first = self.checksums.mapped.partition_point(|range| range.end <= offset);
        for (index, range) in (first..).zip(&self.checksums.mapped[first..]) {
            let Some((bytes, skip)) = overlap(buf, offset, range.clone()) else { break };
            self.checksums.offer(index, range.start + skip, bytes);
        }
        Ok(())
    }

    fn span_at(&self, offset: u64) -> Span {
        self.image.span_at(offset)
    }

    fn check_unchanged(&self) -> io::Result<()> {
        self.image.check_unchanged()
    }

    fn hints(&self) -> Hints {
        Hints { sequences: self.checksums.mapped.clone(), ..self.image.hints() }
    }
}

#[cfg(test)]
mod tests {
    use super::checksums::LEAST_SHARED;
    use super::*;
    use crate::block::concat::Concat;
    use std::sync::Arc;

    /// Whatever is read, in whatever order, the checksums are those of one pass over each range.
    #[test]
    fn the_map_does_not_depend_on_the_reads() {
        const PIECE: u64 = LEAST_SHARED as u64;
        let part = |n: u64| {
            Vec::from_iter((0..(n % 3 + 2) * PIECE / 8).flat_map(|at| (at * n).to_le_bytes()))
        };
        let whole = Concat::new(60 * PIECE).with_zeros(0..7 * PIECE);
        let image =
            Arc::new((1..10).fold(whole, |it, n| it.with(6 * n * PIECE, Arc::new(part(n)))));
        let bytes = batches::to_vec(&*image).unwrap();
        let data = image.ranges(SpanKind::Data);
        let starts = Vec::from_iter(data.into_iter().flat_map(|it| it.step_by(LEAST_SHARED)));
        // Some strides come back to a piece, and leave others out.
        for (stride, threads) in [(1, 1), (1, 4), (3, 8), (4, 1), (4, 8), (starts.len() - 1, 3)] {
            let map = BlockMap::new(image.clone());
            let order = (0..starts.len()).map(|n| starts[n * stride % starts.len()]);
            batches::run(order.map(|at| at..at + PIECE), threads, None, |(): &mut (), piece| {
                map.fill(piece.start, &mut vec![0; LEAST_SHARED])
            })
            .unwrap();
            let text = map.text().unwrap();
            assert_eq!(map.checksums.mapped.len(), 9);
            for Range { start, end } in map.checksums.mapped {
                let checksum = hex(&sha2::Sha256::digest(&bytes[fit(start)..fit(end)]));
                assert!(text.contains(&format!("{checksum}\">{}-", start / 4096)), "{stride}");
            }
        }
    }
}
