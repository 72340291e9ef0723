//! Compression. A stream is decompressed on a thread of its own, so that this overlaps with parsing
//! and spooling.

pub(crate) mod bytes;
pub(crate) mod compression;
pub(crate) mod detect;
pub(crate) mod encode;
pub(crate) mod expansion;
mod gzip;
pub(crate) mod indexed;
pub(crate) mod inflate;
pub(crate) mod input;
mod lz4;
mod lzma;
mod lzop;
mod lzw;
mod piece;
mod seekable;
pub(crate) mod tar;
pub(crate) mod tar_number;
mod xz;
mod zstd_frame;

use crate::util::fit;
use bytes::{Decompressed, Message, Raw};
use detect::{Compression, HEAD_BYTES, compression_of};
use std::io::{self, Read};
use std::sync::mpsc::{Receiver, SyncSender, channel, sync_channel};

const CHUNK: usize = 512 << 10;
const CHUNKS_IN_FLIGHT: usize = 8;

/// A callback that sees every decompressed byte, for example to compute a digest.
pub(crate) type Tap = Box<dyn FnMut(&[u8]) + Send>;

/// Starts a decompression thread. It waits for its input on the returned sender, and then decodes
/// all the compressed frames at the start of that input, in any mix of formats.
pub(crate) fn start(window: u32, tap: Option<Tap>) -> io::Result<(Decompressed, SyncSender<Raw>)> {
    let (starter, input) = sync_channel(1);
    let (sender, messages) = sync_channel(CHUNKS_IN_FLIGHT);
    let (returner, spent) = channel();
    let mut sink = Sink { sender, spent };
    let messages = match tap {
        Some(tap) => tapped(messages, tap)?,
        None => messages,
    };
    std::thread::Builder::new().spawn(crate::diag::cancel::inherit(move || {
        let Ok(mut raw) = input.recv() else { return };
        let last = match decode_frames(&mut raw, window, &mut sink) {
            Ok(()) => Message::End(raw.into()),
            Err(error) => Message::Failed(error),
        };
        // Sending fails only if the reader has given up, and then nobody needs the result.
        sink.sender.send(last).ok();
    }))?;
    Ok((Decompressed::new(messages, returner), starter))
}

/// Passes the messages on, after `tap` has seen their bytes on a thread of its own.
fn tapped(messages: Receiver<Message>, mut tap: Tap) -> io::Result<Receiver<Message>> {
    let (sender, seen) = sync_channel(CHUNKS_IN_FLIGHT);
    std::thread::Builder::new().spawn(move || {
        messages.into_iter().try_for_each(|message| {
            if let Message::Chunk(chunk) = &message {
                tap(chunk);
            }
            sender.send(message).ok()
        })
    })?;
    Ok(seen)
}

/// Decodes frames for as long as another follows.
fn decode_frames(raw: &mut Raw, window: u32, sink: &mut Sink) -> io::Result<()> {
    loop {
        // Look for a frame before skipping padding, because an lzma header may start with a zero.
        if compression_of(raw.peek(HEAD_BYTES)?).is_none() {
            raw.skip_zeros()?;
        }
        match compression_of(raw.peek(HEAD_BYTES)?) {
            Some(compression) => decode_frame(compression, raw, window, sink)?,
            None => return Ok(()),
        }
    }
}

/// Decodes one frame (gzip and lzip call it a member, xz a stream), and consumes not a byte more.
/// `window` is the most history, in bytes, that the decoder may keep.
fn decode_frame(
    compression: Compression,
    raw: &mut Raw,
    window: u32,
    sink: &mut Sink,
) -> io::Result<()> {
    match compression {
        Compression::Gzip => gzip::member(raw, sink),
        Compression::Bzip2 => sink.copy(bzip2::bufread::BzDecoder::new(raw)),
        Compression::Xz => sink.copy(xz::decoder(raw, window)),
        Compression::Zstd => zstd_frame::decode(raw, window, sink),
        Compression::Lz4 => lz4::frame(raw, sink),
        Compression::Lz4Legacy => lz4::legacy(raw, sink),
        Compression::Lzip => lzma::lzip(raw, window, sink),
        Compression::Lzma => lzma::alone(raw, window, sink),
        Compression::Lzop => lzop::decode(raw, sink),
        Compression::Lzw => lzw::decode(raw, sink),
    }
}

/// Where a decoder puts what it has decompressed. It passes the bytes on to the parser's thread.
struct Sink {
    sender: SyncSender<Message>,
    /// The chunks that have been read. New memory for each would have to be faulted in.
    spent: Receiver<Vec<u8>>,
}

impl Sink {
    fn empty_chunk(&self, capacity: usize) -> Vec<u8> {
        let mut chunk = self.spent.try_recv().unwrap_or_default();
        chunk.clear();
        chunk.reserve_exact(capacity);
        chunk
    }

    fn send(&mut self, chunk: Vec<u8>) -> io::Result<()> {
        if chunk.is_empty() {
            return Ok(());
        }
        self.tell(Message::Chunk(chunk))
    }

    fn tell(&mut self, message: Message) -> io::Result<()> {
        self.sender.send(message).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    /// Sends a block in small chunks, so that few bytes are in flight however large blocks are.
    fn write(&mut self, block: &[u8]) -> io::Result<()> {
        block.chunks(CHUNK).try_for_each(|bytes| {
            let mut chunk = self.empty_chunk(bytes.len());
            chunk.extend_from_slice(bytes);
            self.send(chunk)
        })
    }

    fn copy(&mut self, from: impl Read) -> io::Result<()> {
        self.copy_inspected(from, |_| {})
    }

    /// Sends all that `from` gives, and shows it to `inspect` first.
    fn copy_inspected(
        &mut self,
        mut from: impl Read,
        mut inspect: impl FnMut(&[u8]),
    ) -> io::Result<()> {
        loop {
            let mut chunk = self.empty_chunk(CHUNK);
            // The bytes before an error are still sent, so that the parser gets as far as the
            // damaged member and can name it.
            let result = from.by_ref().take(CHUNK as u64).read_to_end(&mut chunk);
            inspect(&chunk);
            self.send(chunk)?;
            if result? < CHUNK {
                return Ok(());
            }
        }
    }
}

/// Fails unless `sound` is true, with an error that says `part` is wrong.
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

/// The first `len` bytes of `buffer`, which grows if it must. It never shrinks, so that it is not
/// zeroed again for each block.
fn grown_to(buffer: &mut Vec<u8>, len: usize) -> &mut [u8] {
    if buffer.len() < len {
        buffer.resize(len, 0);
    }
    &mut buffer[..len]
}
