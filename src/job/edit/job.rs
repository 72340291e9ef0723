//! Changes an image, by building with it as both source and base.

use super::base::{Base, open_replayed};
use super::place::{Place, Room};
use super::{reseal, unchanged, whole_disk};
use crate::disk::Form;
use crate::ext::emit::Emitter;
use crate::ext::format::units::Block;
use crate::ext::format::vhd;
use crate::ext::read::{OpenOptions, StoredTree};
use crate::host::bytes_of;
use crate::job::write::{Companion, refusals, wrapped};
use crate::output::{self, Original, Revision, Staged};
use crate::wrap::{self, Seal, Shared};
use crate::{
    Artifact, BaseConcern, Concern, DiskProblem, Error, Format, Layout, OptionError, OptionName,
    Options, Remedy, Result, Size, SourceConcern, SourceOptions, Tree, TreePlace, Warning,
    WriteOptions, WriteReport,
};
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// An image that is being changed. Nothing happens to its file until [`Edit::write`].
///
/// The file may be a disk. Every byte outside the partition then stays as it is, except that the
/// last partition and its table follow a new [`Options::size`]. A dm-verity hash tree in the file
/// is made anew, and [`WriteReport::artifact`] has its root hash.
///
/// ```
/// use ext4img::read::{Image, OpenOptions};
/// use ext4img::{Edit, Node, Options, Tree, WriteOptions};
///
/// # let directory = tempfile::tempdir().unwrap();
/// # let path = directory.path().join("disk.img");
/// # ext4img::plan(&Tree::new(), &Options::default())?.write_file(&path, &WriteOptions::default())?;
/// let mut edit = Edit::open(&path, &OpenOptions::default())?;
/// edit.tree.insert("/etc/hostname", Node::file("demo\n"))?;
/// edit.options.label = "demo".into();
/// edit.write(&path, &WriteOptions::default())?;
///
/// assert_eq!(Image::open(&path)?.lookup("/etc/hostname")?.size, 5);
/// # Ok::<(), ext4img::Error>(())
/// ```
pub struct Edit {
    /// The files of the image, to be changed.
    pub tree: Tree,
    /// The settings of the image, as from [`Base::options`], to be changed.
    pub options: Options,
    base: Base,
    place: Place,
    old_tree: Option<StoredTree>,
    /// Whether anything but zeros and that tree follows the filesystem in its place.
    has_tail: bool,
    original: Original,
    path: PathBuf,
}

impl Edit {
    /// Reads the names and attributes of an image, as they are after its journal's recovery.
    ///
    /// # Errors
    /// The image must be in a regular file, and must not be mounted. Damage and encrypted files are
    /// errors that name the path.
    pub fn open(path: impl AsRef<Path>, options: &OpenOptions) -> Result<Self> {
        Self::open_filtered(path.as_ref(), options, &SourceOptions::default())
    }

    /// As [`Edit::open`], with the image's files read as a source with these options.
    pub(crate) fn open_filtered(
        path: &Path,
        how: &OpenOptions,
        filter: &SourceOptions,
    ) -> Result<Self> {
        let original = Original::open(path)?;
        let image = Arc::new(open_replayed(path, how)?);
        let name = |error: Error| without_exclude(error).inside(bytes_of(path));
        let (tree, survey) =
            rayon::join(|| Tree::from_image(&image, filter), || image.survey_placement());
        let tree = tree.map_err(name)?;
        let base = Base { survey: survey.map_err(|error| name(error.into()))?, image };
        let old_tree = base.image.stored_tree().map_err(|error| name(error.into()))?;
        let (geometry, size) = (&base.survey.geometry, base.survey.size_bytes);
        let used = match old_tree.as_ref().map(|old| &old.tree) {
            Some(tree) if tree.place == TreePlace::Appended => tree.hash_offset + tree.hash_bytes(),
            _ => geometry.offset_of(Block(geometry.blocks)),
        };
        let mut place = Place::of(&base.image, size.max(used).max(base.image.len()));
        // The partition of a tree has room for the data that there is now.
        place.is_last &= old_tree.as_ref().is_none_or(|old| old.partition.is_none());
        let has_tail = place.has_tail(&base.image, used).map_err(name)?;
        let options = base.options();
        Ok(Self { tree, options, base, place, old_tree, has_tail, original, path: path.into() })
    }

