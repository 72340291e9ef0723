//! The commands that read an image.

mod cat;
mod diff;
mod inspect;
mod long;
mod ls;
mod stream;
mod verify;

pub use cat::{CatArgs, cat};
pub use diff::{DiffArgs, diff};
pub use inspect::{InspectArgs, inspect};
pub use ls::{LsArgs, ls};
pub use verify::{VerifyArgs, verify};

use super::args::parse_offset;
use super::failure::{Failure, Result};
use super::report::{count, set_name};
use super::warnings::warn;
use crate::read::{Difference, Error, Image, NotExt, State};
use crate::report::json::{Json, object};
use crate::text::Escaped;
use clap::Args;
use std::path::PathBuf;

/// Where a filesystem is.
#[derive(Args)]
struct Place {
    /// A file or a block device
    image: PathBuf,
    /// The filesystem starts at this byte, as a partition of a disk image does
    #[arg(long, value_name = "SIZE", value_parser = parse_offset)]
    offset: Option<u64>,
}

impl Place {
    fn try_open(&self) -> crate::read::Result<Image> {
        match self.offset {
            Some(offset) => Image::open_at(&self.image, offset),
            None => Image::open(&self.image),
        }
    }

    /// Opens it for a command that can go on without recovery.
    fn open_as_it_stands(&self) -> Result<Image> {
        let image = self.try_open().map_err(|error| self.blame(error))?;
        if let State::NeedsRecovery(reason) = image.state() {
            self.warn(format_args!("it needs recovery: {reason}; this is the state before it"));
        }
        Ok(image)
    }

    fn warn(&self, message: impl std::fmt::Display) {
        warn(format_args!("{}: {message}", Escaped::path(&self.image)));
    }

    fn blame(&self, error: Error) -> Failure {
        match error {
            Error::Source(error) => (*error).into(),
            Error::NotExt(NotExt::NoMagic) => self.fail(
                "not an ext2, ext3 or ext4 image: the superblock at byte 1024 has no magic number; \
                 a partition needs --offset",
            ),
            error => self.fail(error),
        }
    }

    fn fail(&self, message: impl std::fmt::Display) -> Failure {
        Failure::Failed(format!("{}: {message}", Escaped::path(&self.image)))
    }
}

fn difference_json(difference: &Difference) -> Json {
    let mut object = object! { "cause": difference.cause.name(), "path": Json::Null, "detail": difference.detail.as_str() };
    if let Some(path) = &difference.path {
        set_name(&mut object, "path", path);
    }
    object
}
