//! Builds a new image, or says what a build would write.

use super::disk::DiskJob;
use super::surroundings::{TreePartition, surroundings};
use super::volume::{Family, Setting, Volume};
use super::write::{Outputs, Site};
use super::{Job, few_inodes};
use crate::partition::Table;
use crate::partition::arrange::SECTOR;
use crate::target::{Payload, Place, refuse_inputs};
use crate::{
    Error, Features, FsType, JobConcern, Layout, OptionError, OptionName, Options, PartitionType,
    Result, Size, Target, Tree, WriteMethod, WriteReport,
};
use std::path::{Path, PathBuf};
use uuid::Builder;

impl Job {
    /// Does what `ext4img build` does. The options and the target are checked before any source is
    /// read. A file is replaced only when every output is whole.
    ///
    /// # Errors
    /// Those of reading the sources, applying the rules, [`plan`](crate::plan()) and
    /// [`Layout::write`], and those of the target's guards.
    pub fn build(self, target: Target<'_>) -> Result<WriteReport> {
        Build::new(self, Mode::Write(target))?.run()
    }

    /// Does what `ext4img plan` does: it reports what [`Job::build`] would write, apart from the
    /// root hash of a hash tree. A target is only read, for its size, and its policy is not applied.
    ///
    /// # Errors
    /// Those of [`Job::build`] that come before the write.
    pub fn plan(self, target: Option<Target<'_>>) -> Result<WriteReport> {
        Build::new(self, Mode::Plan(target))?.run()
    }
}

/// Whether a build is carried out.
pub(crate) enum Mode<'a> {
    Write(Target<'a>),
    Plan(Option<Target<'a>>),
}

impl Mode<'_> {
    fn locate(&self, job: &Job) -> Result<Option<Place>> {
        match self {
            Self::Write(target) | Self::Plan(Some(target)) => {
                target.locate(job.write.offset).map(Some)
            }
            Self::Plan(None) => Ok(None),
        }
    }
}

/// What a build makes.
enum Product {
    Ext,
    Fat(Family),
    Disk(Box<DiskJob>),
}

/// A job whose options and outputs have been found sound. Its steps are apart so that the mke2fs
/// front end can adjust the tree, and so that the command can show the layout.
pub(crate) struct Build<'a> {
    job: Job,
    /// Those of one ext filesystem.
    pub options: Options,
    product: Product,
    /// The size that was given for the filesystem and what is put around it, together.
    whole_size: Option<u64>,
    site: Site<'a>,
}

/// What a filesystem takes from the disk that it is written into, or from its new partition.
fn setting_of(job: &Job, place: Option<&Place>) -> Setting {
    let table = place.and_then(Place::surrounding_disk).map(|disk| Table::of(&disk));
    let entry = table
        .as_ref()
        .zip(place)
        .and_then(|(table, place)| Some(table.entry_of(table.partition_at(place.offset)?.number)));
    let esp = PartitionType::ESP;
    let is_esp = job.write.gpt.is_some_and(|kind| kind.guid() == esp.guid())
        || entry.is_some_and(|it| it.type_guid == esp.guid() || it.mbr_type == esp.mbr_type());
    let of_device = || place.and_then(Place::sector_size).map(u64::from);
    let is_fat = [Some(esp), Some(PartitionType::BASIC_DATA)].contains(&job.write.gpt);
    Setting {
        usual: if is_fat { FsType::Fat } else { FsType::Ext },
        prefers_fat32: is_esp || entry.is_some_and(|it| matches!(it.mbr_type, Some(0x0B | 0x0C))),
        sector: table.and_then(|table| table.sector()).or_else(of_device).unwrap_or(SECTOR),
    }
}

impl<'a> Build<'a> {
    pub(crate) fn new(mut job: Job, mode: Mode<'a>) -> Result<Self> {
        let (place, base) = (mode.locate(&job)?, job.base.as_ref().map(|base| base.options()));
        if job.write.method == WriteMethod::Map && place.as_ref().is_some_and(Place::is_in_place) {
            let reason = "what is written in place is never mapped";
            return Err(OptionError::unsuitable(OptionName::WriteMethod, reason).into());
        } else if let Some(disk) = DiskJob::new(&mut job, place.as_ref())? {
            return Self::open(job, Options::default(), Product::Disk(disk.into()), mode);
        }
        let base_size = base.as_ref().map(|base| base.size);
        let mut options = job.options_over(base, true, None)?;
        options.external_journal = job.write.journal.is_some()
            || job.options.as_ref().is_some_and(|given| given.external_journal);
        let is_device = place.as_ref().is_some_and(|place| place.is_device);
        if let Some(draw) = job.random.filter(|_| is_device && !options.uuid_covers_content) {
            options.uuid.get_or_insert_with(|| Builder::from_random_bytes(draw()).into_uuid());
        }
        let is_open = options.size == Size::Auto && !job.sets("size");
        let room = place.as_ref().filter(|_| is_open).and_then(Place::room);
        let is_of_disk = job.write.gpt.is_some() && job.write.disk_size.is_none();
        let is_given = job.sets("size") || Some(options.size) != base_size;
        let whole_size = match options.size {
            Size::Exact(size) if is_of_disk && is_given => Some(size),
            _ => room,
        };
        if let Some(whole) = whole_size {
            options.size = Size::Exact(job.write.filesystem_size(whole));
            job.write.disk_size = job.write.disk_size.or(is_of_disk.then_some(whole));
        }
        let setting = setting_of(&job, place.as_ref());
        let (product, features) = match Family::new(options.clone(), job.keys()?, setting)? {
            Family::Ext(_) => (Product::Ext, options.features),
            fat => (Product::Fat(fat), Features::default()),
        };
        job.write.check_wrappers(features, options.external_journal)?;
        Ok(Self { whole_size, ..Self::open(job, options, product, mode)? })
    }