    /// What [`Edit::write`] would write, with its warnings. For a disk, it is the filesystem alone.
    ///
    /// # Errors
    /// Those of [`Base::plan`]. Only a filesystem that nothing follows can grow beyond its partition,
    /// or have a size that is not [`Size::Exact`].
    pub fn plan(&self) -> Result<Layout<'_>> {
        let name = |error: Error| error.inside(bytes_of(&self.path));
        if self.options.external_journal {
            let expected = "false, since an edit writes one file";
            return Err(OptionError::invalid(OptionName::ExternalJournal, true, expected).into());
        }
        match self.options.size {
            Size::Exact(size) => drop(self.place.room_for(&self.base.image, size).map_err(name)?),
            _ if self.place.is_last => {}
            _ => return Err(name(DiskProblem::FixedSize("it is not the last on the disk").into())),
        }
        let mut layout = self.base.plan(&self.tree, &self.options)?;
        let warnings = layout.warnings_mut();
        let is_anew = warnings.iter().any(|warning| warning.concern.kind() == BaseConcern::ANEW);
        // The tree alone would lose such space, but the base keeps it.
        let lost = Concern::Source(SourceConcern::LostPreallocation);
        warnings.retain(|warning| is_anew || warning.concern != lost || warning.file.is_some());
        warnings.extend(self.has_tail.then(|| Warning::new(BaseConcern::DroppedTail)));
        if let Some(old) = &self.old_tree {
            warnings.extend(reseal::concerns(self.base.image.disk(), old).map(Warning::new));
        }
        Ok(layout)
    }

    /// Writes the changed image to `path`, which may be the one that was opened.
    ///
    /// The file is built without a name and then put in place, so a failure leaves whatever was at
    /// `path` as it was. It gets the old file's mode. Where the host can clone blocks, it shares
    /// those that have not changed with the old file. A compressed image is written uncompressed,
    /// and so cannot replace itself.
    ///
    /// # Errors
    /// Those of [`Edit::plan`] and [`Layout::write_file`]. The old file must not have changed.
    pub fn write(self, path: impl AsRef<Path>, options: &WriteOptions) -> Result<WriteReport> {
        let (staged, report) = self.stage(&self.plan()?, path.as_ref(), options, None)?;
        // Windows does not replace a file that is open.
        drop(self);
        staged.into_iter().try_for_each(Staged::commit).map(|()| report)
    }

    /// The filesystem of a layout from [`Edit::plan`], with the hash tree that it gets.
    pub(crate) fn artifact(&self, layout: &Layout<'_>, options: &WriteOptions) -> Result<Artifact> {
        let summary = layout.summary();
        refusals::check_wrappers(options, summary.features, false)?;
        let dm_verity = reseal::new_tree(self.old_tree.as_ref(), summary, options)?;
        let size_bytes = match &dm_verity {
            Some(tree) if tree.place == TreePlace::Appended => tree.hash_offset + tree.hash_bytes(),
            Some(tree) => tree.data_bytes(),
            None => summary.size_bytes,
        };
        Ok(Artifact { size_bytes, dm_verity, ..Artifact::default() })
    }

    /// The room for an image of this size. In a VHD the disk must keep whole MiB, since its
    /// partition table ends it.
    fn room_for(&self, mut size: u64, format: Format) -> Result<Room> {
        let image = &self.base.image;
        let mut room = self.place.room_for(image, size)?;
        let len = image.disk().len() - self.place.len() + room.len;
        if format == Format::Vhd && self.place.is_last && image.partition().is_some() {
            size = room.len + (len.next_multiple_of(vhd::UNIT) - len);
            room = if size == room.len { room } else { self.place.room_for(image, size)? };
        }
        wrap::check_size(format, len)?;
        Ok(room)
    }

    /// Writes the whole of a layout from [`Edit::plan`], ready to be put in place. If there is a
    /// `stream`, it takes a hash tree whose path is `-`.
    pub(crate) fn stage(
        &self,
        layout: &Layout<'_>,
        path: &Path,
        options: &WriteOptions,
        mut stream: Option<&mut dyn std::io::Write>,
    ) -> Result<(Vec<Staged>, WriteReport)> {
        self.check_output(path, options)?;
        let artifact = self.artifact(layout, options)?;
        let room = self.room_for(artifact.size_bytes, options.format);
        let room = room.map_err(|error| error.inside(bytes_of(&self.path)))?;
        let tree_file = options.dm_verity.as_ref().and_then(|asked| asked.file.as_deref());
        let tree_file = tree_file.map(|it| Companion::new(it, stream.is_some(), options));
        let tree_file = tree_file.transpose()?;
        let (image, filesystem) = (&self.base.image, Arc::new(Emitter::new(layout)));
        let scratch = wrapped::scratch_directory(options, Some(path));
        let (sealed, seal) = wrapped::wrapped(filesystem.clone(), &artifact, scratch.as_deref())?;
        let is_raw = (image.disk().form(), options.format) == (Form::Raw, Format::Raw);
        let written = if is_raw && seal.is_none() {
            let (original, unchanged) = (&self.original, &unchanged::ranges(layout, image));
            let (place, patches) = (self.place.range.clone(), &room.patches);
            let revision = Revision { original, place, room: room.len, unchanged, patches };
            output::write_revision(&*filesystem, &revision, path, options)?
        } else {
            let whole = self.whole_disk(sealed, &room, seal.as_ref());
            let whole = whole.map_err(|error| error.inside(bytes_of(&self.path)))?;
            let whole = wrap::stored_as(options.format, whole, layout.summary().uuid);
            self.original.write_successor(&*whole, path, options)?
        };
        let mut staged = Vec::new();
        if let (Some(seal), Some(file)) = (&seal, tree_file) {
            staged.extend(file.write(&*seal.tree(), &mut stream)?);
        }
        staged.push(written);
        let artifact = wrapped::with_root_hash(artifact, seal.as_deref())?;
        Ok((staged, WriteReport::new(layout, &*filesystem, artifact)))
    }

    fn whole_disk<'a>(
        &'a self,
        filesystem: Shared<'a>,
        room: &Room,
        seal: Option<&Arc<Seal<'a>>>,
    ) -> Result<Shared<'a>> {
        let (image, place) = (&self.base.image, self.place.range.clone());
        if place == (0..image.disk().len()) {
            return Ok(filesystem);
        }
        let mut whole = whole_disk::with_filesystem(image.disk(), place, room, filesystem);
        if let (Some(old), Some(seal)) = (image.partition().zip(self.old_tree.as_ref()), seal) {
            whole = reseal::with_tree_partition(whole, image.disk(), old, seal)?;
        }
        Ok(Arc::new(whole))
    }

    /// Refuses options that are for other kinds of output, and a compressed image as its own output.
    pub(crate) fn check_output(&self, path: &Path, options: &WriteOptions) -> Result<()> {
        let given = [
            (OptionName::Offset, (options.offset != 0).then(|| options.offset.to_string())),
            (OptionName::Gpt, options.gpt.map(|kind| kind.to_string())),
            (OptionName::Bmap, options.bmap.as_ref().map(|path| path.display().to_string())),
            (OptionName::JournalOutput, options.journal.as_ref().map(|p| p.display().to_string())),
        ];
        if let Some((name, Some(value))) = given.into_iter().find(|(_, value)| value.is_some()) {
            return Err(OptionError::invalid(name, value, "none, for an edit").into());
        }
        refusals::check_distinct(Some(path), options)?;
        if self.base.image.disk().form() == Form::Compressed && self.original.is_at(path) {
            let problem = "it is compressed, and the edited image will not be";
            let error = Error::syntax_with(problem, [Remedy::other("give another output")]);
            return Err(error.inside(bytes_of(path)));
        }
        Ok(())
    }

    /// The form that the image is stored in, once any compression is undone.
    pub fn format(&self) -> Format {
        match self.base.image.disk().form() {
            Form::AndroidSparse => Format::AndroidSparse,
            Form::Vhd => Format::Vhd,
            Form::Raw | Form::Compressed => Format::Raw,
        }
    }

    /// The most bytes that the filesystem can have, if something follows it.
    pub(crate) fn fixed_room(&self) -> Option<u64> {
        (!self.place.is_last).then(|| self.place.len())
    }

    pub(crate) fn base(&self) -> &Base {
        &self.base
    }
}

/// A source can leave out what cannot be read. An edit cannot.
fn without_exclude(mut error: Error) -> Error {
    let mut inner = &mut error;
    while let Error::Inside { cause, .. } = inner {
        inner = cause;
    }
    if let Error::Image { remedies, .. } = inner {
        remedies.retain(|remedy| *remedy != Remedy::Exclude);
    }
    error
}

impl fmt::Debug for Edit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Edit").field("path", &self.path).finish_non_exhaustive()
    }
}
