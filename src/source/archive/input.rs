//! The bytes of an archive, from a file or a stream.

use super::decompress::{self, Compression, Stream, Tap};
use super::lookahead::Lookahead;
use super::problem::{ArchiveProblem, MAX_HEADER_BYTES};
use super::{Context, spool, tar};
use crate::num::fit;
use crate::tree::slice::Slice;
use crate::{Error, Result};
use std::fs::File;
use std::io::{self, BufRead, IsTerminal, Read, Seek};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

/// Headers in a file lie far apart, so reading much past one is wasted.
const IN_PLACE_BUFFER: usize = 2048;
const STREAM_BUFFER: usize = 128 << 10;

type Inspect<'a> = &'a mut dyn FnMut(&[u8]);

enum Bytes {
    InPlace(Slice),
    Stream(Stream),
}

impl Read for Bytes {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::InPlace(slice) => slice.read(buf),
            Self::Stream(stream) => stream.read(buf),
        }
    }
}

pub struct Input {
    name: PathBuf,
    reader: Lookahead<Bytes>,
    spooling: spool::Writer,
}

fn failed(error: io::Error) -> Error {
    ArchiveProblem::of_read(error).into()
}

impl Input {
    pub fn open(path: &Path) -> Result<Self> {
        Self::of_file(File::open(path).map_err(|cause| Error::read(path, cause))?, path.into())
    }

    pub fn stdin() -> Result<Self> {
        let name = PathBuf::from("standard input");
        let file = match io::stdin() {
            stdin if stdin.is_terminal() => {
                Err(io::Error::other("it is a terminal; pipe an archive in"))
            }
            stdin => stdin.as_fd().try_clone_to_owned(),
        };
        Self::of_file(file.map_err(|cause| Error::read(&name, cause))?.into(), name)
    }

    fn of_file(mut file: File, name: PathBuf) -> Result<Self> {
        match (file.metadata(), file.stream_position()) {
            (Ok(metadata), Ok(start)) if metadata.is_file() => {
                Ok(Self::in_place(Slice::of_file(file, name, start)?))
            }
            _ => Ok(Self::new(name, Bytes::Stream(Box::new(file)), STREAM_BUFFER)),
        }
    }

    pub fn in_place(slice: Slice) -> Self {
        Self::new(slice.backing.path.clone(), Bytes::InPlace(slice), IN_PLACE_BUFFER)
    }

    fn new(name: PathBuf, bytes: Bytes, buffer: usize) -> Self {
        Self { name, reader: Lookahead::new(bytes, buffer), spooling: spool::Writer::default() }
    }

    pub fn name(&self) -> Vec<u8> {
        self.name.clone().into_os_string().into_vec()
    }

    pub fn is_compressed(&mut self) -> Result<bool> {
        let head = self.peek(tar::BLOCK)?;
        Ok(Compression::of(head).is_some() && !tar::recognises(head))
    }

    /// What the rest of the input decompresses to.
    pub fn decompressed(mut self, tap: Option<Tap>) -> Result<Self> {
        self.spooling.flush()?;
        let raw = io::Cursor::new(self.reader.buffered().to_vec()).chain(self.reader.inner);
        let stream = decompress::start(Box::new(raw), tap).map_err(failed)?;
        Ok(Self::new(self.name, Bytes::Stream(stream), STREAM_BUFFER))
    }

    /// The next `len` bytes, or all that are left.
    pub fn peek(&mut self, len: usize) -> Result<&[u8]> {
        self.reader.peek(len).map_err(failed)
    }

    pub fn skip_zeros(&mut self) -> Result<()> {
        self.reader.skip_zeros().map_err(failed)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.reader.read_exact(&mut bytes).map(|()| bytes).map_err(failed)
    }

    /// Bytes that belong to a header, and so are held in memory.
    pub fn header_bytes(&mut self, what: &'static str, len: u64) -> Result<Vec<u8>> {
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

    pub fn skip(&mut self, len: u64) -> Result<()> {
        self.each_piece(len, |_, _| Ok(()))
    }

    /// Takes the next `len` bytes as a file's content. `inspect` sees them all, which makes even a
    /// plain archive be read through.
    pub fn content(
        &mut self,
        len: u64,
        context: &Context<'_>,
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
        let slice = context.spool.reserve(len)?;
        let mut spooling = std::mem::take(&mut self.spooling);
        self.each_piece(len, |offset, piece| {
            inspect.iter_mut().for_each(|inspect| inspect(piece));
            spooling.write(&slice, offset, piece)
        })?;
        self.spooling = spooling;
        Ok(slice)
    }

    /// Content can be read only after this.
    pub fn finish(mut self) -> Result<()> {
        self.spooling.flush()
    }

    fn each_piece(
        &mut self,
        len: u64,
        mut take: impl FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut done = 0;
        while done < len {
            let available = self.reader.fill_buf().map_err(failed)?;
            let count = fit((len - done).min(available.len() as u64));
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
