//! Joins a layout's serializers to an output.

use crate::emit::Emitter;
use crate::output::{self, Image};
use crate::{Error, Layout, OptionError, Result, WriteOptions};
use rayon::prelude::*;
use std::io;
use std::path::Path;

/// How much of an image in memory one task fills.
const CHUNK: usize = 1 << 20;

impl Layout<'_> {
    /// Writes the image as a sparse file, with as many cores as the current `rayon` pool has threads.
    ///
    /// The file is built without a name and then put in place, so a failure leaves whatever was at
    /// `path` as it was. A symlink at `path` is written through.
    ///
    /// # Errors
    /// The content must be readable and unchanged, and the disk must have room.
    pub fn write_file(&self, path: impl AsRef<Path>, options: &WriteOptions) -> Result<()> {
        let journal = match (&options.journal, self.external_journal()) {
            (None, _) => None,
            (Some(other), _) if same_output(other, path.as_ref()) => {
                let expected = "another file than the image";
                return Err(
                    OptionError::value("external-journal", other.display(), expected).into()
                );
            }
            (Some(path), Some(journal)) => {
                Some(output::write_file(&Emitter::new(journal), path, options)?)
            }
            (Some(path), None) => {
                let expected = "none, since the layout has no external journal";
                return Err(OptionError::value("journal", path.display(), expected).into());
            }
        };
        let image = output::write_file(&Emitter::new(self), path.as_ref(), options)?;
        journal.into_iter().chain([image]).try_for_each(output::Staged::commit)
    }

    /// The whole image in memory, for small ones.
    ///
    /// # Errors
    /// The content must be readable and unchanged, and the image must fit in memory.
    pub fn to_vec(&self) -> Result<Vec<u8>> {
        let image = Emitter::new(self);
        let mut bytes = Vec::new();
        let len = usize::try_from(image.len()).unwrap_or(usize::MAX);
        bytes
            .try_reserve_exact(len)
            .map_err(|_| Error::write("memory", io::ErrorKind::OutOfMemory))?;
        bytes.resize(len, 0);
        let chunks = bytes.par_chunks_mut(CHUNK).enumerate();
        chunks.try_for_each_init(Default::default, |worker, (n, chunk)| {
            image.fill(worker, (n * CHUNK) as u64, chunk)
        })?;
        image.finish()?;
        Ok(bytes)
    }
}

fn same_output(a: &Path, b: &Path) -> bool {
    matches!((output::resolve_output(a), output::resolve_output(b)), (Ok(a), Ok(b)) if a == b)
}
