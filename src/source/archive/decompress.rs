//! Decompresses on a thread of its own, so that it overlaps with parsing and spooling.

use super::lookahead::Lookahead;
use super::problem::MAX_WINDOW;
use std::io::{self, Cursor, Read};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

const CHUNK: u64 = 512 << 10;
const CHUNKS_IN_FLIGHT: usize = 4;

pub type Stream = Box<dyn Read + Send>;
/// Sees every decompressed byte.
pub type Tap = Box<dyn FnMut(&[u8]) + Send>;

#[derive(Clone, Copy)]
pub enum Compression {
    Gzip,
    Zstd,
    Xz,
    Bzip2,
}

impl Compression {
    pub fn of(head: &[u8]) -> Option<Self> {
        Some(match head {
            [0x1F, 0x8B, ..] => Self::Gzip,
            [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50..=0x5F, 0x2A, 0x4D, 0x18, ..] => Self::Zstd,
            [0xFD, b'7', b'z', b'X', b'Z', 0, ..] => Self::Xz,
            [b'B', b'Z', b'h', b'1'..=b'9', ..] => Self::Bzip2,
            _ => return None,
        })
    }

    /// Reads one member, frame or stream, and not a byte more.
    fn decoder<'a>(self, raw: &'a mut Lookahead<Stream>) -> io::Result<Box<dyn Read + 'a>> {
        Ok(match self {
            Self::Gzip => Box::new(flate2::bufread::GzDecoder::new(raw)),
            Self::Bzip2 => Box::new(bzip2::bufread::BzDecoder::new(raw)),
            Self::Xz => {
                const TABLES_KIB: u32 = 1024;
                Box::new(lzma_rust2::XzReader::new_mem_limit(
                    raw,
                    false,
                    MAX_WINDOW / 1024 + TABLES_KIB,
                ))
            }
            Self::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(raw)?.single_frame();
                decoder.window_log_max(MAX_WINDOW.ilog2())?;
                Box::new(decoder)
            }
        })
    }
}

/// The content of every frame of `raw`, whatever each was compressed by, and then any plain bytes
/// that follow them.
pub fn start(raw: Stream, tap: Option<Tap>) -> io::Result<Stream> {
    let (sender, chunks) = sync_channel(CHUNKS_IN_FLIGHT);
    let mut pump = Pump { sender, tap };
    std::thread::Builder::new().spawn(move || {
        let last = pump.run(Lookahead::new(raw, 128 << 10)).map(|()| Vec::new());
        // The reader may have given up, and then nobody needs to know.
        pump.sender.send(last).ok();
    })?;
    Ok(Box::new(Decompressed { chunks: Some(chunks), current: Cursor::default() }))
}

/// An empty chunk marks the end.
type Chunk = io::Result<Vec<u8>>;

struct Pump {
    sender: SyncSender<Chunk>,
    tap: Option<Tap>,
}

impl Pump {
    fn run(&mut self, mut raw: Lookahead<Stream>) -> io::Result<()> {
        while let Some(compression) = Compression::of(raw.peek(6)?) {
            self.send_all(compression.decoder(&mut raw)?)?;
            raw.skip_zeros()?;
        }
        self.send_all(raw)
    }

    fn send_all(&mut self, mut from: impl Read) -> io::Result<()> {
        loop {
            let mut chunk = Vec::with_capacity(crate::num::fit(CHUNK));
            // What came before an error goes on, so that the error names the right member.
            let result = from.by_ref().take(CHUNK).read_to_end(&mut chunk);
            if !chunk.is_empty() {
                self.tap.iter_mut().for_each(|tap| tap(&chunk));
                self.sender.send(Ok(chunk)).map_err(|_| io::ErrorKind::BrokenPipe)?;
            }
            if (result? as u64) < CHUNK {
                return Ok(());
            }
        }
    }
}

struct Decompressed {
    chunks: Option<Receiver<Chunk>>,
    current: Cursor<Vec<u8>>,
}

impl Read for Decompressed {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        if self.current.position() == self.current.get_ref().len() as u64
            && let Some(chunks) = &self.chunks
        {
            let chunk =
                chunks.recv().map_err(|_| io::Error::other("the decompressor gave up"))??;
            if chunk.is_empty() {
                self.chunks = None;
            }
            self.current = Cursor::new(chunk);
        }
        self.current.read(buf)
    }
}
