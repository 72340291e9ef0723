//! Changes an image, by building with it as both the first source and the [`Base`].

mod base;
mod dont_care;
mod filesystem;
mod new_disk;
mod old_disk;
mod old_file;
mod seal;
mod slot;

pub use base::Base;

use super::write::{Outputs, directory_of};
use super::{Job, few_inodes};
use crate::block::concat::Window;
use crate::block::{BlockDevice, Shared};
use crate::ext::read::OpenOptions;
use crate::host::bytes_of;
use crate::target::{
    Lock, Original, Output, PlaceKind, Revision, Staged, commit, is_same_file, resolve_output,
};
use crate::util::{Escaped, merged, shifted};
use crate::vdisk::{Container, Disk, Form};
use crate::{
    BaseConcern, Concern, Destination, Error, Format, Layout, Location, Manifest, OptionError,
    OptionName, Options, Result, Size, SourceOptions, Target, Tree, WriteOptions, WriteReport,
};
use base::open_replayed;
use filesystem::OldFilesystem;
use old_disk::{OldDisk, Plan};
use old_file::{NewDisk, OldFile};
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

impl Job {
    /// Does what `ext4img edit` does: the image's files come before the sources, and the image is
    /// the base. Of [`Job::source_options`], only `drop_xattrs` applies to those files.
    ///
    /// The target must be a regular file or a stream. It may be the image itself, whatever its
    /// policy. Two edits of one file then take turns, so that both take effect.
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

    /// Whether an edit can do without a look into each file for its runs of zeros, which would inflate
    /// nearly all of a qcow2. Those runs matter only to a file that a rule or an option lays out anew.
    fn can_skip_content(&self, disk: &Disk) -> bool {
        let is_harmless = |key: &str| matches!(key, "size" | "free" | "label" | "uuid");
        (self.write.overlay || matches!(disk.container, Container::Qcow2 { .. }))
            && self.options.is_none()
            && self.settings.iter().all(|(key, _)| is_harmless(key))
            && self.rules.all_manifests().next().is_none()
    }

    /// As [`Job::edit`], and also gives what `describe` makes of the layout.
    pub(crate) fn edit_and<T>(
        mut self,
        image: &Path,
        location: &Location,
        target: Target<'_>,
        describe: impl FnOnce(&Layout<'_>) -> T,
    ) -> Result<(WriteReport, T)> {
        self.rules.all_manifests().try_for_each(Manifest::refuse_disk)?;
        let place = target.locate(0)?;
        let (output, file) = (&*place.path, place.regular_file());
        let is_image = place.kind != PlaceKind::Stream
            && (is_same_file(output, image)
                || resolve_output(output).is_ok_and(|it| resolve_output(image).ok() == Some(it)));
        if self.base.is_some() {
            let reason = "an edit has its image as its base";
            return Err(OptionError::unsuitable(OptionName::Base, reason).into());
        } else if place.is_in_place() && !(is_image && place.is_device) {
            let name = Escaped::path(output);
            let reason = format!("{name} is not a regular file or a pipe, which edit writes");
            return Err(OptionError::unsuitable(OptionName::Output, reason).into());
        }
        let lock = if is_image { Lock::take(image)? } else { None };
        let how = &self.source_options;
        let mut open = how.for_image(location.clone());
        open.spool_folder = open.spool_folder.or_else(|| directory_of(file?));
        let (drop_xattrs, found) = (how.drop_xattrs.clone(), how.found.clone());
        let filter = SourceOptions { drop_xattrs, found, ..SourceOptions::default() };
        let mut edit =
            Edit::open_filtered(image, &open, &filter, |disk| self.can_skip_content(disk))?;

        if self.write.format == Format::Raw && !self.unpack {
            self.write.format = if self.write.overlay { Format::Qcow2 } else { edit.format() };
        }
        let is_forced = target.is_forced();
        let mut outputs = edit.file.outputs(target, &self.inputs(), &self.write, is_forced)?;
        outputs.image.hold(lock);
        let companions = self.write.companions().into_iter().filter_map(|(_, path)| path);
        let files = file.into_iter().chain(companions.filter(|path| *path != Path::new("-")));
        self.set_outputs(files.map(PathBuf::from).collect());
        self.source_options.outputs.push(image.into());
        edit.options =
            self.options_over(Some(edit.options.clone()), edit.old.slot.fixed.is_none(), None)?;
        edit.options.check()?;
        edit.tree.add_sources(&self.sources, &self.source_options)?;
        self.rules.apply(&mut edit.tree, &self.source_options)?;

        let keeps_size = edit.options.size == Size::Exact(edit.old.size);
        if keeps_size && self.sets("size") && edit.old.has_spare_blocks() {
            edit.old.use_spare_blocks(true);
        }
        let mut planned = edit.plan_for(&self.write);
        if keeps_size && !self.sets("size") && is_cramped(&planned) && edit.can_spread() {
            drop(planned);
            edit.spread(&self.write);
            planned = edit.plan_for(&self.write);
        }
        let plan = planned?;
        let concerns =
            [self.host_pattern(&edit.tree), few_inodes(&edit.options, plan.layout.summary())];
        let file = file.filter(|file| *file != image || self.write.compress.is_some());
        let of_target = outputs.check_size(0)?;
        let warnings = [plan.layout.warnings(), plan.warnings.clone()].concat();
        let warnings = self.warnings(warnings, concerns, file, of_target)?;
        let (staged, report) = edit.stage(&plan, outputs, &self.write)?;
        let description = describe(&plan.layout);
        drop(plan);
        edit.replace(staged).map(|()| (WriteReport { warnings, ..report }, description))
    }
}

/// Whether the tree does not fit in the filesystem's groups as they are.
fn is_cramped(planned: &Result<Plan<'_>>) -> bool {
    use BaseConcern::{TooFewInodes, TooLittleRoom};
    match planned {
        Ok(plan) => (plan.layout.warnings().iter())
            .any(|it| matches!(it.concern, Concern::Base(TooFewInodes | TooLittleRoom))),
        Err(error) => matches!(error, Error::TooSmall { .. }),
    }
}

/// An image that is being changed. Nothing happens to its file until [`Edit::write`].
///
/// **What is not touched stays, byte for byte.** That holds for every inode in use and its blocks,
/// for the superblock, and for all that is around the filesystem: partition tables, gaps, whatever
/// follows the filesystem, a VHD's footer, an Android sparse image's "don't care" ranges, and a hash
/// tree whose blocks stay. Only what is dead is erased: free blocks, deleted names and the journal's
/// log.
///
/// **What is touched ends up as on a kernel's mount**, and what that makes stale is made anew or
/// named in a warning. A dm-verity hash tree is made anew with its old parameters, and
/// [`WriteReport::artifact`] has its root hash. A bare filesystem's file, or the last partition and
/// its table, follow a new [`Options::size`]. Any other filesystem is resized within its partition.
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
    old: OldDisk,
    file: OldFile,
}

