//! Changes an image, by building with it as both the first source and the [`Base`].

mod base;
mod disk;
mod filesystem;

pub use base::Base;

use super::Job;
use super::write::{Outputs, directory_of};
use crate::block::{BlockDevice, Shared};
use crate::ext::format::Block;
use crate::ext::read::OpenOptions;
use crate::host::bytes_of;
use crate::partition::Table;
use crate::target::{
    Lock, Original, Output, Payload, PlaceKind, Revision, Staged, commit, is_same_file,
    resolve_output,
};
use crate::util::Escaped;
use crate::vdisk::{Form, vhd};
use crate::verity::Hasher;
use crate::verity::stored::StoredTree;
use crate::{
    Artifact, BaseConcern, Destination, DiskProblem, Error, Format, HashTree, Layout, Location,
    OptionError, OptionName, Options, Remedy, Result, Size, SourceOptions, SyntaxProblem, Target,
    Tree, TreePlace, Warning, WriteOptions, WriteReport,
};
use base::open_replayed;
use disk::{Room, Slot};
use filesystem::OldFilesystem;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

impl Job {
    /// Does what `ext4img edit` does: the image's files come before the sources, and the image is
    /// the base. Of [`Job::source_options`], only `drop_xattrs` applies to those files.
    ///
    /// The target must be a regular file. It may be the image itself, whatever its policy. Two edits
    /// of one file then take turns, so that both take effect.
    ///
    /// # Errors
    /// Those of [`Job::build`], [`Edit::open`] and [`Edit::write`]. The job must have no base.
    pub fn edit(
        self,
        image: &Path,
        location: &Location,
        target: Target<'_>,
    ) -> Result<WriteReport> {
        self.edit_and(image, location, target, |_| ()).map(|(report, ())| report)
    }

