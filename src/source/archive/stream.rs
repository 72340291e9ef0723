//! An archive from the caller's own reader.
//!
//! The parser and the decompression threads need an input that they own and can send, but the
//! caller's reader may be borrowed or tied to its thread. So the reader stays on the caller's
//! thread, which passes its bytes in chunks to a parser on another.

use super::{Context, Ending, Input, Members, members};
use crate::{ArchiveProblem, Result};
use std::io::{self, Cursor, Read};
use std::sync::mpsc::{Receiver, sync_channel};

const CHUNK: usize = 256 << 10;
const CHUNKS_IN_FLIGHT: usize = 4;

/// The members of the archive that `reader` gives. `name` is for messages.
pub(crate) fn members_of(
    mut reader: impl Read,
    name: &str,
    context: &Context<'_>,
) -> Result<Members> {
    let (sender, chunks) = sync_channel(CHUNKS_IN_FLIGHT);
    let input =
        Input::of_stream(name.into(), Box::new(Chunks { chunks, current: Cursor::default() }));
    std::thread::scope(|scope| {
        let parse = || members(input, Ending::Marked, context);
        let parser =
            std::thread::Builder::new().spawn_scoped(scope, crate::diag::cancel::inherit(parse));
        let parser = parser.map_err(ArchiveProblem::Unreadable)?;
        loop {
            let mut chunk = Vec::with_capacity(CHUNK);
            let read = reader.by_ref().take(CHUNK as u64).read_to_end(&mut chunk);
            let is_last = !matches!(read, Ok(CHUNK));
            // The bytes before an error are still sent, so that the parser gets as far as the member
            // that was being read and can name it. An empty chunk would end the input.
            let chunk = Some(chunk).filter(|chunk| !chunk.is_empty());
            let mut messages = chunk.map(Ok).into_iter().chain(read.err().map(Err));
            // Sending fails once the parser has given up, and then its error is the one to report.
            if messages.any(|message| sender.send(message).is_err()) || is_last {
                break;
            }
        }
        drop(sender);
        parser.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

/// The parser's end of the channel.
struct Chunks {
    chunks: Receiver<io::Result<Vec<u8>>>,
    current: Cursor<Vec<u8>>,
}

impl Read for Chunks {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        if self.current.position() == self.current.get_ref().len() as u64
            && let Ok(chunk) = self.chunks.recv()
        {
            self.current = Cursor::new(chunk?);
        }
        self.current.read(buf)
    }
}
