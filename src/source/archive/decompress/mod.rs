//! Decompresses on a thread of its own, so that it overlaps with parsing and spooling.

mod compression;
mod lz4;
mod lzma;
mod lzop;
mod lzw;

pub use compression::Compression;

use super::input::Raw;
use super::tar;
use crate::num::fit;
use std::io::{self, Cursor, Read};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

const CHUNK: usize = 512 << 10;
const CHUNKS_IN_FLIGHT: usize = 4;

/// Sees every decompressed byte.
pub type Tap = Box<dyn FnMut(&[u8]) + Send>;

enum Message {
    Chunk(Vec<u8>),
    /// The last frame has ended, and this is the input from there on.
    End(Box<Raw>),
    Failed(io::Error),
}

/// The compression that `head` starts with. The name of a tar member may start like any.
pub fn compression_of(head: &[u8]) -> Option<Compression> {
    Compression::of(head).filter(|_| !tar::recognises(head))
}

/// Starts a thread that waits to be sent an input, and gives the content of the frames at the
/// start of it, whatever each was compressed by.
pub fn start(window: u32, tap: Option<Tap>) -> io::Result<(Decompressed, SyncSender<Raw>)> {
    let (starter, input) = sync_channel(1);
    let (sender, messages) = sync_channel(CHUNKS_IN_FLIGHT);
    let mut sink = Sink { sender, tap };
    std::thread::Builder::new().spawn(move || {
        let Ok(mut raw) = input.recv() else { return };
        let last = match decode_frames(&mut raw, window, &mut sink) {
            Ok(()) => Message::End(raw.into()),
            Err(error) => Message::Failed(error),
        };
        // The reader may have given up, and then nobody needs to know.
        sink.sender.send(last).ok();
    })?;
    Ok((Decompressed { messages, current: Cursor::default(), rest: None }, starter))
}

fn decode_frames(raw: &mut Raw, window: u32, sink: &mut Sink) -> io::Result<()> {
    loop {
        // Padding is passed over only after a first look, since lzma may start with a zero.
        if compression_of(raw.peek(tar::BLOCK)?).is_none() {
            raw.skip_zeros()?;
        }
        match compression_of(raw.peek(tar::BLOCK)?) {
            Some(compression) => compression.decode(raw, window, sink)?,
            None => return Ok(()),
        }
    }
}

/// Where a decoder puts what it has decompressed.
struct Sink {
    sender: SyncSender<Message>,
    tap: Option<Tap>,
}

impl Sink {
    fn send(&mut self, chunk: Vec<u8>) -> io::Result<()> {
        if chunk.is_empty() {
            return Ok(());
        }
        self.tap.iter_mut().for_each(|tap| tap(&chunk));
        self.sender.send(Message::Chunk(chunk)).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    /// Sends a block in small chunks, so that few bytes are in flight however large blocks are.
    fn write(&mut self, block: &[u8]) -> io::Result<()> {
        block.chunks(CHUNK).try_for_each(|chunk| self.send(chunk.into()))
    }

    fn copy(&mut self, from: impl Read) -> io::Result<()> {
        self.copy_inspected(from, |_| {})
    }

    fn copy_inspected(
        &mut self,
        mut from: impl Read,
        mut inspect: impl FnMut(&[u8]),
    ) -> io::Result<()> {
        loop {
            let mut chunk = Vec::with_capacity(CHUNK);
            // What came before an error goes on, so that the error names the right member.
            let result = from.by_ref().take(CHUNK as u64).read_to_end(&mut chunk);
            inspect(&chunk);
            self.send(chunk)?;
            if result? < CHUNK {
                return Ok(());
            }
        }
    }
}

pub struct Decompressed {
    messages: Receiver<Message>,
    current: Cursor<Vec<u8>>,
    /// The input after the last frame, once everything has been read.
    pub rest: Option<Box<Raw>>,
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

/// Fails, naming the part that is wrong, unless `sound`.
fn ensure(sound: bool, part: &str) -> io::Result<()> {
    if sound { Ok(()) } else { Err(invalid(part)) }
}

fn invalid(part: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("{part} is wrong"))
}

/// Replaces `block` by the next `len` bytes. Memory is taken only for bytes that arrive.
fn read_block(raw: &mut Raw, len: u32, block: &mut Vec<u8>) -> io::Result<()> {
    block.clear();
    if raw.take(len.into()).read_to_end(block)? < fit(len) {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(())
}

/// The first `len` bytes of a buffer that only grows, so that it is zeroed once.
fn room(buffer: &mut Vec<u8>, len: usize) -> &mut [u8] {
    if buffer.len() < len {
        buffer.resize(len, 0);
    }
    &mut buffer[..len]
}
