//! Joins a layout's serializers to an output.

use crate::emit::Emitter;
use crate::output::{self, Format, Image, Staged};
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
        let path = path.as_ref();
        refuse_offset(options)?;
        self.write_with_companions(Some(path), options, |image| {
            output::write_file(image, path, options).map(Some)
        })
    }

    /// Writes the image onto a block device, or into a file that keeps its identity, from
    /// [`WriteOptions::offset`] on. A file is made or lengthened as needed, and never shortened.
    ///
    /// What must read as zeros is zeroed, and the marks of other filesystems are wiped. The
    /// superblock goes last, so a failure leaves nothing that looks like a filesystem.
    ///
    /// # Errors
    /// The target must not be mounted or in use, must have room, and without
    /// [`WriteOptions::overwrite`] must hold no filesystem.
    pub fn write_in_place(&self, path: impl AsRef<Path>, options: &WriteOptions) -> Result<()> {
        let path = path.as_ref();
        if options.format != Format::Raw {
            return Err(OptionError::value(
                "format",
                "android-sparse",
                "raw, for a device or a partition",
            )
            .into());
        }
        self.write_with_companions(Some(path), options, |image| {
            output::write_in_place(image, path, options).map(|()| None)
        })
    }

    /// Writes the image from its first byte to its last, with no temporary file.
    ///
    /// # Errors
    /// The content must be readable and unchanged. After an error the stream is incomplete.
    pub fn write_stream(&self, mut stream: impl io::Write, options: &WriteOptions) -> Result<()> {
        refuse_offset(options)?;
        let name = Path::new("the output stream");
        self.write_with_companions(None, options, |image| {
            output::write_stream(image, &mut stream, name, options).map(|()| None)
        })
    }

    /// Puts the external journal and the block map in place only if the image is written too.
    fn write_with_companions(
        &self,
        path: Option<&Path>,
        options: &WriteOptions,
        write: impl FnOnce(&Emitter<'_>) -> Result<Option<Staged>>,
    ) -> Result<()> {
        let mut taken: Vec<_> =
            path.and_then(|path| output::resolve_output(path).ok()).into_iter().collect();
        for (option, path) in [("external-journal", &options.journal), ("bmap", &options.bmap)] {
            if let Some(place) = path.as_deref().and_then(|path| output::resolve_output(path).ok())
            {
                if taken.contains(&place) {
                    return Err(OptionError::value(
                        option,
                        place.display(),
                        "another file than the other outputs",
                    )
                    .into());
                }
                taken.push(place);
            }
        }
        let (image, mut staged) = (Emitter::new(self), Vec::new());
        if let Some(path) = &options.journal {
            let none = || {
                OptionError::value(
                    "journal",
                    path.display(),
                    "none, since the layout has no external journal",
                )
            };
            staged.push(output::write_file(
                &Emitter::new(self.external_journal().ok_or_else(none)?),
                path,
                options,
            )?);
        }
        if let Some(path) = &options.bmap {
            if options.offset != 0 || options.format != Format::Raw {
                return Err(OptionError::value(
                    "bmap",
                    path.display(),
                    "none, except for a raw image at offset 0",
                )
                .into());
            }
            staged.push(output::write_bytes(
                output::bmap::text(&image)?.as_bytes(),
                path,
                options,
            )?);
        }
        staged.extend(write(&image)?);
        staged.into_iter().try_for_each(Staged::commit)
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

fn refuse_offset(options: &WriteOptions) -> Result<(), OptionError> {
    match options.offset {
        0 => Ok(()),
        offset => Err(OptionError::value(
            "offset",
            offset,
            "0, except for a file or device written in place",
        )),
    }
}
