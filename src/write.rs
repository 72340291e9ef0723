//! Joins a layout's serializers to an output.

use crate::emit::Emitter;
use crate::output::{self, Format, Staged};
use crate::{Layout, OptionError, Result, WriteOptions};
use std::io;
use std::path::Path;

impl Layout<'_> {
    /// Writes the image as a sparse file, with as many cores as the current `rayon` pool has threads.
    ///
    /// The file is built without a name and then put in place, so a failure leaves whatever was at
    /// `path` as it was. A symlink at `path` is written through. A file that is a mount point cannot
    /// be replaced, so the finished image is copied into it.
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
            return refuse("format", "android-sparse", "raw, for a device or a partition");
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
        let name = Path::new(output::STREAM_NAME);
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
        refuse_shared_file(path, options)?;
        let (image, mut staged) = (Emitter::new(self), Vec::new());
        if let Some(path) = &options.journal {
            let Some(journal) = self.external_journal() else {
                return refuse(
                    "journal",
                    path.display(),
                    "none, since the layout has no external journal",
                );
            };
            staged.push(output::write_file(&Emitter::new(journal), path, options)?);
        }
        if let Some(path) = &options.bmap {
            if options.offset != 0 || options.format != Format::Raw {
                return refuse("bmap", path.display(), "none, except for a raw image at offset 0");
            }
            let map = output::bmap::text(&image)?;
            staged.push(output::write_bytes(map.as_bytes(), path, options)?);
        }
        staged.extend(write(&image)?);
        staged.into_iter().try_for_each(Staged::commit)
    }

    /// The block map that [`WriteOptions::bmap`] would put in a file.
    pub(crate) fn block_map(&self) -> Result<String> {
        output::bmap::text(&Emitter::new(self))
    }

    /// The whole image in memory, for small ones.
    ///
    /// # Errors
    /// The content must be readable and unchanged, and the image must fit in memory.
    pub fn to_vec(&self) -> Result<Vec<u8>> {
        output::to_vec(&Emitter::new(self))
    }
}

fn refuse(option: &str, value: impl ToString, expected: &str) -> Result<()> {
    Err(OptionError::value(option, value, expected).into())
}

fn refuse_offset(options: &WriteOptions) -> Result<()> {
    match options.offset {
        0 => Ok(()),
        offset => refuse("offset", offset, "0, except for a file or device written in place"),
    }
}

/// Of two outputs in one file, only the last would be left.
fn refuse_shared_file(image: Option<&Path>, options: &WriteOptions) -> Result<()> {
    let resolve = |path: Option<&Path>| output::resolve_output(path?).ok();
    let mut taken = Vec::from_iter(resolve(image));
    for (option, path) in [("external-journal", &options.journal), ("bmap", &options.bmap)] {
        let Some(place) = resolve(path.as_deref()) else { continue };
        if taken.contains(&place) {
            return refuse(option, place.display(), "another file than the other outputs");
        }
        taken.push(place);
    }
    Ok(())
}
