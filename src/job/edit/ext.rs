//! The edit of one ext filesystem: a build with the image as both the first source and the base.

use super::filesystem::OldFilesystem;
use super::new_disk;
use super::old_disk::{OldDisk, Plan};
use super::old_file::{NewDisk, OldFile};
use crate::block::concat::Window;
use crate::block::{BlockDevice, Shared};
use crate::ext::deferred::Defer;
use crate::ext::read::{Image, OpenOptions};
use crate::host::bytes_of;
use crate::job::base::open_replayed;
use crate::job::write::{Outputs, directory_of};
use crate::target::{Original, Output, PlaceKind, Revision, Staged, commit};
use crate::util::{merged, shifted};
use crate::{
    BaseConcern, Concern, Destination, Error, Format, Layout, OptionError, OptionName, Options,
    Result, Size, SourceOptions, Target, Tree, WriteOptions, WriteReport,
};
use std::fmt;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

/// Whether the tree does not fit in the filesystem's groups as they are.
fn is_cramped(planned: &Result<Plan<'_>>) -> bool {
    use BaseConcern::{TooFewInodes, TooLittleRoom};
    match planned {
        Ok(plan) => (plan.layout.warnings().iter())
            .any(|it| matches!(it.concern, Concern::Base(TooFewInodes | TooLittleRoom))),
        Err(error) => matches!(error, Error::TooSmall { .. }),
    }
}

/// An ext2, ext3 or ext4 image that is being changed. Nothing happens to its file until
/// [`Edit::write`]. [`Job::edit`](crate::Job::edit) also changes FAT, and several partitions at once.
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
    /// The settings of the image, as from [`Base::options`](crate::Base::options), to be changed.
    pub options: Options,
    pub(super) old: OldDisk,
    file: Arc<OldFile>,
}

impl Edit {
    /// Reads the names and attributes of an image, as they are after its journal's recovery.
    ///
    /// # Errors
    /// The image must be in a regular file, and must not be mounted. Damage is an error that names
    /// the path.
    pub fn open(path: impl AsRef<Path>, options: &OpenOptions) -> Result<Self> {
        let path = path.as_ref();
        let (original, image) = (Original::open(path)?, open_replayed(path, options)?);
        let file = OldFile::new(original, path, image.disk(), &options.backing);
        Self::of_image(image, file, &SourceOptions::default(), Defer::None)
    }

    /// The image's files are read as a source with the options in `filter`. If it may `defer` some,
    /// [`Edit::end_changes`] must be called before a plan is made.
    pub(super) fn of_image(
        image: Image,
        file: Arc<OldFile>,
        filter: &SourceOptions,
        defer: Defer,
    ) -> Result<Self> {
        let name = |error: Error| error.inside(bytes_of(&file.path));
        let (base, tree) = OldFilesystem::read(Arc::new(image), filter, defer).map_err(name)?;
        let old = OldDisk::new(base).map_err(name)?;
        Ok(Self { tree, options: old.base.options(), old, file })
    }

    /// Leaves the deferred files that the changes did not ask for out of every plan.
    pub(super) fn end_changes(&mut self) -> Result<()> {
        self.tree.stop_reading();
        self.catch_up()
    }

    fn catch_up(&mut self) -> Result<()> {
        self.old.base.catch_up().map_err(|error| error.inside(bytes_of(&self.file.path)))
    }

    pub(super) fn has_deferred_files(&self) -> bool {
        self.old.base.old.deferred.count > 0
    }

    /// A plan that fails may need the deferred files, if only to give the right figures in its error.
    pub(super) fn read_deferred_files(&mut self) -> Result<()> {
        self.tree.read_deferred();
        self.catch_up()
    }