impl Edit {
    /// Reads the names and attributes of an image, as they are after its journal's recovery.
    ///
    /// # Errors
    /// The image must be in a regular file, and must not be mounted. Damage is an error that names
    /// the path.
    pub fn open(path: impl AsRef<Path>, options: &OpenOptions) -> Result<Self> {
        Self::open_filtered(path.as_ref(), options, &SourceOptions::default(), |_| false)
    }

    /// As [`Edit::open`], with the image's files read as a source with these options.
    fn open_filtered(
        path: &Path,
        how: &OpenOptions,
        filter: &SourceOptions,
        skips_content: impl FnOnce(&Disk) -> bool,
    ) -> Result<Self> {
        let (original, mut image) = (Original::open(path)?, open_replayed(path, how)?);
        image.leaves_files_unread = skips_content(image.disk());
        let file = OldFile::new(original, path, image.disk().clone(), &how.backing);
        let name = |error: Error| error.inside(bytes_of(path));
        let (base, tree) = OldFilesystem::read(Arc::new(image), filter).map_err(name)?;
        let old = OldDisk::new(base).map_err(name)?;
        Ok(Self { tree, options: old.base.options(), old, file })
    }

    /// What [`Edit::write`] would write, with its warnings. For a disk, it is the filesystem alone.
    ///
    /// # Errors
    /// Those of [`Base::plan`]. Only a filesystem that nothing follows can grow beyond its partition.
    pub fn plan(&self) -> Result<Layout<'_>> {
        let Plan { mut layout, warnings, .. } = self.plan_for(&WriteOptions::default())?;
        layout.warnings_mut().extend(warnings);
        Ok(layout)
    }

    fn plan_for(&self, write: &WriteOptions) -> Result<Plan<'_>> {
        if self.options.external_journal {
            let expected = "false, since an edit writes one file";
            return Err(OptionError::invalid(OptionName::ExternalJournal, true, expected).into());
        }
        self.old.plan(&self.tree, &self.options, write).map_err(|error| self.named(error))
    }

    /// Puts the name of the file before an error about its disk.
    fn named(&self, error: Error) -> Error {
        if matches!(error, Error::Disk(_)) {
            error.inside(bytes_of(&self.file.path))
        } else {
            error
        }
    }

    /// Whether there is room that a filesystem takes only if it must: the rest of a lengthened
    /// file, or the rest of a partition that cannot be resized, for free space that is asked for.
    fn can_spread(&self) -> bool {
        self.old.has_spare_blocks() || self.options.free.is_some()
    }

    fn spread(&mut self, write: &WriteOptions) {
        if self.options.free.is_some() {
            self.options.size = Size::Auto;
        } else {
            self.old.use_spare_blocks(true);
            let helps = !is_cramped(&self.plan_for(write));
            self.old.use_spare_blocks(helps);
        }
    }

    /// Writes the changed image to `path`, which may be the one that was opened.
    ///
    /// The file is built without a name and then put in place, so a failure leaves whatever was at
    /// `path` as it was. It gets the old file's mode. Where the host can clone blocks, it shares
    /// those that have not changed with the old file. A compressed image can replace itself only
    /// with [`WriteOptions::compress`], and one in an archive never can.
    ///
    /// # Errors
    /// Those of [`Edit::plan`] and [`Layout::write_file`]. The old file must not have changed.
    pub fn write(self, path: impl AsRef<Path>, options: &WriteOptions) -> Result<WriteReport> {
        let format = if options.overlay && options.format == Format::Raw {
            Format::Qcow2
        } else {
            options.format
        };
        let options = &WriteOptions { format, ..options.clone() };
        let target = Target::unguarded(Destination::File(path.as_ref()));
        let outputs = self.file.outputs(target, &[], options, false)?;
        let plan = self.plan_for(options)?;
        let warnings = [plan.layout.warnings(), plan.warnings.clone()].concat();
        let (staged, report) = self.stage(&plan, outputs, options)?;
        drop(plan);
        self.replace(staged).map(|()| WriteReport { warnings, ..report })
    }

    fn replace(self, staged: Vec<Staged>) -> Result<()> {
        // Windows does not replace a file that is open.
        drop(self);
        commit(staged)
    }

    /// Writes the whole of a plan, ready to be put in place.
    fn stage(
        &self,
        plan: &Plan<'_>,
        outputs: Outputs<'_>,
        options: &WriteOptions,
    ) -> Result<(Vec<Staged>, WriteReport)> {
        let Plan { layout, room, .. } = plan;
        let (old, original, disk) = (&self.old, &self.file.original, &self.file.disk);
        let (artifact, is_file) = (old.artifact(plan), outputs.image.place.kind == PlaceKind::File);
        // Only a raw file can be cloned. A new hash tree or a block map needs every block anyway.
        if matches!((disk.form, &disk.container), (Form::Raw, Container::None))
            && (options.format == Format::Raw && options.compress.is_none() && is_file)
            && (plan.made_tree().is_none() && options.bmap.is_none())
            && old.seal.appended().is_none_or(|tree| tree.extent().start >= room.place.end)
        {
            let patches = room.patches(&old.slot.table, &room.changes);
            let revision = Revision {
                original,
                place: room.place.clone(),
                room: room.len,
                len: room.disk_len,
                unchanged: &old.base.unchanged_ranges(layout),
                patches: &patches.map_err(|error| self.named(error))?,
            };
            let range = 0..plan.filesystem_bytes().min(room.len);
            let blocks: Shared<'_> = Arc::new(Window { device: Arc::new(layout.device()), range });
            let store = |output: Output<'_>, filesystem: &dyn BlockDevice| {
                output.write_revision(filesystem, &revision, options).map(Some)
            };
            return outputs.write(layout, artifact, options, |_| Ok((blocks, None)), store);
        }
        let directory = directory_of(&outputs.image.place.path).filter(|_| is_file);
        let stack = |scratch: Option<&Path>| {
            let stack = new_disk::stack(old, plan, options.format, scratch);
            let ((disk, hasher), around) = stack.map_err(|error| self.named(error))?;
            let unchanged = || {
                let blocks = old.base.unchanged_ranges(layout).into_iter();
                let blocks = blocks.map(|it| {
                    shifted(it.start..it.end.min(room.len).max(it.start), old.blocks.start)
                });
                merged(blocks.chain(around))
            };
            let (id, directory) = (layout.summary().uuid, directory.as_deref());
            Ok((
                self.file.pack(NewDisk { disk, id, unchanged }, options, directory, scratch)?,
                hasher,
            ))
        };
        let store =
            |output: Output<'_>, file: &dyn BlockDevice| self.file.store(output, file, options);
        outputs.write(layout, artifact, options, stack, store)
    }

    /// The form that the image is stored in, once any compression is undone.
    pub fn format(&self) -> Format {
        self.file.format()
    }
}

impl fmt::Debug for Edit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Edit").field("path", &self.file.path).finish_non_exhaustive()
    }
}
