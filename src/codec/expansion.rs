//! Copies a disk that comes as a stream to a sparse temporary file, so that it can be read at any
//! offset. The caller looks at what has come so far, and decides how much more is needed.

use super::input::Input;
use super::tar::sparse::Sparse;
use crate::block::BlockDevice;
use crate::block::file::Slice;
use crate::block::spool::{Spool, Writer};
use crate::host::space;
use crate::util::{fit, is_zero, overlap};
use crate::{ArchiveProblem, Error, Result};
use std::io;
use std::ops::Range;
use std::path::Path;

/// Zeros are left as holes in pieces of this many bytes.
const PAGE: u64 = 4096;

/// Where the bytes of a stream belong in its disk.
pub(crate) struct Shape {
    /// The ranges of the disk that are still to come, last first. The gaps are zeros.
    pieces: Vec<Range<u64>>,
    /// The length of the disk. If it is not known, the disk ends where the stream does.
    len: Option<u64>,
}

impl Shape {
    /// A disk that is all stored.
    pub(crate) fn dense(len: Option<u64>) -> Self {
        Self { pieces: std::iter::once(0..len.unwrap_or(u64::MAX)).collect(), len }
    }

    pub(crate) fn sparse(sparse: &Sparse) -> Self {
        let pieces = sparse.pieces().iter().rev().filter(|[_, len]| *len > 0);
        Self { pieces: pieces.map(|&[at, len]| at..at + len).collect(), len: Some(sparse.len) }
    }

    /// The start of the disk, as long as `stream` at most, if the stream starts with those bytes.
    pub(crate) fn head(&self, mut stream: &[u8]) -> Vec<u8> {
        let mut head = vec![0; fit(self.len.unwrap_or(u64::MAX).min(stream.len() as u64))];
        for piece in self.pieces.iter().rev() {
            let Some((part, _)) = overlap(&mut head, 0, piece.clone()) else { break };
            let (own, rest) = stream.split_at(part.len());
            part.copy_from_slice(own);
            stream = rest;
        }
        head
    }
}

/// A disk that is being copied out of a stream.
pub(crate) struct Expansion<'a> {
    input: &'a mut Input,
    shape: Shape,
    /// The copy. Its length is the offset in the disk that has been reached.
    copy: Slice,
    writer: Writer,
    /// How many bytes of the copy are not holes.
    stored: u64,
    /// Where the disk is taken to end, if that is before the end of the copy.
    cut: Option<u64>,
}

/// The start of a disk, while more may be added. The holes of its file are not asked for, since
/// the answer would be remembered.
struct Prefix(Slice);

impl BlockDevice for Prefix {
    fn size(&self) -> u64 {
        self.0.len
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.0.read_at(offset, buf)
    }
}

impl<'a> Expansion<'a> {
    pub(crate) fn new(input: &'a mut Input, shape: Shape, folder: Option<&Path>) -> Result<Self> {
        let copy = Spool::new(folder.map(Into::into)).reserve(0)?;
        Ok(Self { input, shape, copy, writer: Writer::default(), stored: 0, cut: None })
    }

    /// The offset in the disk that has been reached.
    pub(crate) fn position(&self) -> u64 {
        self.copy.len
    }

    /// Whether the end of the disk has been reached.
    pub(crate) fn has_ended(&self) -> bool {
        self.shape.len == Some(self.position())
    }

    /// Copies the disk up to `end`, or to its own end.
    pub(crate) fn copy_to(&mut self, end: u64) -> Result<()> {
        self.advance(end, Some(u64::MAX))
    }

    /// As [`Expansion::copy_to`], but stops once about `room` bytes more have been stored. Returns
    /// whether there was room enough.
    pub(crate) fn copy_within(&mut self, end: u64, room: u64) -> Result<bool> {
        self.advance(end, Some(self.stored.saturating_add(room)))?;
        Ok(self.position() >= end || self.has_ended())
    }

    /// As [`Expansion::copy_to`], but the copy gets zeros.
    pub(crate) fn skip_to(&mut self, end: u64) -> Result<()> {
        self.advance(end, None)
    }

    /// Makes the disk end at the offset that has been reached, whatever is skipped after this.
    pub(crate) fn cut(&mut self) {
        self.cut = Some(self.position());
    }

    /// Stores nothing if `most_stored` is `None`, and otherwise stops when that much is stored.
    fn advance(&mut self, end: u64, most_stored: Option<u64>) -> Result<()> {
        while self.position() < end
            && !self.has_ended()
            && most_stored.is_none_or(|most| self.stored < most)
        {
            let at = self.position();
            self.shape.pieces.pop_if(|piece| piece.end == at);
            let next = self.shape.pieces.last().cloned();
            let Some(piece) = next.clone().filter(|piece| piece.start <= at) else {
                let hole_end = next.map(|piece| piece.start).or(self.shape.len);
                self.copy.len = hole_end.map_or(end, |hole_end| hole_end.min(end));
                continue;
            };
            let bytes = self.input.peek(fit((piece.end.min(end) - at).min(PAGE - at % PAGE)))?;
            let len = bytes.len() as u64;
            self.copy.len += len;
            match (len, self.shape.len) {
                (0, Some(_)) => return Err(ArchiveProblem::Cut.into()),
                (0, None) => self.shape.len = Some(at),
                _ if most_stored.is_some() && !is_zero(bytes) => {
                    self.writer.write(&self.copy, at, bytes)?;
                    self.stored += len;
                }
                _ => {}
            }
            self.input.skip(len)?;
        }
        Ok(())
    }

    /// The disk up to the offset that has been reached.
    pub(crate) fn so_far(&mut self) -> Result<impl BlockDevice + use<>> {
        self.flush().map(Prefix)
    }

    pub(crate) fn flush(&mut self) -> Result<Slice> {
        self.writer.flush()?;
        let copy = self.copy.part(0, self.cut.unwrap_or(self.position()));
        let lengthened =
            space::check_size_limit(copy.len).and_then(|()| copy.backing.file.set_len(copy.len));
        lengthened.map_err(|cause| Error::write(&copy.backing.path, cause))?;
        Ok(copy)
    }
}

/// Copies all that is left of `input` to a temporary file.
pub(crate) fn whole(input: &mut Input, folder: Option<&Path>) -> Result<Slice> {
    let mut expansion = Expansion::new(input, Shape::dense(None), folder)?;
    expansion.copy_to(u64::MAX)?;
    expansion.flush()
}
