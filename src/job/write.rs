//! Writes a layout, and the files that go with it. Every build and edit ends here.

use super::artifact::{Filesystem, Stack, seal};
use super::surroundings::{TreePartition, surroundings};
use super::volume::Volume;
use super::wrappers::refuse;
use crate::block::{BlockDevice, BlockDeviceExt, Shared, SpanKind, batches};
use crate::ext::emit::Emitter;
use crate::partition::arrange::SECTOR;
use crate::partition::signatures;
use crate::target::{BlockMap, Output, Payload, Place, PlaceKind, Staged, commit, resolve_output};
use crate::vdisk::qcow2::Packing;
use crate::vdisk::{Container, Identity};
use crate::{
    Artifact, ContainerImage, Destination, FatSummary, Format, JobConcern, Layout, OptionError,
    OptionName, Result, Summary, Target, TreePlace, Warning, WriteMethod, WriteOptions,
};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

impl Layout<'_> {
    /// Writes the image, with as many cores as the current `rayon` pool has threads, and reports
    /// what was written. The external journal, the hash tree and the block map, if `options` name
    /// files for them, are put in place only if the image is written too.
    ///
    /// A [`Destination::File`] replaces any regular file. For the command's guards, give a
    /// [`Target`] to a [`Job`](crate::Job).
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
        let outputs = Outputs::open(Target::unguarded(to), &[], &[], Payload::Image, options)?;
        let artifact = self.artifact(options)?;
        let around =
            surroundings(&self.filesystem(), &artifact, options, Some(&outputs.image.place))?;
        let mut report = outputs.write_new(self, artifact, options)?;
        report.warnings.extend(around);
        Ok(report)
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
        batches::to_vec(&self.device())
    }

    /// The image as a device, whose bytes are made as they are read. Nothing is written or cached,
    /// so memory does not grow with the image. Its holes are the free blocks and what must be zeros.
    ///
    /// A read fails if a source file has changed since the tree was read. `examples/serve_directory.rs`
    /// serves a directory to a virtual machine in this way.
    ///
    /// ```
    /// use ext4img::{BlockDevice, Options, SpanKind, Tree};
    ///
    /// let tree = Tree::new();
    /// let layout = ext4img::plan(&tree, &Options::default())?;
    /// let (device, mut magic) = (layout.device(), [0; 2]);
    /// device.read_at(1080, &mut magic)?;
    /// assert_eq!(magic, [0x53, 0xEF]);
    /// assert_eq!(device.span_at(device.size() - 1).kind, SpanKind::Unused);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn device(&self) -> impl BlockDevice {
        Emitter::new(self)
    }
}

/// What [`Layout::write`] or a [`Job`](crate::Job) has written.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct WriteReport {
    /// The figures of the filesystem. Of a disk from a manifest, they are those of the partition that
    /// is mounted at `/`. They are zeros if that is no ext2, ext3 or ext4.
    pub summary: Summary,
    /// The figures of the only filesystem, if that is FAT.
    pub fat: Option<FatSummary>,
    /// What was left out or is seldom meant, as from [`Layout::warnings_for`].
    pub warnings: Vec<Warning>,
    /// The bytes of the filesystem, or of a disk from a manifest, that hold content or metadata.
    pub data_bytes: u64,
    /// The further bytes that must read as zeros, such as the journal's. In a file they are holes.
    /// The rest of the filesystem is unused.
    pub zero_bytes: u64,
    /// The hash tree with its root hash, and the partitions.
    pub artifact: Artifact,
    /// The last container image among the sources of a job.
    pub container: Option<ContainerImage>,
}

impl WriteReport {
    pub(super) fn new(volume: &dyn Volume, artifact: Artifact) -> Self {
        let filesystem = volume.filesystem();
        let warnings = [volume.own_warnings(), artifact.warnings(&filesystem)].concat();
        Self { warnings, ..Self::of_device(&*volume.device_at(0), Some(filesystem), artifact) }
    }

