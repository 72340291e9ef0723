//! Writes a layout: joins its serializers to an output.

mod companion;
pub(crate) mod refusals;
mod report;
pub(crate) mod wrapped;

pub(crate) use companion::Companion;
pub use report::WriteReport;

use crate::ext::emit::Emitter;
use crate::output::{self, Staged};
use crate::wrap::{self, BlockMap, Shared};
use crate::{Layout, Result, WriteOptions};
use std::io;
use std::path::Path;
use std::sync::Arc;

/// Where [`Layout::write`] puts an image.
#[non_exhaustive]
pub enum Destination<'a> {
    /// A sparse file, as for [`Layout::write_file`].
    File(&'a Path),
    /// A block device or a part of a file, as for [`Layout::write_in_place`].
    InPlace(&'a Path),
    /// Anything that takes bytes in order, as for [`Layout::write_stream`].
    Stream(&'a mut dyn io::Write),
}

impl std::fmt::Debug for Destination<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::File(path) => f.debug_tuple("File").field(path).finish(),
            Self::InPlace(path) => f.debug_tuple("InPlace").field(path).finish(),
            Self::Stream(_) => f.debug_tuple("Stream").finish_non_exhaustive(),
        }
    }
}

impl Layout<'_> {
    /// Writes the image, with as many cores as the current `rayon` pool has threads, and reports
    /// what was written. The external journal, the hash tree and the block map, if `options` name
    /// files for them, are put in place only if the image is written too.
    ///
    /// ```
    /// use ext4img::{Destination, Options, Tree, WriteOptions};
    ///
    /// let tree = Tree::new();
    /// let layout = ext4img::plan(&tree, &Options::default())?;
    /// let mut image = Vec::new();
    /// let report = layout.write(Destination::Stream(&mut image), &WriteOptions::default())?;
    /// assert_eq!(report.summary.size_bytes, image.len() as u64);
    /// assert!(report.warnings.is_empty());
    /// # Ok::<(), ext4img::Error>(())
    /// ```
    ///
    /// # Errors
    /// The options must suit the destination, and a layout with an external journal needs
    /// [`WriteOptions::journal`]. The method named for each [`Destination`] lists the rest.
    pub fn write(&self, to: Destination<'_>, options: &WriteOptions) -> Result<WriteReport> {
        self.write_beside(to, options, None)
    }

    /// As [`Layout::write`]. If there is a `stream`, it takes the companion whose path is `-`.
    pub(crate) fn write_beside(
        &self,
        to: Destination<'_>,
        options: &WriteOptions,
        mut stream: Option<&mut dyn io::Write>,
    ) -> Result<WriteReport> {
        let (path, in_place) = match to {
            Destination::File(path) => (Some(path), false),
            Destination::InPlace(path) => (Some(path), true),
            Destination::Stream(_) => (None, false),
        };
        refusals::check(path, in_place, self.external_journal().is_some(), options)?;
        let artifact = self.artifact(options)?;
        let companion = |path: Option<&Path>| {
            path.map(|path| Companion::new(path, stream.is_some(), options)).transpose()
        };
        let journal_file = companion(options.journal.as_deref())?;
        let tree_file = companion(options.dm_verity.as_ref().and_then(|it| it.file.as_deref()))?;
        let map_file = companion(options.bmap.as_deref())?;
        let mut staged = Vec::new();
        if let (Some(journal), Some(file)) = (self.external_journal(), journal_file) {
            let (file, format) = file.in_format(options.format);
            let image = Arc::new(Emitter::new(journal));
            let image = wrap::stored_as(format, image, journal.summary().uuid);
            staged.extend(file.write(&*image, &mut stream)?);
        }

        let filesystem = Arc::new(Emitter::new(self));
        let scratch = wrapped::scratch_directory(options, path.filter(|_| !in_place));
        let (disk, seal) = wrapped::wrapped(filesystem.clone(), &artifact, scratch.as_deref())?;
        let image = wrap::stored_as(options.format, disk, self.summary().uuid);
        let map = map_file.map(|file| (Arc::new(BlockMap::new(image.clone())), file));
        let image = map.as_ref().map_or(image, |(map, _)| map.clone() as Shared<'_>);
        let written = match to {
            Destination::File(path) => Some(output::write_file(&*image, path, options)?),
            Destination::InPlace(path) => {
                output::write_in_place(&*image, path, options)?;
                None
            }
            Destination::Stream(stream) => {
                output::write_stream(&*image, stream, Path::new(output::STREAM_NAME), options)?;
                None
            }
        };
        if let (Some(seal), Some(file)) = (&seal, tree_file) {
            staged.extend(file.write(&*seal.tree(), &mut stream)?);
        }
        if let Some((map, file)) = map {
            staged.extend(file.write(&map.text()?.into_bytes(), &mut stream)?);
        }
        let artifact = wrapped::with_root_hash(artifact, seal.as_deref())?;
        staged.into_iter().chain(written).try_for_each(Staged::commit)?;
        Ok(WriteReport::new(self, &*filesystem, artifact))
    }

    /// Writes the image as a sparse file.
    ///
    /// The file is built without a name and then put in place, so a failure leaves whatever was at
    /// `path` as it was. A symlink at `path` is written through. A file that is a mount point cannot
    /// be replaced, so the finished image is copied into it.
    ///
    /// # Errors
    /// The content must be readable and unchanged, and the disk must have room.
    pub fn write_file(&self, path: impl AsRef<Path>, options: &WriteOptions) -> Result<()> {
        self.write(Destination::File(path.as_ref()), options).map(drop)
    }

    /// Writes the image onto a block device, or into a file that keeps its identity, from
    /// [`WriteOptions::offset`] on. A file is made or lengthened as needed, and never shortened.
    ///
    /// What must read as zeros is zeroed, and the signatures of other filesystems are wiped. The
    /// superblock goes last, so a failure leaves nothing that looks like a filesystem.
    ///
    /// # Errors
    /// The target must not be mounted or in use, must have room, and without
    /// [`WriteOptions::overwrite`] must hold no filesystem.
    pub fn write_in_place(&self, path: impl AsRef<Path>, options: &WriteOptions) -> Result<()> {
        self.write(Destination::InPlace(path.as_ref()), options).map(drop)
    }

    /// Writes the image from its first byte to its last, with no temporary file.
    ///
    /// # Errors
    /// The content must be readable and unchanged. After an error the stream is incomplete.
    pub fn write_stream(&self, mut stream: impl io::Write, options: &WriteOptions) -> Result<()> {
        self.write(Destination::Stream(&mut stream), options).map(drop)
    }

    /// The whole image in memory, for small ones. An external journal is no part of it; get that
    /// from [`Layout::external_journal`].
    ///
    /// # Errors
    /// The content must be readable and unchanged, and the image must fit in memory.
    pub fn to_vec(&self) -> Result<Vec<u8>> {
        output::to_vec(&Emitter::new(self))
    }
}
