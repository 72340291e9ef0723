//! How an image is written, and what is put around it.

use crate::{Compression, DmVerity, Format, Location, PartitionType, Progress};
use std::path::PathBuf;
use std::sync::Arc;

/// How bytes reach a file. Every method gives the same bytes. A stream refuses `Map` and
/// `Direct`, since it is written in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum WriteMethod {
    /// On ext4 and XFS, `Direct` when syncing and `Map` when not; elsewhere `Write`. Where the host
    /// can, as on XFS and btrfs, a new file shares the blocks of large source files. The other
    /// methods copy them.
    #[default]
    Auto,
    /// A memory map, wherever space can be reserved for it first; else positioned writes.
    Map,
    /// Positioned writes.
    Write,
    /// Positioned writes that bypass the page cache, where the filesystem allows it.
    Direct,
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
    /// Says that [`DmVerity::file`] is a raw disk, and which of its partitions gets the tree. If that
    /// and the filesystem's partition have a pair of discoverable types, they get the halves of the
    /// root hash as their UUIDs.
    pub dm_verity_partition: Option<Location>,
    /// Puts the filesystem in a GPT disk, in a partition of this type.
    pub gpt: Option<PartitionType>,
    /// The length of that disk, if it is to be longer than its partitions need; see
    /// [`WriteOptions::filesystem_size`].
    pub disk_size: Option<u64>,
    /// The form of a file or a stream.
    pub format: Format,
    /// Compresses a file or a stream. A qcow2 gets compressed clusters, and any other format is
    /// compressed as a whole. The files that are written with the image are not compressed, and a
    /// block map describes the image as it expands.
    pub compress: Option<Compression>,
    /// Has an edit write a qcow2 with only the changed clusters, whose backing file is the old image.
    /// That must be raw or qcow2, and is named relative to the output.
    pub overlay: bool,
    /// For [`Destination::InPlace`](crate::Destination::InPlace), the byte at which the image starts.
    pub offset: u64,
    /// When writing in place, allows overwriting a filesystem or a partition table. For a
    /// [`Target`](crate::Target), it means [`Overwrite::Anything`](crate::Overwrite::Anything).
    /// Either lets an edit drop the snapshots and bitmaps of a qcow2 file.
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
            dm_verity_partition: None,
            gpt: None,
            disk_size: None,
            format: Format::Raw,
            compress: None,
            overlay: false,
            offset: 0,
            overwrite: false,
            prezeroed: false,
            discard: true,
            progress: None,
        }
    }
}

impl WriteOptions {
    /// The compression of the file as a whole, which a qcow2 never has.
    pub(crate) fn outer_compression(&self) -> Option<Compression> {
        self.compress.filter(|_| self.format != Format::Qcow2)
    }
}