    /// What [`Edit::write`] would write, with its warnings. For a disk, it is the filesystem alone.
    ///
    /// # Errors
    /// Those of [`Base::plan`](crate::Base::plan). Only a filesystem that nothing follows can grow beyond its partition.
    pub fn plan(&self) -> Result<Layout<'_>> {
        let Plan { mut layout, warnings, .. } = self.plan_for(&WriteOptions::default())?;
        layout.warnings_mut().extend(warnings);
        Ok(layout)
    }

    pub(super) fn plan_for(&self, write: &WriteOptions) -> Result<Plan<'_>> {
        if self.options.external_journal {
            let expected = "false, since an edit writes one file";
            return Err(OptionError::invalid(OptionName::ExternalJournal, true, expected).into());
        }
        self.old.plan(&self.tree, &self.options, write).map_err(|error| self.file.named(error))
    }

    /// Decides whether a filesystem of the old size takes room that it needs only if the tree does
    /// not fit: the rest of a lengthened file, or the rest of a partition that cannot be resized, for
    /// free space that is asked for.
    pub(super) fn settle_size(&mut self, is_size_given: bool, write: &WriteOptions) -> Result<()> {
        let (has_spare, asks_free) = (self.old.has_spare_blocks(), self.options.free.is_some());
        if self.options.size != Size::Exact(self.old.size) || !(has_spare || asks_free) {
            return Ok(());
        } else if is_size_given {
            if has_spare {
                self.old.use_spare_blocks(true);
            }
            return Ok(());
        } else if self.has_deferred_files() && self.plan_for(write).is_ok() {
            return Ok(());
        }
        self.read_deferred_files()?;
        if !is_cramped(&self.plan_for(write)) {
            return Ok(());
        }
        if asks_free {
            self.options.size = Size::Auto;
        } else {
            self.old.use_spare_blocks(true);
            let helps = !is_cramped(&self.plan_for(write));
            self.old.use_spare_blocks(helps);
        }
        Ok(())
    }

    /// The ranges of the disk, in order, in which the filesystem's blocks stay as they are.
    pub(super) fn unchanged_blocks(&self, plan: &Plan<'_>) -> impl Iterator<Item = Range<u64>> {
        let (start, len) = (self.old.blocks.start, plan.room.len);
        let blocks = self.old.base.unchanged_ranges(&plan.layout).into_iter();
        blocks.map(move |it| shifted(it.start..it.end.min(len).max(it.start), start))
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
        // Windows does not replace a file that is open.
        drop(self);
        commit(staged).map(|()| WriteReport { warnings, ..report })
    }

    /// Writes the whole of a plan, ready to be put in place.
    pub(super) fn stage(
        &self,
        plan: &Plan<'_>,
        outputs: Outputs<'_>,
        options: &WriteOptions,
    ) -> Result<(Vec<Staged>, WriteReport)> {
        let Plan { layout, room, .. } = plan;
        let (old, original) = (&self.old, &self.file.original);
        let (artifact, is_file) = (old.artifact(plan), outputs.image.place.kind == PlaceKind::File);
        // A new hash tree needs every block anyway.
        if self.file.can_be_cloned(&outputs.image, options)
            && plan.made_tree().is_none()
            && old.seal.appended().is_none_or(|tree| tree.extent().start >= room.place.end)
        {
            let patches = room.patches(&old.slot.table, &room.changes);
            let revision = Revision {
                original,
                place: room.place.clone(),
                room: room.len,
                len: room.disk_len,
                unchanged: &old.base.unchanged_ranges(layout),
                patches: &patches.map_err(|error| self.file.named(error))?,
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
            let ((disk, hasher), around) = stack.map_err(|error| self.file.named(error))?;
            let unchanged = || merged(self.unchanged_blocks(plan).chain(around));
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Feature, Node, Timestamp};

    /// A job foresees these changes and defers nothing, but no result may depend on that.
    #[test]
    fn no_plan_is_made_that_needs_the_deferred_files() {
        let (directory, mut tree) = (tempfile::tempdir().unwrap(), Tree::new());
        let (path, time) = (directory.path().join("image"), Timestamp::new(2_000_000_000, 0));
        tree.insert("/a/file", Node::file("content").with_mtime(time)).unwrap();
        let options = Options { size: Size::Exact(8 << 20), ..Options::default() };
        crate::plan(&tree, &options).unwrap().write_file(&path, &WriteOptions::default()).unwrap();
        let changes: [fn(&mut Options); 2] = [
            |options| options.features.insert(Feature::Quota),
            |options| options.source_date_epoch = Some(1_999_999_999),
        ];
        for change in changes {
            let image = open_replayed(&path, &OpenOptions::default()).unwrap();
            let file = OldFile::new(Original::open(&path).unwrap(), &path, image.disk(), &[]);
            let filter = SourceOptions::default();
            let mut edit = Edit::of_image(image, file, &filter, Defer::UpTo(time)).unwrap();
            edit.end_changes().unwrap();
            assert!(edit.has_deferred_files() && edit.plan().is_ok());
            change(&mut edit.options);
            assert!(edit.plan().is_err());
            edit.read_deferred_files().unwrap();
            assert!(!edit.has_deferred_files() && edit.plan().is_ok());
        }
    }
}
