//! The three places that an archive's bytes can come from.

use super::lookahead::Lookahead;
use crate::block::file::Slice;
use std::io::{self, Cursor, Read};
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
