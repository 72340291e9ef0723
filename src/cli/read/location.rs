//! The image that a command reads, and messages that name it.

use crate::Location;
use crate::cli::environment::spool_directory;
use crate::cli::failure::{Failure, Result};
use crate::cli::values::{parse_offset, parse_partition};
use crate::cli::vocabulary::CommandWords;
use crate::cli::warnings::warn;
use crate::diag::error::Explain;
use crate::ext::read::{Error, Image, NotExt, OpenOptions, State};
use crate::util::text::Escaped;
use clap::Args;
use std::path::PathBuf;

/// Where the filesystem is in an image that is read.
#[derive(Args)]
pub(crate) struct PlaceArgs {
    /// The filesystem starts at this byte, as a partition of a disk image does
    #[arg(long, value_name = "SIZE", value_parser = parse_offset)]
    pub offset: Option<u64>,
    /// The filesystem is in this partition of a GPT or MBR disk [default: the only ext partition]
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
    /// A file or a block device: a filesystem or a disk, which may be compressed or Android sparse
    pub image: PathBuf,
    #[command(flatten)]
    pub place: PlaceArgs,
}

/// The flag of the commands that show an image as it stands unless told otherwise.
#[derive(Args, Clone, Copy)]
pub(crate) struct ReplayArg {
    /// See the image as after its journal's recovery, which is done in memory
    #[arg(long)]
    pub replay: bool,
}

impl ImageLocation {
    pub(crate) fn try_open(&self, replay: bool) -> crate::ext::read::Result<Image> {
        let (location, spool_folder) = (self.place.location(), spool_directory(None));
        Image::open_with(&self.image, &OpenOptions { location, replay, spool_folder })
    }

    /// Opens the image as it is after recovery.
    pub(crate) fn open_replayed(&self) -> Result<Image> {
        self.try_open(true).map_err(|error| self.blame(error))
    }

    /// Opens the image, and without `--replay` only warns if it needs recovery.
    pub(crate) fn open(&self, ReplayArg { replay }: ReplayArg) -> Result<Image> {
        if replay {
            return self.open_replayed();
        }
        let image = self.try_open(false).map_err(|error| self.blame(error))?;
        if let State::NeedsRecovery(reason) = image.state() {
            self.warn(format_args!(
                "it needs recovery: {reason}; this is the state before it, and --replay shows the \
                 state after"
            ));
        }
        Ok(image)
    }

    pub(crate) fn warn(&self, message: impl std::fmt::Display) {
        warn(format_args!("{}: {message}", Escaped::path(&self.image)));
    }

    /// Puts the name of the image before an error, unless the error is about a source.
    pub(crate) fn blame(&self, error: Error) -> Failure {
        match error {
            Error::Source(error) => (*error).into(),
            Error::Disk(error) => self.fail(error.message_in(&CommandWords)),
            Error::NeedsRecovery(reason) => self.fail(format_args!(
                "it needs recovery: {reason}; use --replay, run e2fsck on it, or mount it once"
            )),
            Error::NotExt(NotExt::NoMagic) => {
                let problem = NotExt::NO_MAGIC;
                self.fail(format_args!(
                    "not an ext2, ext3 or ext4 image: {problem}; a filesystem further on needs --offset"
                ))
            }
            Error::NoHashTree => self.fail(format_args!(
                "{error}; if the tree has a file of its own, name that with --dm-verity-file"
            )),
            error => self.fail(error),
        }
    }

    pub(crate) fn fail(&self, message: impl std::fmt::Display) -> Failure {
        Failure::Failed(format!("{}: {message}", Escaped::path(&self.image)))
    }
}
