//! A file that is written with an image: its external journal, its hash tree or its block map.

use crate::output::{self, Image, Staged};
use crate::{Error, Format, Result, WriteOptions};
use std::io::Write;
use std::path::Path;

/// It is made before the image is written, so that a path that cannot be used is found in time.
pub(crate) struct Companion {
    /// `None` stands for the caller's stream.
    staged: Option<Staged>,
    options: WriteOptions,
}

impl Companion {
    /// If the caller `has_stream`, a path of `-` means that stream.
    pub(crate) fn new(path: &Path, has_stream: bool, options: &WriteOptions) -> Result<Self> {
        let stage = || Staged::new(path, options).map_err(|cause| Error::write(path, cause));
        let staged = (!has_stream || path != Path::new("-")).then(stage).transpose()?;
        Ok(Self { staged, options: WriteOptions { format: Format::Raw, ..options.clone() } })
    }

    /// Gives a file this format. A stream stays raw.
    pub(crate) fn in_format(mut self, format: Format) -> (Self, Format) {
        self.options.format = if self.staged.is_some() { format } else { Format::Raw };
        let format = self.options.format;
        (self, format)
    }

    /// Writes it. A file is still to be put in its place.
    pub(crate) fn write(
        self,
        image: &dyn Image,
        stream: &mut Option<&mut dyn Write>,
    ) -> Result<Option<Staged>> {
        match (self.staged, stream) {
            (Some(staged), _) => output::write_staged(image, staged, &self.options).map(Some),
            (None, Some(stream)) => {
                let name = Path::new(output::STREAM_NAME);
                output::write_stream(image, *stream, name, &self.options).map(|()| None)
            }
            (None, None) => unreachable!("without a stream, every path names a file"),
        }
    }
}
