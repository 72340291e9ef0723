//! Where the bytes of an image go. It knows nothing of ext4.

mod android;
mod batches;
pub mod bmap;
mod file;
mod in_place;
mod memory;
mod mounted_file;
mod ordered;
mod original;
mod private_name;
mod revision;
mod staged;
mod stream;
mod writer;

pub use file::{punch_gaps, write_bytes, write_file, write_in_order};
pub use in_place::{target_room, target_size, write_in_place};
pub use memory::to_vec;
pub use original::Original;
pub use private_name::remove_private_names;
pub use revision::{Revision, write_revision};
pub use staged::{Staged, resolve_output};
pub use stream::{STREAM_NAME, write_stream};

use crate::Result;
use crate::host::AtomicU64;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;

/// An image as the outputs see it: a length, the spans that matter, and a way to fill any range of
/// it, in any order and on any thread.
pub trait Image: Sync {
    /// What one thread keeps between calls.
    type Worker: Default;

    fn len(&self) -> u64;

    /// Spans start and end on multiples of this.
    fn block_size(&self) -> u64;

    /// How many bytes at the start hold the superblock, by which the image is recognised. In place they
    /// are written last, so that an interrupted write leaves nothing that would be mounted.
    fn signature_len(&self) -> u64;

    /// The ranges whose content matters, in order and without overlap. What lies between them is
    /// unused, and may hold anything.
    fn spans(&self) -> Vec<Span>;

    /// Sets every byte of `buf`, which starts and ends where spans may: on whole blocks, or at
    /// the end of the image. Unused bytes become zeros.
    fn fill(&self, worker: &mut Self::Worker, offset: u64, buf: &mut [u8]) -> Result<()>;

    /// Is called after the last fill, and fails if a source file has changed meanwhile.
    fn finish(&self) -> Result<()>;
}

/// A range of an image whose content matters.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Span {
    pub range: Range<u64>,
    pub kind: SpanKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SpanKind {
    /// It must be written, with what [`Image::fill`] gives.
    Bytes,
    /// It must read as zeros, whether as a hole or because zeros were written.
    Zeros,
}

/// How bytes reach a file. Every method gives the same bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum WriteMethod {
    /// On ext4 and XFS, `Direct` when syncing and `Map` when not; elsewhere `Write`.
    #[default]
    Auto,
    /// A memory map, wherever space can be reserved for it first; else positioned writes.
    Map,
    /// Positioned writes.
    Write,
    /// Positioned writes that bypass the page cache, where the filesystem allows it.
    Direct,
}

/// The form in which an image is stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// Byte for byte.
    #[default]
    Raw,
    /// Android's sparse format, for `fastboot` and `simg2img`.
    AndroidSparse,
}

/// How far a write has come, to be read from another thread.
#[derive(Debug, Default)]
pub struct Progress {
    done: AtomicU64,
    total: AtomicU64,
}

impl Progress {
    pub(crate) fn expect(&self, ranges: impl Iterator<Item = Range<u64>>) {
        self.total.fetch_add(ranges.map(|range| range.end - range.start).sum(), Ordering::Relaxed);
    }

    pub(crate) fn advance(&self, bytes: u64) {
        self.done.fetch_add(bytes, Ordering::Relaxed);
    }

    /// The bytes written so far.
    pub fn done(&self) -> u64 {
        self.done.load(Ordering::Relaxed)
    }

    /// The bytes to write, which leave out holes; 0 until writing starts.
    pub fn total(&self) -> u64 {
        self.total.load(Ordering::Relaxed)
    }
}

/// How an image is written. None of it changes the filesystem.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct WriteOptions {
    /// Waits until the image is on disk. On by default.
    pub sync: bool,
    /// How bytes reach a file.
    pub method: WriteMethod,
    /// Puts back the time of the output's directory. If that directory is part of the source, the next
    /// build then sees the same tree.
    pub keep_folder_time: bool,
    /// Where the image is built if the output is a mount point whose directory cannot hold a file.
    /// Failing that, it is built in `/var/tmp` or `/tmp`.
    pub scratch_directory: Option<PathBuf>,
    /// Where the layout's external journal goes. Neither file is replaced until both are whole.
    pub journal: Option<PathBuf>,
    /// Says that the caller writes [`Layout::external_journal`](crate::Layout::external_journal)
    /// itself, so that [`journal`](Self::journal) may be `None`.
    pub journal_written_separately: bool,
    /// Where a block map for `bmaptool` goes.
    pub bmap: Option<PathBuf>,
    /// The form of a file or a stream.
    pub format: Format,
    /// When writing in place, the byte of the target at which the image starts.
    pub offset: u64,
    /// When writing in place, allows overwriting a filesystem or a partition table.
    pub overwrite: bool,
    /// When writing in place, trusts the target to read as zeros already.
    pub prezeroed: bool,
    /// When writing in place, first discards the image's whole range, as `blkdiscard` does. On by
    /// default.
    pub discard: bool,
    /// A counter that is kept up to date while the image is written.
    pub progress: Option<Arc<Progress>>,
}

impl Default for WriteOptions {
    fn default() -> Self {
        Self {
            sync: true,
            method: WriteMethod::Auto,
            keep_folder_time: false,
            scratch_directory: None,
            journal: None,
            journal_written_separately: false,
            bmap: None,
            format: Format::Raw,
            offset: 0,
            overwrite: false,
            prezeroed: false,
            discard: true,
            progress: None,
        }
    }
}
