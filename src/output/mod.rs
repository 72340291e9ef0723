//! Where the bytes of an image go. It knows nothing of ext4.

mod android;
pub(crate) mod batches;
mod file;
mod image;
mod in_place;
mod memory;
mod mounted_file;
mod ordered;
mod original;
mod private_name;
mod revision;
mod staged;
mod stream;
mod wrapping;
mod writer;

pub(crate) use file::{punch_gaps, write_bytes, write_file, write_in_order, write_staged};
pub(crate) use image::{Image, Span, SpanKind};
pub(crate) use in_place::{target_room, target_sector_size, target_size, write_in_place};
pub(crate) use memory::to_vec;
pub(crate) use original::Original;
pub(crate) use private_name::remove_private_names;
pub(crate) use revision::{Revision, write_revision};
pub(crate) use staged::{Staged, resolve_output};
pub(crate) use stream::{STREAM_NAME, write_stream};
pub use wrapping::{DmVerity, PartitionType};

use crate::host::AtomicU64;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;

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
    /// QEMU's qcow2, version 3. Only clusters that hold content or metadata are stored.
    Qcow2,
    /// A fixed VHD in whole MiB, as Azure and Hyper-V take it.
    Vhd,
}

impl std::fmt::Display for Format {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Raw => "raw",
            Self::AndroidSparse => "android-sparse",
            Self::Qcow2 => "qcow2",
            Self::Vhd => "vhd",
        })
    }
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
    /// Where temporary files go: a part of a large hash tree, and the image if the output is a mount
    /// point whose directory cannot hold a file. Failing that, they go in `/var/tmp` or `/tmp`.
    pub scratch_directory: Option<PathBuf>,
    /// Where the layout's external journal goes. Neither file is replaced until both are whole.
    pub journal: Option<PathBuf>,
    /// Says that the caller writes [`Layout::external_journal`](crate::Layout::external_journal)
    /// itself, so that [`journal`](Self::journal) may be `None`.
    pub journal_written_separately: bool,
    /// Where a block map for `bmaptool` goes.
    pub bmap: Option<PathBuf>,
    /// Seals the filesystem with a hash tree.
    pub dm_verity: Option<DmVerity>,
    /// Puts the filesystem in a GPT disk, in a partition of this type.
    pub gpt: Option<PartitionType>,
    /// The length of that disk, if it is to be longer than its partitions need; see
    /// [`WriteOptions::filesystem_size`].
    pub disk_size: Option<u64>,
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
            dm_verity: None,
            gpt: None,
            disk_size: None,
            format: Format::Raw,
            offset: 0,
            overwrite: false,
            prezeroed: false,
            discard: true,
            progress: None,
        }
    }
}
