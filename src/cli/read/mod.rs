//! The commands that read an image.

mod diff;
mod extract;
mod files;
mod inspect;
mod ls;
mod verify;

pub(crate) use diff::{DiffArgs, diff};
pub(crate) use extract::{ExtractArgs, extract};
pub(crate) use inspect::{InspectArgs, inspect};
pub(crate) use ls::{CatArgs, LsArgs, cat, ls};
pub(crate) use verify::{VerifyArgs, verify};

use super::environment::spool_directory;
use super::failure::{Failure, Result};
use super::filesystem::{BackingArg, parse_offset, parse_partition};
use super::warnings::{CommandWords, warn};
use crate::Location;
use crate::diag::error::Explain;
use crate::ext::read::expand::Tail;
use crate::ext::read::{self, Error, NotExt, OpenOptions, State};
use crate::util::Escaped;
use crate::vdisk::Disk;
use crate::volume::{Opened, Volume};
use clap::Args;
use std::path::PathBuf;

/// Where the filesystem is in an image that is read.
#[derive(Args)]
pub(crate) struct PlaceArgs {
    /// The filesystem starts at this byte, as a partition of a disk image does
    #[arg(long, value_name = "SIZE", value_parser = parse_offset)]
    pub offset: Option<u64>,
    /// The filesystem is in this partition of a GPT or MBR disk [default: the only ext partition]
    ///
    /// N is the number that Linux gives, so the logical partitions of an MBR start at 5. NAME is a
    /// GPT partition's name, or else the label of an ext filesystem, or else that of a FAT volume in
    /// either case. A disk with one FAT partition and no other is opened there by default.
    ///
    /// Sectors have 512 or 4096 bytes. An MBR in a file does not say which, so it is taken for 4096
    /// only if more of its offsets then lead to something known. The backup of a damaged GPT is
    /// used. If both copies are damaged, only --offset works.
    #[arg(long, value_name = "N|NAME", value_parser = parse_partition, conflicts_with = "offset")]
    pub partition: Option<Location>,
}

impl PlaceArgs {
    pub(crate) fn location(&self) -> Location {
        self.offset.map(Location::Offset).or_else(|| self.partition.clone()).unwrap_or_default()
    }
}

/// Where a filesystem is.
#[derive(Args)]
pub(crate) struct ImageLocation {
    /// A file or a block device: a filesystem or a disk, which may be compressed or a virtual disk
    ///
    /// ls, cat and extract also take every other SOURCE of build, such as a directory, an archive or
    /// oci:DIR:TAG.
    ///
    /// It may also be a tar archive whose only file is a disk. Beside a disk.raw, files of up to
    /// 1 MiB in all are ignored. So are bytes after a compressed stream, such as a signature.
    ///
    /// A compressed disk is copied to a sparse temporary file in TMPDIR, /var/tmp or /tmp. The copy
    /// reaches as far as the filesystem or the last partition does, and keeps at most 4 MiB and a
    /// quarter of that length more; inspect, verify and diff copy all of a partitioned disk. It never
    /// takes over nine tenths of the free space there.
    pub image: PathBuf,
    #[command(flatten)]
    pub place: PlaceArgs,
    #[command(flatten)]
    pub chain: BackingArg,
}

/// The flag of the commands that show an image as it stands unless told otherwise.
#[derive(Args, Clone, Copy)]
pub(crate) struct ReplayArg {
    /// See the image as after its journal's recovery, which is done in memory
    ///
    /// Committed transactions are replayed, with revokes, escaped blocks, 64-bit block numbers and
    /// checksums of version 1, 2 or 3. A last transaction with no commit block is ignored. A wrong
    /// checksum in a committed one is an error, except that with journal_async_commit a torn last
    /// transaction ends the log.
    ///
    /// Orphans are deleted or truncated, but bitmaps and quota are not rewritten for them: verify
    /// counts an orphan as the owner of its blocks, and inspect shows those as data.
    ///
    /// A pending fast commit is refused, and `e2fsck -E journal_only IMAGE` replays it. So is an
    /// external journal that needs recovery, which `e2fsck -j JOURNAL IMAGE` replays.
    ///
    /// Without this option, verify fails an image that needs recovery. The other commands warn, and
    /// show it as it is.
    #[arg(long)]
    pub replay: bool,
}

impl ImageLocation {
    /// Opens a filesystem or a whole disk, so that all of it can be read.
    pub(crate) fn try_open(&self, replay: ReplayArg, tail: Tail) -> read::Result<Opened> {
        let (location, spool_folder) = (self.place.location(), spool_directory());
        let backing = self.chain.backing.clone();
        let options = OpenOptions { location, replay: replay.replay, spool_folder, backing };
        Opened::new(Disk::open(&self.image)?, &options, tail)
    }

    pub(crate) fn open(&self, replay: ReplayArg, tail: Tail) -> Result<Opened> {
        self.try_open(replay, tail).map_err(|error| self.blame(error))
    }

    /// The filesystem that was opened, or that stands for the disk. Without `--replay`, it only warns
    /// if that needs recovery.
    pub(crate) fn volume_of(&self, opened: Opened) -> Result<Volume> {
        let volume = opened.into_volume().map_err(|error| self.blame(error))?;
        self.warn_of_recovery(None, &volume);
        Ok(volume)
    }

    pub(crate) fn warn_of_recovery(&self, partition: Option<u32>, volume: &Volume) {
        if let Volume::Ext(image) = volume
            && let State::NeedsRecovery(reason) = image.state()
        {
            self.warn(format_args!(
                "{}it needs recovery: {reason}; this is the state before it, and --replay shows \
                 the state after",
                prefix(partition)
            ));
        }
    }

    /// The files that opening it may read.
    pub(crate) fn inputs(&self) -> Vec<PathBuf> {
        [self.source().files(), self.chain.backing.clone()].concat()
    }

    pub(crate) fn warn(&self, message: impl std::fmt::Display) {
        warn(format_args!("{}: {message}", Escaped::path(&self.image)));
    }

    /// Puts the name of the image before an error, unless the error is about a source.
    pub(crate) fn blame(&self, error: Error) -> Failure {
        self.blame_in(None, error)
    }

    /// As [`ImageLocation::blame`], for an error in one partition of a whole disk.
    pub(crate) fn blame_in(&self, partition: Option<u32>, error: Error) -> Failure {
        let fail =
            |words: &dyn std::fmt::Display| self.fail(format_args!("{}{words}", prefix(partition)));
        match error {
            Error::Source(error) => (*error).into(),
            Error::Disk(error) => fail(&error.message_in(&CommandWords)),
            Error::NeedsRecovery(reason) => fail(&format_args!(
                "it needs recovery: {reason}; use --replay, run e2fsck on it, or mount it once"
            )),
            Error::NotExt(NotExt::NoMagic) => {
                let problem = NotExt::NO_MAGIC;
                fail(&format_args!(
                    "not an ext2, ext3 or ext4 image: {problem}; a filesystem further on needs --offset"
                ))
            }
            Error::NoHashTree => fail(&format_args!(
                "{error}; if the tree has a file of its own, name that with --dm-verity-file"
            )),
            error => fail(&error),
        }
    }

    pub(crate) fn fail(&self, message: impl std::fmt::Display) -> Failure {
        Failure::Failed(format!("{}: {message}", Escaped::path(&self.image)))
    }
}

/// What starts a line about one partition of a whole disk.
fn prefix(partition: Option<u32>) -> String {
    partition.map_or(String::new(), |number| format!("partition {number}: "))
}