    /// As [`Job::edit`], and also gives what `describe` makes of the layout.
    pub(crate) fn edit_and<T>(
        mut self,
        image: &Path,
        location: &Location,
        target: Target<'_>,
        describe: impl FnOnce(&Layout<'_>) -> T,
    ) -> Result<(WriteReport, T)> {
        let place = target.locate(0)?;
        let output = &*place.path;
        let is_image = is_same_file(output, image)
            || resolve_output(output).is_ok_and(|it| resolve_output(image).ok() == Some(it));
        if self.base.is_some() {
            let reason = "an edit has its image as its base";
            return Err(OptionError::unsuitable(OptionName::Base, reason).into());
        } else if place.kind != PlaceKind::File && !(is_image && place.is_device) {
            let reason =
                format!("{} is not a regular file, which edit writes", Escaped::path(output));
            return Err(OptionError::unsuitable(OptionName::Output, reason).into());
        }
        let lock = if is_image { Lock::take(image)? } else { None };
        let how = &self.source_options;
        let spool_folder = how.spool_folder.clone().or_else(|| directory_of(output));
        let open = OpenOptions { location: location.clone(), replay: true, spool_folder };
        let (drop_xattrs, found) = (how.drop_xattrs.clone(), how.found.clone());
        let filter = SourceOptions { drop_xattrs, found, ..SourceOptions::default() };
        let mut edit = Edit::open_filtered(image, &open, &filter)?;

        if self.write.format == Format::Raw && !self.unpack {
            self.write.format = edit.format();
        }
        let mut outputs = edit.outputs(target, &self.inputs(), &self.write)?;
        outputs.image.hold(lock);
        self.set_outputs(vec![output.into()]);
        self.source_options.outputs.push(image.into());
        edit.options = self.options_over(Some(edit.base.options()), edit.slot.is_last)?;
        edit.options.check()?;
        edit.tree.add_sources(&self.sources, &self.source_options)?;
        self.rules.apply(&mut edit.tree, &self.source_options)?;

        let layout = edit.plan().map_err(|error| edit.within_its_room(error))?;
        let artifact = edit.artifact(&layout, &self.write)?;
        let planned = (&edit.tree, &edit.options, layout.summary());
        let (file, of_target) = ((output != image).then_some(output), outputs.check_size(0)?);
        let warnings = self.warnings(layout.warnings_for(&artifact), planned, file, of_target)?;
        let (staged, report) = edit.stage(&layout, outputs, &self.write)?;
        let description = describe(&layout);
        drop(layout);
        edit.replace(staged).map(|()| (WriteReport { warnings, ..report }, description))
    }
}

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
    base: OldFilesystem,
    slot: Slot,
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
    fn open_filtered(path: &Path, how: &OpenOptions, filter: &SourceOptions) -> Result<Self> {
        let original = Original::open(path)?;
        let image = Arc::new(open_replayed(path, how)?);
        let name = |error: Error| error.inside(bytes_of(path));
        let (base, tree) = OldFilesystem::read(image, filter).map_err(name)?;
        let old_tree = base.image.stored_tree().map_err(|error| name(error.into()))?;
        let (geometry, size) = (&base.survey.geometry, base.survey.size_bytes);
        let used = match old_tree.as_ref().map(|old| &old.tree) {
            Some(tree) if tree.place == TreePlace::Appended => tree.sealed_bytes(),
            _ => geometry.offset_of(Block(geometry.blocks)),
        };
        let mut slot = Slot::of(&base.image, size.max(used).max(base.image.size()));
        // The partition of a tree has room for the data that there is now.
        slot.is_last &= old_tree.as_ref().is_none_or(|old| old.partition().is_none());
        let has_tail = slot.has_tail(&base.image, used).map_err(name)?;
        let options = base.options();
        Ok(Self { tree, options, base, slot, old_tree, has_tail, original, path: path.into() })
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
            Size::Exact(size) => drop(self.slot.room_for(&self.base.image, size).map_err(name)?),
            _ if self.slot.is_last => {}
            _ => return Err(name(DiskProblem::FixedSize("it is not the last on the disk").into())),
        }
        let mut layout = self.base.plan(&self.tree, &self.options)?;
        let warnings = layout.warnings_mut();
        warnings.extend(self.has_tail.then(|| Warning::new(BaseConcern::DroppedTail)));
        if let Some(old) = &self.old_tree {
            warnings.extend(disk::concerns(self.base.image.disk(), old).map(Warning::new));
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
        let outputs =
            self.outputs(Target::unguarded(Destination::File(path.as_ref())), &[], options)?;
        let (staged, report) = self.stage(&self.plan()?, outputs, options)?;
        self.replace(staged).map(|()| report)
    }

    fn replace(self, staged: Vec<Staged>) -> Result<()> {
        // Windows does not replace a file that is open.
        drop(self);
        commit(staged)
    }

    /// A larger size is no remedy for a filesystem that cannot grow so far.
    fn within_its_room(&self, error: Error) -> Error {
        let room = self.slot.len();
        match error {
            Error::TooSmall { size, needed, .. } if !self.slot.is_last && needed > room => {
                Error::from(DiskProblem::NoRoom { needed, size, room }).inside(bytes_of(&self.path))
            }
            error => error,
        }
    }

    /// The filesystem of a layout from [`Edit::plan`], with the hash tree that it gets.
    fn artifact(&self, layout: &Layout<'_>, options: &WriteOptions) -> Result<Artifact> {
        let summary = layout.summary();
        options.check_wrappers(summary.features, false)?;
        let dm_verity = disk::new_tree(self.old_tree.as_ref(), summary, options)?;
        let size_bytes = dm_verity.as_ref().map_or(summary.size_bytes, HashTree::sealed_bytes);
        Ok(Artifact { size_bytes, dm_verity, ..Artifact::default() })
    }

    /// The room for an image of this size. In a VHD the disk must keep whole MiB, since its
    /// partition table ends it.
    fn room_for(&self, mut size: u64, format: Format) -> Result<Room> {
        let image = &self.base.image;
        let mut room = self.slot.room_for(image, size)?;
        let len = image.disk().size() - self.slot.len() + room.len;
        if format == Format::Vhd && self.slot.is_last && image.partition().is_some() {
            size = room.len + (len.next_multiple_of(vhd::UNIT) - len);
            room = if size == room.len { room } else { self.slot.room_for(image, size)? };
        }
        format.check_size(len)?;
        Ok(room)
    }

