//! A buffered reader that can look a given number of bytes ahead.

use crate::diag::error::input::MAX_PADDING;
use std::io::{self, BufRead, Read};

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