    /// It has no warnings.
    pub(super) fn of_device(
        device: &dyn BlockDevice,
        filesystem: Option<Filesystem>,
        artifact: Artifact,
    ) -> Self {
        let (mut data_bytes, mut zero_bytes) = (0, 0);
        for span in device.spans_from(0) {
            match span.kind {
                SpanKind::Data => data_bytes += span.range.end - span.range.start,
                SpanKind::Zeros => zero_bytes += span.range.end - span.range.start,
                SpanKind::Unused => {}
            }
        }
        let (summary, fat) = match filesystem {
            Some(Filesystem::Ext { summary, .. }) => (summary, None),
            Some(Filesystem::Fat(summary)) => (Summary::default(), Some(summary)),
            None => (Summary::default(), None),
        };
        let (warnings, container) = (Vec::new(), None);
        Self { summary, fat, warnings, data_bytes, zero_bytes, artifact, container }
    }
}

impl WriteOptions {
    /// The files that are written with the image, each with the option that names it.
    pub(super) fn companions(&self) -> [(OptionName, Option<&Path>); 3] {
        [
            (OptionName::JournalOutput, self.journal.as_deref()),
            (OptionName::DmVerityFile, self.dm_verity.as_ref().and_then(|it| it.file.as_deref())),
            (OptionName::Bmap, self.bmap.as_deref()),
        ]
    }

    pub(super) fn packing<'a>(&'a self, scratch: Option<&'a Path>) -> Packing<'a> {
        Packing { compress: self.compress, scratch, progress: self.progress.as_deref() }
    }

    /// The file that holds a new disk with this identity.
    pub(super) fn pack<'a>(
        &self,
        disk: Shared<'a>,
        identity: Identity,
        scratch: Option<&Path>,
    ) -> Result<Shared<'a>> {
        self.format.pack(disk, identity, &Container::None, self.packing(scratch))
    }

    /// Refuses options that do not suit the place of the image.
    fn check_place(&self, place: &Place) -> Result<()> {
        let is_raw = self.format == Format::Raw;
        Packing::check(self.compress.filter(|_| self.format == Format::Qcow2))?;
        if place.is_in_place() && !is_raw {
            return refuse(OptionName::Format, self.format, "raw, for a device or a partition");
        } else if place.kind == PlaceKind::Stream
            && matches!(self.method, WriteMethod::Map | WriteMethod::Direct)
        {
            let reason = "a stream is written in order";
            return Err(OptionError::unsuitable(OptionName::WriteMethod, reason).into());
        }
        if let Some(compression) = self.outer_compression() {
            if place.is_in_place() {
                let expected = "none, for a device or a partition";
                return refuse(OptionName::Compress, compression, expected);
            } else if matches!(self.method, WriteMethod::Map | WriteMethod::Direct) {
                let reason = "a compressed file is written in order";
                return Err(OptionError::unsuitable(OptionName::WriteMethod, reason).into());
            }
        }
        if let Some(kind) = self.gpt {
            if place.offset != 0 {
                return refuse(
                    OptionName::Gpt,
                    kind,
                    "none, since a partition cannot hold a table",
                );
            } else if let Some(sector) = place.sector_size().filter(|&it| u64::from(it) != SECTOR) {
                let expected =
                    format!("none, since the device's sectors have {sector} bytes, not 512");
                return refuse(OptionName::Gpt, kind, &expected);
            }
        }
        if let Some(path) = self.bmap.as_ref().filter(|_| place.offset != 0 || !is_raw) {
            let expected = "none, except for a raw image at offset 0";
            return refuse(OptionName::Bmap, path.display(), expected);
        }
        // Of two outputs in one file, only the last would be left.
        let image = (place.kind != PlaceKind::Stream).then_some(&place.path);
        let mut taken = Vec::from_iter(image.and_then(|path| resolve_output(path).ok()));
        let is_file =
            |option| option != OptionName::DmVerityFile || self.dm_verity_partition.is_none();
        for (option, path) in self.companions().into_iter().filter(|(option, _)| is_file(*option)) {
            let Some(file) = path.and_then(|path| resolve_output(path).ok()) else { continue };
            if taken.contains(&file) {
                return refuse(option, file.display(), "another file than the other outputs");
            }
            taken.push(file);
        }
        Ok(())
    }
}

