//! The three places that an archive's bytes can come from, and a buffer that can look ahead in
//! them.

use crate::block::file::Slice;
use crate::diag::error::input::MAX_PADDING;
use std::io::{self, BufRead, Cursor, Read};
use std::sync::mpsc::Receiver;

/// An unbuffered source of bytes.
pub(crate) enum Bytes {
    /// The unread part of a regular file, in which members' content can stay.
    InPlace(Slice),
    /// A pipe, or another reader that cannot seek.
    Stream(Box<dyn Read + Send>),
    Decompressed(Decompressed),
}

/// A buffered source of bytes, as the parsers and the decoders read it.
pub(crate) type Raw = Lookahead<Bytes>;

impl Read for Bytes {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::InPlace(slice) => slice.read(buf),
            Self::Stream(stream) => stream.read(buf),
            Self::Decompressed(stream) => stream.read(buf),
        }
    }
}

/// What a decompression thread sends to the reader of its output.
pub(crate) enum Message {
    Chunk(Vec<u8>),
    /// The last compressed frame has ended. This hands back the input, positioned after that frame.
    End(Box<Raw>),
    Failed(io::Error),
}

/// Reads the output of a decompression thread.
pub(crate) struct Decompressed {
    messages: Receiver<Message>,
    current: Cursor<Vec<u8>>,
    /// The input that follows the last frame. It is set once all the output has been read.
    pub rest: Option<Box<Raw>>,
}

impl Decompressed {
    pub(crate) fn new(messages: Receiver<Message>) -> Self {
        Self { messages, current: Cursor::default(), rest: None }
    }
}

impl Read for Decompressed {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        if self.current.position() == self.current.get_ref().len() as u64 && self.rest.is_none() {
            match self.messages.recv() {
                Ok(Message::Chunk(chunk)) => self.current = Cursor::new(chunk),
                Ok(Message::End(rest)) => self.rest = Some(rest),
                Ok(Message::Failed(error)) => return Err(error),
                Err(_) => return Err(io::Error::other("the decompressor gave up")),
            }
        }
        self.current.read(buf)
    }
}

/// Like `BufReader`, but [`peek`](Self::peek) reads until it has as many bytes as were asked for.
pub(crate) struct Lookahead<R> {
    pub inner: R,
    buffer: Vec<u8>,
    /// `buffer[start..end]` has been read from `inner` and not yet consumed.
    start: usize,
    end: usize,
    /// How many bytes have been consumed in all.
    position: u64,
}

impl<R: Read> Lookahead<R> {
    pub(crate) fn new(inner: R, capacity: usize) -> Self {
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

    /// The next `len` bytes, or all that are left, without consuming them. `len` must not exceed
    /// the buffer's size.
    pub(crate) fn peek(&mut self, len: usize) -> io::Result<&[u8]> {
        if self.buffered().len() < len {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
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

impl<R: Read> BufRead for Lookahead<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        self.peek(1)?;
        Ok(self.buffered())
    }

    fn consume(&mut self, len: usize) {
        self.start += len;
        self.position += len as u64;
    }
}

impl<R: Read> Read for Lookahead<R> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let got = self.fill_buf()?.read(buf)?;
        self.consume(got);
        Ok(got)
    }
}
