//! Reads an input that holds any number of archives in a row, each plain or compressed, and
//! decides what the bytes after the last one are.

use super::decompress::Compression;
use super::{ArchiveProblem, Context, Ending, Input, Members, cpio, tar};
use crate::Result;
use crate::error::archive::MAX_PADDING;
use crate::tree::holes::is_zero;
use crate::warning::ArchiveConcern;

/// How often an archive may have been compressed again.
const MAX_NESTING: usize = 16;

/// Reads to the very end, where a compressed stream keeps its checksum.
pub fn members(input: Input, ending: Ending, context: &Context<'_>) -> Result<Members> {
    let members = Members::default();
    let mut sequence = Sequence { input, ending, context, members, started: false };
    sequence.read(0)?;
    let Sequence { mut input, mut members, started, .. } = sequence;
    if !started && ending == Ending::Marked {
        return Err(ArchiveProblem::Empty.into());
    }
    // What follows the compressed stream of a layer is not covered by its digest, and is not read.
    if input.leave_compression() && !input.peek(1)?.is_empty() {
        members.warn(ArchiveConcern::TrailingBytes);
    }
    input.finish()?;
    Ok(members)
}

struct Sequence<'a> {
    input: Input,
    ending: Ending,
    context: &'a Context<'a>,
    members: Members,
    /// Whether an archive has been read.
    started: bool,
}

impl Sequence<'_> {
    /// Reads to the end of the input, or of the compressed stream that is `nesting` deep in it.
    fn read(&mut self, nesting: usize) -> Result<()> {
        loop {
            if self.started {
                self.input.skip_zeros().map_err(|error| self.members.after_last(error))?;
            } else if is_image(self.input.peek(3 * tar::BLOCK)?) {
                let what = "an ext2, ext3 or ext4 image as a source";
                return Err(ArchiveProblem::Unsupported(what).into());
            }
            let head =
                self.input.peek(tar::BLOCK).map_err(|error| self.members.after_last(error))?;
            if head.is_empty() {
                return Ok(());
            } else if tar::recognises(head) {
                tar::read(&mut self.input, self.ending, self.context, &mut self.members)?;
                self.started = true;
            } else if cpio::recognises(head) {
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

    /// Deals with bytes that start no archive.
    fn no_archive(&mut self, nesting: usize) -> Result<()> {
        let head = self.input.peek(tar::BLOCK)?;
        let whole_block = head.len() == tar::BLOCK;
        // Many kinds of disk image start with zeros, as an empty tar archive does.
        let follows_archive = self.started && !(self.members.list.is_empty() && whole_block);
        let problem = match (tar::resembles(head), unsupported(head)) {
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

    /// A compressed stream must be read to its checksum. A pipe is read as a courtesy to its
    /// writer, which would otherwise die of `SIGPIPE`.
    fn skip_trailing_bytes(&mut self, nesting: usize) -> Result<()> {
        let is_checked = nesting > 0 || self.ending == Ending::Digested;
        if !self.input.skip_to_end(MAX_PADDING)? && is_checked {
            return Err(ArchiveProblem::TooLong("what follows the archive", MAX_PADDING).into());
        }
        Ok(())
    }
}

/// Whether a file that starts with this block is an archive, or compressed.
pub fn is_archive(head: &[u8]) -> bool {
    let old_tar = tar::recognises(head) && !is_zero(head);
    old_tar || tar::resembles(head) || cpio::recognises(head) || Compression::of(head).is_some()
}

/// An ext4 image starts with zeros, as an empty tar archive does.
fn is_image(head: &[u8]) -> bool {
    const MAGIC_AT: usize = 1080;
    head.get(..1024).is_some_and(is_zero) && head.get(MAGIC_AT..MAGIC_AT + 2) == Some(b"\x53\xef")
}

fn unsupported(head: &[u8]) -> Option<&'static str> {
    Some(match head {
        [b'P', b'K', 3, 4, ..] => "zip",
        [b'7', b'z', 0xBC, 0xAF, ..] => "7z",
        [b'h', b's', b'q', b's', ..] => "squashfs",
        _ => return None,
    })
}