/// All that one job writes to.
pub(super) struct Outputs<'a> {
    pub image: Output<'a>,
    /// In the order of [`WriteOptions::companions`].
    companions: [Option<Output<'a>>; 3],
    tree_partition: Option<TreePartition>,
}

impl<'a> Outputs<'a> {
    /// No output may be one of `inputs`. The image may replace one of `old_images`, but no other
    /// output may.
    pub(super) fn open(
        mut target: Target<'a>,
        inputs: &[PathBuf],
        old_images: &[PathBuf],
        payload: Payload<'_>,
        options: &WriteOptions,
    ) -> Result<Self> {
        let place = target.locate(options.offset)?;
        if options.overlay && !matches!(payload, Payload::VersionOf(_)) {
            let reason = "only an edit has an old image to lie over";
            return Err(OptionError::unsuitable(OptionName::Overlay, reason).into());
        }
        options.check_place(&place)?;
        let tree_partition = TreePartition::find(options, Some(&place))?;
        let all_inputs = &[inputs, old_images].concat()[..];
        let beside = options.companions().map(|(option, path)| {
            Some(match &options.dm_verity_partition {
                Some(at) if option == OptionName::DmVerityFile => {
                    let payload = Payload::Other(signatures::HASH_TREE);
                    (target.beside_within(path?, at, options), inputs, payload)
                }
                _ => (target.beside(path?, options), all_inputs, Payload::Image),
            })
        });
        let image = target.overwriting(options).compressing(options).open(
            options.offset,
            inputs,
            payload,
        )?;
        let [journal, tree, map] = beside.map(|companion| {
            companion.map(|(target, inputs, payload)| target.open(0, inputs, payload)).transpose()
        });
        Ok(Self { image, companions: [journal?, tree?, map?], tree_partition })
    }

    /// Refuses an image of this size that would destroy something, or gives the warnings about that.
    pub(super) fn check_size(&self, size: u64) -> Result<Vec<Warning>> {
        let all = [&self.image].into_iter().chain(self.companions.iter().flatten());
        Ok(all.map(|output| output.check_size(size)).collect::<Result<Vec<_>>>()?.concat())
    }

    /// Writes an image that takes nothing over from an old file, and puts every file in place.
    pub(super) fn write_new(
        self,
        volume: &dyn Volume,
        artifact: Artifact,
        options: &WriteOptions,
    ) -> Result<WriteReport> {
        let described = artifact.clone();
        let offset =
            artifact.partitions.first().map_or(self.image.place.offset, |it| it.range.start);
        let stack = |scratch: Option<&Path>| {
            let sealed = seal(volume.device_at(offset), described.dm_verity.as_ref(), scratch)?;
            let (disk, hasher) = match described.table {
                Some(table) => (described.disk(table, &[(0, sealed.clone())], &[]), sealed.1),
                None => sealed,
            };
            Ok((options.pack(disk, Identity::of(volume.id()), scratch)?, hasher))
        };
        let store = |output: Output<'a>, file: &dyn BlockDevice| output.write(file, options);
        let (staged, report) = self.write(volume, artifact, options, stack, store)?;
        commit(staged).map(|()| report)
    }

    /// As [`Outputs::write_all`], for one filesystem.
    pub(super) fn write<'d>(
        self,
        volume: &dyn Volume,
        mut artifact: Artifact,
        options: &WriteOptions,
        stack: impl FnOnce(Option<&Path>) -> Result<Stack<'d>>,
        store: impl FnOnce(Output<'a>, &dyn BlockDevice) -> Result<Option<Staged>>,
    ) -> Result<(Vec<Staged>, WriteReport)> {
        let staged = self.write_all(volume.journal(), &mut artifact, options, stack, store)?;
        Ok((staged, WriteReport::new(volume, artifact)))
    }

