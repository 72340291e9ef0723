//! The three places that an archive's bytes can come from, and a buffer that can look ahead in
//! them.

use crate::block::file::Slice;
use crate::diag::error::input::MAX_PADDING;
use crate::util::{fit, split64};
use std::hash::Hasher;
use std::io::{self, BufRead, Cursor, Read};
use std::sync::mpsc::{Receiver, Sender, channel};
use twox_hash::XxHash64;

/// An unbuffered source of bytes.
pub(crate) enum Bytes {
    /// The unread part of a regular file, in which members' content can stay.
    InPlace(Slice),
    /// A pipe, or another reader that cannot seek.
    Stream(Box<dyn Read + Send>),
    Decompressed(Decompressed),
}

impl Read for Bytes {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::InPlace(slice) => slice.read(buf),
            Self::Stream(stream) => stream.read(buf),
            Self::Decompressed(stream) => stream.unread()?.read(buf),
        }
    }
}

/// What a decompression thread sends to the reader of its output.
pub(crate) enum Message {
    Chunk(Vec<u8>),
    /// The chunks from here on are to be hashed.
    StartXxh64,
    /// Their hash must have these low bits.
    CheckXxh64(u32),
    /// The last compressed frame has ended. This hands back the input, positioned after that frame.
    End(Box<Raw>),
    Failed(io::Error),
}

/// Reads the output of a decompression thread.
pub(crate) struct Decompressed {
    messages: Receiver<Message>,
    /// It hands chunks back, to be filled again.
    returner: Sender<Vec<u8>>,
    current: Cursor<Vec<u8>>,
    hash: Option<Box<XxHash64>>,
    /// The input that follows the last frame. It is set once all the output has been read.
    pub rest: Option<Box<Raw>>,
}

impl Decompressed {
    pub(crate) fn new(messages: Receiver<Message>, returner: Sender<Vec<u8>>) -> Self {
        Self { messages, returner, current: Cursor::default(), hash: None, rest: None }
    }

    /// The chunk that is being read, or else the next one. It is empty at the end.
    fn unread(&mut self) -> io::Result<&mut Cursor<Vec<u8>>> {
        while self.current.position() == self.current.get_ref().len() as u64 && self.rest.is_none()
        {
            match self.messages.recv() {
                Ok(Message::Chunk(chunk)) => {
                    self.hash.iter_mut().for_each(|hash| hash.write(&chunk));
                    self.current = Cursor::new(chunk);
                }
                Ok(Message::StartXxh64) => self.hash = Some(Box::default()),
                Ok(Message::CheckXxh64(stored)) => {
                    if self.hash.take().map(|hash| split64(hash.finish()).0) != Some(stored) {
                        // Nothing after it may be read, even if the error is passed over.
                        self.messages = channel().1;
                        let problem = "a zstd checksum is wrong";
                        return Err(io::Error::new(io::ErrorKind::InvalidData, problem));
                    }
                }
                Ok(Message::End(rest)) => self.rest = Some(rest),
                Ok(Message::Failed(error)) => return Err(error),
                Err(_) => return Err(io::Error::other("the decompressor gave up")),
            }
        }
        Ok(&mut self.current)
    }
}

/// A buffered source of bytes, as the parsers and the decoders read it. It is like `BufReader`, but
/// [`peek`](Self::peek) reads until it has as many bytes as were asked for.
pub(crate) struct Raw {
    pub inner: Bytes,
    buffer: Vec<u8>,
    /// `buffer[start..end]` has been read from `inner` and not yet consumed.
    start: usize,
    end: usize,
    /// How many bytes have been consumed in all.
    position: u64,
}

impl Raw {
    pub(crate) fn new(inner: Bytes, capacity: usize) -> Self {
        Self { inner, buffer: vec![0; capacity], start: 0, end: 0, position: 0 }
    }

    /// Makes the buffer at least this large.
    pub(crate) fn reserve(&mut self, capacity: usize) {
        self.buffer.resize(capacity.max(self.buffer.len()), 0);
    }

    pub(crate) fn position(&self) -> u64 {
        self.position
    }

    /// Puts back the last `len` bytes that the latest call of `read` returned.
    pub(crate) fn unread(&mut self, len: usize) {
        self.start -= len;
        self.position -= len as u64;
    }

    pub(crate) fn array<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.read_exact(&mut bytes).map(|()| bytes)
    }

    pub(crate) fn buffered(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    /// The next `len` bytes, or all that are left, without consuming them. Unless they are
    /// decompressed, `len` must not exceed the buffer's size.
    pub(crate) fn peek(&mut self, len: usize) -> io::Result<&[u8]> {
        // A decompressed chunk becomes the buffer, which saves copying it.
        if let (Bytes::Decompressed(stream), 1..) = (&mut self.inner, len)
            && self.start == self.end
        {
            crate::diag::cancel::check()?;
            let chunk = std::mem::take(stream.unread()?);
            (self.start, self.end) = (fit(chunk.position()), chunk.get_ref().len());
            stream.returner.send(std::mem::replace(&mut self.buffer, chunk.into_inner())).ok();
        }
        if self.buffered().len() < len {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
            // The last chunk may have been short.
            if matches!(self.inner, Bytes::Decompressed(_)) {
                self.reserve(len.max(64 << 10));
            }
        }
        while self.buffered().len() < len {
            crate::diag::cancel::check()?;
            match self.inner.read(&mut self.buffer[self.end..]) {
                Ok(0) => return Ok(self.buffered()),
                Ok(got) => self.end += got,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(&self.buffered()[..len])
    }

    /// Skips zero bytes. More than [`MAX_PADDING`] of them are an error, since they may never end.
    pub(crate) fn skip_zeros(&mut self) -> io::Result<()> {
        let mut skipped = 0;
        while skipped <= MAX_PADDING {
            let zeros = self.fill_buf()?.iter().take_while(|&&byte| byte == 0).count();
            if zeros == 0 {
                return Ok(());
            }
            self.consume(zeros);
            skipped += zeros as u64;
        }
        Err(io::Error::other("it has more than 256 MiB of padding"))
    }
}

impl BufRead for Raw {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        self.peek(1)?;
        Ok(self.buffered())
    }

    fn consume(&mut self, len: usize) {
        self.start += len;
        self.position += len as u64;
    }
}

impl Read for Raw {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let got = self.fill_buf()?.read(buf)?;
        self.consume(got);
        Ok(got)
    }
}

/// Bytes that a decoder can look at before it consumes them.
pub(crate) trait Lookahead {
    /// At least the next `len` bytes, or all that are left.
    fn at_least(&mut self, len: usize) -> io::Result<&[u8]>;
    fn advance(&mut self, len: usize);
}

impl Lookahead for Raw {
    fn at_least(&mut self, len: usize) -> io::Result<&[u8]> {
        self.peek(len)?;
        Ok(self.buffered())
    }

    fn advance(&mut self, len: usize) {
        self.consume(len);
    }
}

impl Lookahead for &[u8] {
    fn at_least(&mut self, _: usize) -> io::Result<&[u8]> {
        Ok(self)
    }

    fn advance(&mut self, len: usize) {
        *self = &self[len..];
    }
}
