//! The image that a command reads, and messages that name it.

use crate::cli::failure::{Failure, Result};
use crate::cli::values::parse_offset;
use crate::cli::warnings::warn;
use crate::read::{Error, Image, NotExt, State};
use crate::text::Escaped;
use clap::Args;
use std::path::PathBuf;

/// Where a filesystem is.
#[derive(Args)]
pub struct ImageLocation {
    /// A file or a block device
    pub image: PathBuf,
    /// The filesystem starts at this byte, as a partition of a disk image does
    #[arg(long, value_name = "SIZE", value_parser = parse_offset)]
    pub offset: Option<u64>,
}

impl ImageLocation {
    pub fn try_open(&self) -> crate::read::Result<Image> {
        match self.offset {
            Some(offset) => Image::open_at(&self.image, offset),
            None => Image::open(&self.image),
        }
    }

    /// Opens the image, and only warns if its journal needs recovery.
    pub fn open_as_it_stands(&self) -> Result<Image> {
        let image = self.try_open().map_err(|error| self.blame(error))?;
        if let State::NeedsRecovery(reason) = image.state() {
            self.warn(format_args!("it needs recovery: {reason}; this is the state before it"));
        }
        Ok(image)
    }

    pub fn warn(&self, message: impl std::fmt::Display) {
        warn(format_args!("{}: {message}", Escaped::path(&self.image)));
    }

    /// Puts the name of the image before an error, unless the error is about a source.
    pub fn blame(&self, error: Error) -> Failure {
        match error {
            Error::Source(error) => (*error).into(),
            Error::NotExt(NotExt::NoMagic) => {
                let problem = NotExt::NO_MAGIC;
                self.fail(format_args!(
                    "not an ext2, ext3 or ext4 image: {problem}; a partition needs --offset"
                ))
            }
            error => self.fail(error),
        }
    }

    pub fn fail(&self, message: impl std::fmt::Display) -> Failure {
        Failure::Failed(format!("{}: {message}", Escaped::path(&self.image)))
    }
}