    /// Takes `options` as they are, in place of all those that the job would work out.
    pub(crate) fn with_options(job: Job, options: Options, mode: Mode<'a>) -> Result<Self> {
        Self::open(job, options, Product::Ext, mode)
    }

    fn open(mut job: Job, options: Options, product: Product, mode: Mode<'a>) -> Result<Self> {
        let (mut place, inputs) = (mode.locate(&job)?, job.inputs());
        let mut payload = Payload::Image;
        if let Product::Fat(family) = &product {
            payload = Payload::Other(family.noun());
            place.iter_mut().for_each(|place| place.own_kind = family.noun());
        }
        let base = Vec::from_iter(job.base.as_ref().and_then(|base| base.path.clone()));
        let companions = job.write.companions().into_iter().filter_map(|(_, path)| path);
        let companions = Vec::from_iter(companions.filter(|path| *path != Path::new("-")));
        let image = place.as_ref().and_then(Place::regular_file);
        let files = Vec::from_iter(image.into_iter().chain(companions.clone()).map(PathBuf::from));
        let outputs = match mode {
            Mode::Write(target) => {
                Some(Outputs::open(target, &inputs, &base, payload, &job.write)?)
            }
            Mode::Plan(_) => {
                files.iter().try_for_each(|file| refuse_inputs(&inputs, file))?;
                companions.iter().try_for_each(|file| refuse_inputs(&base, file))?;
                None
            }
        };
        job.set_outputs(files);
        Ok(Self { job, options, product, whole_size: None, site: Site { place, outputs } })
    }

    /// Whether it makes one ext filesystem, as [`Build::finish`] needs.
    pub(crate) fn is_ext(&self) -> bool {
        matches!(self.product, Product::Ext)
    }

    pub(crate) fn run(self) -> Result<WriteReport> {
        if let Product::Disk(disk) = self.product {
            return disk.run(self.job, self.site);
        }
        let tree = self.read()?;
        let Product::Fat(family) = &self.product else {
            return self.finish(&tree).map(|(_, report)| report);
        };
        let volume = family.plan(&tree, family.size(), None).map_err(|it| self.for_whole(it))?;
        self.conclude(&tree, &*volume, None)
    }

    /// Reads the sources, and applies the rules.
    pub(crate) fn read(&self) -> Result<Tree> {
        let Job { sources, source_options, rules, .. } = &self.job;
        let mut tree = Tree::from_sources(sources, source_options)?;
        rules.apply(&mut tree, source_options).map(|()| tree)
    }

    /// Plans an ext filesystem, and writes it if the build has outputs.
    pub(crate) fn finish(mut self, tree: &Tree) -> Result<(Layout<'_>, WriteReport)> {
        // The base is closed here, since the output may replace it.
        let planned = match self.job.base.take() {
            Some(base) => base.plan(tree, &self.options),
            None => crate::plan(tree, &self.options),
        };
        let layout = planned.map_err(|error| self.for_whole(error))?;
        let concern = few_inodes(&self.options, layout.summary());
        self.conclude(tree, &layout, concern).map(|report| (layout, report))
    }

    /// If the size was given for the whole, so must be the one that an error suggests.
    fn for_whole(&self, error: Error) -> Error {
        match (error, self.whole_size) {
            (Error::TooSmall { needed, journal, keeps_free, .. }, Some(size)) => {
                let needed = self.job.write.whole_size(needed);
                Error::TooSmall { size, needed, journal, keeps_free }
            }
            (error, _) => error,
        }
    }

    fn conclude(
        self,
        tree: &Tree,
        volume: &dyn Volume,
        concern: Option<JobConcern>,
    ) -> Result<WriteReport> {
        let Self { job, site, .. } = self;
        let (filesystem, place) = (volume.filesystem(), site.place.as_ref());
        let artifact = job.write.around(volume)?;
        if let (Some(found), Some(tree)) =
            (TreePartition::find(&job.write, place)?, &artifact.dm_verity)
        {
            found.check_room(tree.hash_bytes())?;
        }
        let of_target = site.check_size(artifact.size_bytes)?;
        let around = surroundings(&filesystem, &artifact, &job.write, place)?;
        let warnings = [volume.own_warnings(), artifact.warnings(&filesystem), around].concat();
        let concerns = [job.host_pattern(tree), concern];
        let warnings = job.warnings(warnings, concerns, site.file(), of_target)?;
        let report = match site.outputs {
            Some(outputs) => outputs.write_new(volume, artifact, &job.write)?,
            None => WriteReport::new(volume, artifact),
        };
        Ok(WriteReport { warnings, container: tree.container().cloned(), ..report })
    }
}