    /// Writes every output. The files that result are still to be committed. `stack` is given the
    /// directory for temporary files, and makes the devices between the filesystem and the block map.
    ///
    /// ```text
    /// filesystem -> dm-verity -> partitions -> virtual disk -> block map -> `store`
    /// ```
    pub(super) fn write_all<'d>(
        self,
        journal: Option<&Layout<'_>>,
        artifact: &mut Artifact,
        options: &WriteOptions,
        stack: impl FnOnce(Option<&Path>) -> Result<Stack<'d>>,
        store: impl FnOnce(Output<'a>, &dyn BlockDevice) -> Result<Option<Staged>>,
    ) -> Result<Vec<Staged>> {
        let Self { image, mut companions, tree_partition } = self;
        if let (Some(found), Some(tree)) = (&tree_partition, &mut artifact.dm_verity) {
            found.check_room(tree.hash_bytes())?;
            tree.place = TreePlace::Partition(found.partition.number);
        }
        match (&options.journal, journal) {
            (Some(path), None) => {
                let expected = "none, since the layout has no external journal";
                refuse(OptionName::JournalOutput, path.display(), expected)?;
            }
            (None, Some(_)) if !options.journal_written_separately => {
                return Err(OptionError::NoPlaceForJournal.into());
            }
            _ => {}
        }
        companions.iter_mut().flatten().try_for_each(|output| output.reserve(options))?;
        let ([journal_file, tree_file, map_file], mut staged) = (companions, Vec::new());
        let plain = &WriteOptions { compress: None, ..options.clone() };
        let raw = &WriteOptions { format: Format::Raw, ..plain.clone() };
        if let (Some(journal), Some(output)) = (journal, journal_file) {
            let options = if output.place.kind == PlaceKind::File { plain } else { raw };
            let (device, id) = (Arc::new(journal.device()), Identity::of(journal.summary().uuid));
            let file = options.format.pack(device, id, &Container::None, Packing::default())?;
            staged.extend(output.write(&*file, options)?);
        }

        let beside =
            || directory_of(&image.place.path).filter(|_| image.place.kind == PlaceKind::File);
        let scratch = options.scratch_directory.clone().or_else(beside);
        let (file, hasher) = stack(scratch.as_deref())?;
        let map = map_file.map(|output| (BlockMap::new(file.clone()), output));
        let written = store(image, map.as_ref().map_or(&*file, |(map, _)| map))?;

        if let Some(hasher) = hasher {
            let root_hash = hasher.root_hash()?;
            artifact.set_root_hash(0, &root_hash);
            if let Some(output) = tree_file {
                let records = tree_partition.map_or(Ok(Vec::new()), |it| it.records(&root_hash))?;
                staged.extend(output.write_with_records(&*hasher.tree(), &records, raw)?);
            }
        }
        if let Some((map, output)) = map {
            staged.extend(output.write(&map.text()?.into_bytes(), raw)?);
        }
        staged.extend(written);
        Ok(staged)
    }
}

/// Where a build goes.
pub(super) struct Site<'a> {
    pub place: Option<Place>,
    /// There are none for a plan.
    pub outputs: Option<Outputs<'a>>,
}

impl Site<'_> {
    /// The file that is replaced.
    pub(super) fn file(&self) -> Option<&Path> {
        self.place.as_ref().filter(|it| it.kind == PlaceKind::File).map(|it| &*it.path)
    }

    /// Refuses an image of this size that would destroy something, or gives the warnings about that.
    pub(super) fn check_size(&self, size: u64) -> Result<Vec<Warning>> {
        let Some(outputs) = &self.outputs else {
            return Ok(Vec::from_iter(self.place.as_ref().and_then(|place| {
                let concern = JobConcern::Overwrites(place.other_filesystem()?);
                Some(Warning::new(concern).in_file(&place.path))
            })));
        };
        outputs.check_size(size)
    }
}

/// The directory that an output file is in.
pub(super) fn directory_of(output: &Path) -> Option<PathBuf> {
    Some(resolve_output(output).ok()?.parent()?.into())
}
