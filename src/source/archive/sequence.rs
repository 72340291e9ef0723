//! Reads an input that holds any number of archives in a row, each plain or compressed, and
//! decides what the bytes after the last one are.
//!
//! An archive may come from the caller's own reader. The parser and the decompression threads need
//! an input that they own and can send, but the caller's reader may be borrowed or tied to its
//! thread. So the reader stays on the caller's thread, which passes its bytes in chunks to a parser
//! on another.

use super::{ArchiveProblem, Context, Ending, Input, Members, cpio, tar};
use crate::Result;
use crate::codec::detect::{self, Compression, HEAD_BYTES, MAX_NESTING};
use crate::diag::error::input::MAX_PADDING;
use crate::diag::warning::ArchiveConcern;
use crate::ext::read::expand;
use crate::partition::signatures;
use crate::vdisk;
use std::io::{self, Cursor, Read};
use std::sync::mpsc::{Receiver, sync_channel};

/// Reads the members of every archive in `input`. It reads to the very end, because that is where a
/// compressed stream has its checksum.
pub(crate) fn members(input: Input, ending: Ending, context: &Context<'_>) -> Result<Members> {
    let members = Members::default();
    let mut sequence = Sequence { input, ending, context, members, started: false };
    sequence.read(0)?;
    let Sequence { mut input, mut members, started, .. } = sequence;
    if !started && ending != Ending::Digested {
        return Err(ArchiveProblem::Empty.into());
    }
    // What follows the compressed stream of a layer is not covered by its digest, and is not read.
    if input.leave_compression() && !input.peek(1)?.is_empty() {
        members.warn(ArchiveConcern::TrailingBytes);
    }
    input.finish()?;
    Ok(members)
}

/// Whether `head`, of [`vdisk::HEAD_BYTES`], starts a filesystem or a disk image. Many of those
/// begin with zeros, and would otherwise pass for an empty tar archive.
pub(crate) fn is_disk(head: &[u8]) -> bool {
    signatures::starts_disk(head) && !detect::is_archive(&head[..head.len().min(HEAD_BYTES)])
}

/// The state of reading one input.
struct Sequence<'a> {
    input: Input,
    ending: Ending,
    context: &'a Context<'a>,
    members: Members,
    /// Whether at least one archive has been read.
    started: bool,
}

impl Sequence<'_> {
    /// Reads to the end of the input, or of the compressed stream that is `nesting` deep in it.
    fn read(&mut self, nesting: usize) -> Result<()> {
        loop {
            if self.members.disk.is_some() {
                return Ok(());
            } else if self.started {
                self.input.skip_zeros().map_err(|error| self.members.after_last(error))?;
            } else if is_disk(self.input.peek(vdisk::HEAD_BYTES)?) {
                if self.ending != Ending::Marked {
                    return Err(ArchiveProblem::Unsupported("a disk image as a layer").into());
                }
                let folder = self.context.options.spool_folder.as_deref();
                self.members.disk = Some(expand::source(&mut self.input, folder)?);
                self.started = true;
                return Ok(());
            }
            let head =
                self.input.peek(HEAD_BYTES).map_err(|error| self.members.after_last(error))?;
            if head.is_empty() {
                return Ok(());
            } else if detect::tar::recognises(head) {
                tar::read(&mut self.input, self.ending, self.context, &mut self.members)?;
                self.started = true;
            } else if detect::cpio::recognises(head) {
                cpio::read(&mut self.input, self.context, &mut self.members)?;
                self.started = true;
            } else if Compression::of(head).is_none() {
                return self.no_archive(nesting).map_err(|error| self.members.after_last(error));
            } else if nesting < MAX_NESTING {
                self.input.enter_compression(None)?;
                self.read(nesting + 1)?;
                self.input.leave_compression();
            } else {
                return Err(ArchiveProblem::Unsupported("compression over 16 levels deep").into());
            }
        }
    }

    /// Handles bytes that start neither an archive nor a compressed stream. After an archive they
    /// are skipped with a warning, unless they look like a damaged archive. Otherwise they are an
    /// error.
    fn no_archive(&mut self, nesting: usize) -> Result<()> {
        let head = self.input.peek(HEAD_BYTES)?;
        let whole_block = head.len() == HEAD_BYTES;
        // Many kinds of disk image start with zeros, as an empty tar archive does.
        let follows_archive = self.started && !(self.members.list.is_empty() && whole_block);
        let problem = match (detect::tar::resembles(head), detect::unsupported_format(head)) {
            (true, _) if !whole_block => ArchiveProblem::Cut,
            (true, _) if self.started => ArchiveProblem::Damaged("the next archive's first header"),
            (true, _) => ArchiveProblem::Damaged("the first header"),
            _ if follows_archive => {
                self.members.warn(ArchiveConcern::TrailingBytes);
                return self.skip_trailing_bytes(nesting);
            }
            (_, Some(format)) => ArchiveProblem::Unsupported(format),
            (_, None) => ArchiveProblem::Unknown,
        };
        Err(problem.into())
    }

    /// Skips what follows the last archive. A compressed stream has to be read to reach its
    /// checksum. A pipe is drained so that its writer does not die of `SIGPIPE`.
    fn skip_trailing_bytes(&mut self, nesting: usize) -> Result<()> {
        let is_checked = nesting > 0 || self.ending == Ending::Digested;
        if !self.input.skip_to_end(MAX_PADDING)? && is_checked {
            return Err(ArchiveProblem::TooLong("what follows the archive", MAX_PADDING).into());
        }
        Ok(())
    }
}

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
