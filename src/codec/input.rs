//! The bytes of an archive, from a file or a stream.

use super::Tap;
use super::bytes::{Bytes, Raw};
use super::detect::{HEAD_BYTES, compression_of};
use crate::block::file::Slice;
use crate::block::spool::{self, Spool};
use crate::diag::cancel;
use crate::diag::error::input::{ArchiveProblem, MAX_HEADER_BYTES, MAX_WINDOW};
use crate::host::{FileKind, Status};
use crate::util::fit;
use crate::{Error, Result};
use std::fs::File;
use std::io::{self, BufRead, IsTerminal, Read, Seek};
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// The buffer for an archive that is read in place. Only its headers are read, and they lie far
/// apart, so a larger one would be wasted.
const IN_PLACE_BUFFER: usize = 2048;
const STREAM_BUFFER: usize = 128 << 10;

type Inspect<'a> = &'a mut dyn FnMut(&[u8]);

/// Reads an archive in order, enters and leaves compressed streams, and keeps members' content.
pub(crate) struct Input {
    /// The archive's name in messages.
    name: PathBuf,
    reader: Raw,
    /// The largest window that decompression may ask for.
    window: u32,
    spooling: spool::Writer,
}

/// A stream that may stall.
struct Pipe(Arc<File>);

impl Read for Pipe {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        if !cancel::is_possible() {
            return self.0.read(buf);
        }
        let (mut file, mut own) = (self.0.clone(), vec![0; buf.len()]);
        let (len, own) = cancel::waiting(move || Ok((file.read(&mut own)?, own)))?;
        (&own[..len]).read(buf)
    }
}

/// Turns an error from reading or decompressing into the archive's problem.
fn failed(error: io::Error) -> Error {
    ArchiveProblem::of_read(error).into()
}