    /// Writes the whole of a layout from [`Edit::plan`], ready to be put in place.
    fn stage(
        &self,
        layout: &Layout<'_>,
        outputs: Outputs<'_>,
        options: &WriteOptions,
    ) -> Result<(Vec<Staged>, WriteReport)> {
        let name = |error: Error| error.inside(bytes_of(&self.path));
        let (image, original) = (&self.base.image, &self.original);
        let artifact = self.artifact(layout, options)?;
        let room = &self.room_for(artifact.size_bytes, options.format).map_err(name)?;
        // Only a raw file can be cloned, and a new hash tree changes more than the filesystem.
        if (image.disk().form, options.format) == (Form::Raw, Format::Raw)
            && artifact.dm_verity.is_none()
        {
            let (place, unchanged) = (self.slot.range.clone(), &self.base.unchanged_ranges(layout));
            let revision =
                Revision { original, place, room: room.len, unchanged, patches: &room.patches };
            let store = |output: Output<'_>, filesystem: &dyn BlockDevice| {
                output.write_revision(filesystem, &revision, options).map(Some)
            };
            return outputs.write(layout, artifact, options, |filesystem, _| Ok(filesystem), store);
        }
        outputs.write(
            layout,
            artifact,
            options,
            |filesystem, hasher| self.whole_disk(filesystem, room, hasher).map_err(name),
            |output, file| output.write_successor(file, original, options).map(Some),
        )
    }

    fn whole_disk<'a>(
        &'a self,
        filesystem: Shared<'a>,
        room: &Room,
        hasher: Option<&Arc<Hasher<'a>>>,
    ) -> Result<Shared<'a>> {
        let (image, place) = (&self.base.image, self.slot.range.clone());
        if place == (0..image.disk().size()) {
            return Ok(filesystem);
        }
        let mut whole = disk::with_filesystem(image.disk(), place, room, filesystem);
        if let (Some(old), Some(hasher)) = (image.partition().zip(self.old_tree.as_ref()), hasher) {
            whole = disk::with_tree_partition(whole, image.disk(), old, hasher)?;
        }
        Ok(Arc::new(whole))
    }

    /// Also refuses options that are for other kinds of output, and a compressed image as its own.
    fn outputs<'a>(
        &self,
        target: Target<'a>,
        inputs: &[PathBuf],
        options: &WriteOptions,
    ) -> Result<Outputs<'a>> {
        let given = [
            (OptionName::Offset, (options.offset != 0).then(|| options.offset.to_string())),
            (OptionName::Gpt, options.gpt.map(|kind| kind.to_string())),
            (OptionName::Bmap, options.bmap.as_ref().map(|path| path.display().to_string())),
            (OptionName::JournalOutput, options.journal.as_ref().map(|p| p.display().to_string())),
        ];
        if let Some((name, Some(value))) = given.into_iter().find(|(_, value)| value.is_some()) {
            return Err(OptionError::invalid(name, value, "none, for an edit").into());
        }
        let (disk, path) = (self.base.image.disk(), &target.locate(0)?.path);
        let is_image = self.original.is_at(path);
        if is_image && disk.form == Form::Compressed {
            let problem = "it is compressed, and the edited image will not be";
            let error =
                SyntaxProblem::Other.says_with(problem, [Remedy::other("give another output")]);
            return Err(error.inside(bytes_of(path)));
        }
        let table = Table::of(disk);
        let payload = if is_image { Payload::Successor } else { Payload::VersionOf(&table) };
        Outputs::open(target, inputs, std::slice::from_ref(&self.path), payload, options)
    }

    /// The form that the image is stored in, once any compression is undone.
    pub fn format(&self) -> Format {
        match self.base.image.disk().form {
            Form::AndroidSparse => Format::AndroidSparse,
            Form::Vhd => Format::Vhd,
            Form::Raw | Form::Compressed => Format::Raw,
        }
    }
}

impl fmt::Debug for Edit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Edit").field("path", &self.path).finish_non_exhaustive()
    }
}
