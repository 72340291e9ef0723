//! Output that is written while the image is read.

use super::Place;
use crate::cli::failure::{Failure, Result};
use crate::read::{self, FileType, Image};
use crate::text::Escaped;
use std::io::{self, BufWriter, ErrorKind, Write};

/// Why output ended early.
#[derive(Debug, thiserror::Error)]
pub enum Stop {
    #[error(transparent)]
    Image(#[from] read::Error),
    #[error("{}: a {}, not a regular file", Escaped(path), found.words())]
    NotAFile { path: Vec<u8>, found: FileType },
    #[error("standard output: {0}")]
    Output(#[from] io::Error),
}

pub type Streamed = std::result::Result<(), Stop>;

/// Opens the image, and gives `work` standard output. A reader that has gone away wanted no more.
pub fn stream(place: &Place, work: impl FnOnce(&Image, &mut dyn Write) -> Streamed) -> Result {
    let (image, mut out) = (place.open_as_it_stands()?, BufWriter::new(io::stdout().lock()));
    match work(&image, &mut out).and_then(|()| Ok(out.flush()?)) {
        Ok(()) => Ok(()),
        Err(Stop::Image(error)) => Err(place.blame(error)),
        Err(Stop::Output(error)) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        Err(stop @ Stop::NotAFile { .. }) => Err(place.fail(stop)),
        Err(stop) => Err(Failure::Failed(stop.to_string())),
    }
}
