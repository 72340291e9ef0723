//! Reads an Android sparse image in place, through a list of its chunks.

use super::structure_at;
use crate::ext::format::android_sparse::{self as sparse, ChunkHeader, FileHeader};
use crate::util::num::fit;
use crate::util::ranges::overlap;
use crate::{DiskProblem, ReadAt};
use std::io;

const WORD: u64 = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Body {
    /// The bytes are at this offset of the sparse file.
    Stored(u64),
    Repeated([u8; 4]),
}

const ZEROS: Body = Body::Repeated([0; 4]);

/// The chunks in order, each with the offset in the expanded image at which it ends.
pub(crate) struct Chunks(Vec<(u64, Body)>);

impl Chunks {
    /// Reads the headers of a sparse file of `len` bytes.
    pub(crate) fn read(file: &dyn ReadAt, len: u64) -> Result<Self, DiskProblem> {
        let header: FileHeader = structure_at(file, 0).ok_or(DiskProblem::Cut)?;
        let (block, skip) = (u64::from(header.block_size), u64::from(header.chunk_header_size));
        let mut at = u64::from(header.own_size);
        if header.version[0] != sparse::VERSION
            || at < size_of::<FileHeader>() as u64
            || skip < size_of::<ChunkHeader>() as u64
            || block == 0
            || !block.is_multiple_of(WORD)
        {
            return Err(DiskProblem::Damaged("the header of the Android sparse image"));
        }
        let total = u64::from(header.blocks) * block;
        let (mut chunks, mut end) = (Vec::new(), 0);
        for _ in 0..header.chunks.get() {
            let chunk: ChunkHeader = structure_at(file, at).ok_or(DiskProblem::Cut)?;
            let (bytes, size) = (u64::from(chunk.blocks) * block, u64::from(chunk.size));
            let body = match (chunk.kind.get(), size.checked_sub(skip)) {
                _ if bytes > total - end => None,
                (sparse::RAW, Some(stored)) if stored == bytes => Some(Body::Stored(at + skip)),
                (sparse::FILL, Some(WORD)) => {
                    Some(Body::Repeated(structure_at(file, at + skip).ok_or(DiskProblem::Cut)?))
                }
                (sparse::SKIP, Some(0)) => Some(ZEROS),
                (sparse::CHECKSUM, Some(WORD)) if bytes == 0 => Some(ZEROS),
                _ => None,
            };
            let body = body.ok_or(DiskProblem::Damaged("a chunk of the Android sparse image"))?;
            (at, end) = (at + size, end + bytes);
            if bytes > 0 {
                chunks.push((end, body));
            }
        }
        if at > len || end < total { Err(DiskProblem::Cut) } else { Ok(Self(chunks)) }
    }

    /// The length of the expanded image.
    pub(crate) fn len(&self) -> u64 {
        self.0.last().map_or(0, |&(end, _)| end)
    }

    /// The start, end and body of each chunk that ends after `offset`.
    fn after(&self, offset: u64) -> impl Iterator<Item = (u64, u64, Body)> {
        let first = self.0.partition_point(|&(end, _)| end <= offset);
        (first..self.0.len()).map(|index| {
            let start = index.checked_sub(1).map_or(0, |before| self.0[before].0);
            (start, self.0[index].0, self.0[index].1)
        })
    }

    /// Fills `buf`, which lies inside the expanded image.
    pub(crate) fn expand(&self, file: &dyn ReadAt, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        let wanted_end = offset + buf.len() as u64;
        for (start, end, body) in self.after(offset).take_while(|chunk| chunk.0 < wanted_end) {
            let Some((part, skip)) = overlap(buf, offset, start..end) else { continue };
            match body {
                Body::Stored(at) => file.read_exact_at(part, at + skip)?,
                ZEROS => part.fill(0),
                Body::Repeated(word) => {
                    let bytes = word.iter().cycle().skip(fit((start + skip) % WORD));
                    part.iter_mut().zip(bytes).for_each(|(byte, value)| *byte = *value);
                }
            }
        }
        Ok(())
    }

    /// The first offset, from the one given on, that is not in a chunk of zeros.
    pub(crate) fn next_data(&self, offset: u64) -> u64 {
        let data = self.after(offset).find(|&(.., body)| body != ZEROS);
        data.map_or(self.len(), |(start, ..)| start).max(offset)
    }
}
