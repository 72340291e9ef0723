//! Output that is written while the image is read.

use super::location::{ImageLocation, ReplayArg};
use crate::cli::failure::{Failure, Result};
use crate::ext::read::{self, FileType, Image};
use crate::util::text::Escaped;
use std::io::{self, BufWriter, ErrorKind, Write};

/// Why output ended early.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Stop {
    #[error(transparent)]
    Image(#[from] read::Error),
    #[error("{}: a {}, not a regular file", Escaped(path), found.words())]
    NotAFile { path: Vec<u8>, found: FileType },
    #[error("standard output: {0}")]
    Output(#[from] io::Error),
}

pub(crate) type Streamed = std::result::Result<(), Stop>;

/// Opens the image, and gives `work` standard output. A broken pipe is no error, since the reader
/// wanted no more.
pub(crate) fn stream(
    location: &ImageLocation,
    replay: ReplayArg,
    work: impl FnOnce(&Image, &mut dyn Write) -> Streamed,
) -> Result {
    let (image, mut out) = (location.open(replay)?, BufWriter::new(io::stdout().lock()));
    match work(&image, &mut out).and_then(|()| Ok(out.flush()?)) {
        Ok(()) => Ok(()),
        Err(Stop::Image(error)) => Err(location.blame(error)),
        Err(Stop::Output(error)) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        Err(stop @ Stop::NotAFile { .. }) => Err(location.fail(stop)),
        Err(stop @ Stop::Output(_)) => Err(Failure::Failed(stop.to_string())),
    }
}