impl Input {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let own = path.to_owned();
        let file = cancel::waiting(|| File::open(own)).map_err(|cause| Error::read(path, cause))?;
        Self::of_file(file, path.into())
    }

    pub(crate) fn stdin() -> Result<Self> {
        let name = PathBuf::from("standard input");
        let file = match io::stdin() {
            stdin if stdin.is_terminal() => {
                Err(io::Error::other("it is a terminal; pipe an archive in"))
            }
            _ => crate::host::process::stdin_file(),
        };
        Self::of_file(file.map_err(|cause| Error::read(&name, cause))?, name)
    }

    /// Reads a regular file in place, from its current position, and anything else as a stream.
    fn of_file(mut file: File, name: PathBuf) -> Result<Self> {
        let is_regular = Status::of_file(&file).is_ok_and(|found| found.kind == FileKind::Regular);
        match is_regular.then(|| file.stream_position()) {
            Some(Ok(start)) => Ok(Self::in_place(Slice::of_file(file, name, start)?)),
            _ => Ok(Self::of_stream(name, Box::new(Pipe(file.into())))),
        }
    }

    pub(crate) fn of_stream(name: PathBuf, stream: Box<dyn Read + Send>) -> Self {
        Self::new(name, Bytes::Stream(stream), STREAM_BUFFER)
    }

    pub(crate) fn in_place(slice: Slice) -> Self {
        Self::new(slice.backing.path.clone(), Bytes::InPlace(slice), IN_PLACE_BUFFER)
    }

    fn new(name: PathBuf, bytes: Bytes, buffer: usize) -> Self {
        let reader = Raw::new(bytes, buffer);
        Self { name, reader, window: MAX_WINDOW, spooling: spool::Writer::default() }
    }

    /// Lowers the limit on the decompression window to `window` bytes.
    pub(crate) fn with_window(self, window: u32) -> Self {
        Self { window, ..self }
    }

    pub(crate) fn name(&self) -> &Path {
        &self.name
    }

    /// How many bytes have been consumed, from the start or since decompression was entered.
    pub(crate) fn position(&self) -> u64 {
        self.reader.position()
    }

    pub(crate) fn is_compressed(&mut self) -> Result<bool> {
        Ok(compression_of(self.peek(HEAD_BYTES)?).is_some())
    }

    /// Starts to decompress. From here on, the input gives the content of the compressed frames
    /// that come next, and ends where they end.
    pub(crate) fn enter_compression(&mut self, tap: Option<Tap>) -> Result<()> {
        let (decompressed, starter) = super::start(self.window, tap).map_err(failed)?;
        let inner = Raw::new(Bytes::Decompressed(decompressed), 0);
        let mut raw = std::mem::replace(&mut self.reader, inner);
        raw.reserve(STREAM_BUFFER);
        starter.send(raw).map_err(|_| failed(io::ErrorKind::BrokenPipe.into()))
    }

    /// Goes back to the bytes that follow the compressed frames. Returns false, and does nothing,
    /// unless the input is decompressing and has reached the end of the frames.
    pub(crate) fn leave_compression(&mut self) -> bool {
        let Bytes::Decompressed(stream) = &mut self.reader.inner else { return false };
        stream.rest.take().map(|rest| self.reader = *rest).is_some()
    }

    /// The next `len` bytes, or all that are left.
    pub(crate) fn peek(&mut self, len: usize) -> Result<&[u8]> {
        self.reader.peek(len).map_err(failed)
    }

    pub(crate) fn skip_zeros(&mut self) -> Result<()> {
        self.reader.skip_zeros().map_err(failed)
    }

    pub(crate) fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.reader.array().map_err(failed)
    }

    /// Reads `len` bytes of a header into memory. `what` names them in the error if they are too
    /// many.
    pub(crate) fn header_bytes(&mut self, what: &'static str, len: u64) -> Result<Vec<u8>> {
        if len > MAX_HEADER_BYTES {
            return Err(ArchiveProblem::TooLong(what, MAX_HEADER_BYTES).into());
        }
        let mut bytes = Vec::new();
        self.each_piece(len, |_, piece| {
            bytes.extend(piece);
            Ok(())
        })?;
        Ok(bytes)
    }

    pub(crate) fn skip(&mut self, len: u64) -> Result<()> {
        self.each_piece(len, |_, _| Ok(()))
    }

    /// Skips the rest of the input. Returns false if it is a stream with more than `limit` bytes
    /// left. A file that is read in place is not read at all.
    pub(crate) fn skip_to_end(&mut self, limit: u64) -> Result<bool> {
        if matches!(self.reader.inner, Bytes::InPlace(_)) {
            return Ok(true);
        }
        let skipped = io::copy(&mut self.reader.by_ref().take(limit + 1), &mut io::sink());
        Ok(skipped.map_err(failed)? <= limit)
    }

    /// Takes the next `len` bytes as a file's content. They stay in the archive if that is read in
    /// place, and are copied to the spool otherwise. If `inspect` is given, it sees all of them, so
    /// they are read even from an archive that is read in place.
    pub(crate) fn content(
        &mut self,
        len: u64,
        spool: &Spool,
        mut inspect: Option<Inspect<'_>>,
    ) -> Result<Slice> {
        let buffered = self.reader.buffered().len() as u64;
        if let Bytes::InPlace(rest) = &mut self.reader.inner {
            if len > rest.len + buffered {
                return Err(ArchiveProblem::Cut.into());
            }
            let slice = Slice { backing: rest.backing.clone(), start: rest.start - buffered, len };
            let unread = len.saturating_sub(buffered);
            *rest = rest.part(unread, rest.len - unread);
            self.reader.consume(fit(len - unread));
            if let Some(inspect) = inspect {
                let buffer = fit(len.clamp(1, STREAM_BUFFER as u64));
                Self::new(PathBuf::new(), Bytes::InPlace(slice.clone()), buffer).each_piece(
                    len,
                    |_, piece| {
                        inspect(piece);
                        Ok(())
                    },
                )?;
            }
            return Ok(slice);
        }
        let slice = spool.reserve(len)?;
        let mut spooling = std::mem::take(&mut self.spooling);
        self.each_piece(len, |offset, piece| {
            inspect.iter_mut().for_each(|inspect| inspect(piece));
            spooling.write(&slice, offset, piece)
        })?;
        self.spooling = spooling;
        Ok(slice)
    }

    /// Takes all that is left of a file that is read in place.
    pub(crate) fn take_rest_in_place(&mut self) -> Option<Slice> {
        let buffered = self.reader.buffered().len();
        let Bytes::InPlace(rest) = &mut self.reader.inner else { return None };
        let (start, len) = (rest.start - buffered as u64, rest.len + buffered as u64);
        let slice = Slice { backing: rest.backing.clone(), start, len };
        *rest = rest.part(rest.len, 0);
        self.reader.consume(buffered);
        Some(slice)
    }

    /// Writes out what is still buffered for the spool. Members' content can be read only after
    /// this.
    pub(crate) fn finish(mut self) -> Result<()> {
        self.spooling.flush()
    }

    /// Consumes all that is left, and calls `take` with each piece of it.
    pub(crate) fn each_piece_to_end(
        &mut self,
        mut take: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        while let len @ 1.. = self.reader.fill_buf().map_err(failed)?.len() {
            self.each_piece(len as u64, |_, bytes| take(bytes))?;
        }
        Ok(())
    }

    /// Consumes the next `len` bytes, and calls `take` with each piece of them and its offset.
    fn each_piece(
        &mut self,
        len: u64,
        mut take: impl FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut done = 0;
        while done < len {
            let available = self.reader.fill_buf().map_err(failed)?;
            let count = fit((len - done).min(available.len().min(STREAM_BUFFER) as u64));
            if count == 0 {
                return Err(ArchiveProblem::Cut.into());
            }
            take(done, &available[..count])?;
            self.reader.consume(count);
            done += count as u64;
        }
        Ok(())
    }
}
