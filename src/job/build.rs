//! Builds a new image, or says what a build would write.

use super::Job;
use super::surroundings::surroundings;
use super::write::Outputs;
use crate::target::{Payload, Place, PlaceKind, refuse_inputs};
use crate::{
    Error, JobConcern, Layout, OptionError, OptionName, Options, Result, Size, Target, Tree,
    Warning, WriteMethod, WriteReport,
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

/// A job whose options and outputs have been found sound. Its steps are apart so that the mke2fs
/// front end can adjust the tree, and so that the command can show the layout.
pub(crate) struct Build<'a> {
    job: Job,
    pub options: Options,
    /// The size that was given for the filesystem and what is put around it, together.
    whole_size: Option<u64>,
    place: Option<Place>,
    /// There are none for a plan.
    outputs: Option<Outputs<'a>>,
}

impl<'a> Build<'a> {
    pub(crate) fn new(mut job: Job, mode: Mode<'a>) -> Result<Self> {
        let (place, base) = (mode.locate(&job)?, job.base.as_ref().map(|base| base.options()));
        let base_size = base.as_ref().map(|base| base.size);
        let mut options = job.options_over(base, true)?;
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
        options.check()?;
        job.write.check_wrappers(options.features, options.external_journal)?;
        if job.write.method == WriteMethod::Map && place.is_some_and(|it| it.is_in_place()) {
            let reason = "what is written in place is never mapped";
            return Err(OptionError::unsuitable(OptionName::WriteMethod, reason).into());
        }
        Ok(Self { whole_size, ..Self::with_options(job, options, mode)? })
    }

    /// Takes `options` as they are, in place of all those that the job would work out.
    pub(crate) fn with_options(mut job: Job, options: Options, mode: Mode<'a>) -> Result<Self> {
        let (place, inputs) = (mode.locate(&job)?, job.inputs());
        let base = Vec::from_iter(job.base.as_ref().and_then(|base| base.path.clone()));
        let companions = job.write.companions().into_iter().filter_map(|(_, path)| path);
        let companions = Vec::from_iter(companions.filter(|path| *path != Path::new("-")));
        let image = place.as_ref().and_then(Place::regular_file);
        let files = Vec::from_iter(image.into_iter().chain(companions.clone()).map(PathBuf::from));
        let outputs = match mode {
            Mode::Write(target) => {
                Some(Outputs::open(target, &inputs, &base, Payload::Image, &job.write)?)
            }
            Mode::Plan(_) => {
                files.iter().try_for_each(|file| refuse_inputs(&inputs, file))?;
                companions.iter().try_for_each(|file| refuse_inputs(&base, file))?;
                None
            }
        };
        job.set_outputs(files);
        Ok(Self { job, options, whole_size: None, place, outputs })
    }

    fn run(self) -> Result<WriteReport> {
        let tree = self.read()?;
        self.finish(&tree).map(|(_, report)| report)
    }

    /// Reads the sources, and applies the rules.
    pub(crate) fn read(&self) -> Result<Tree> {
        let Job { sources, source_options, rules, .. } = &self.job;
        let mut tree = Tree::from_sources(sources, source_options)?;
        rules.apply(&mut tree, source_options).map(|()| tree)
    }

    /// Plans the image, and writes it if it has outputs.
    pub(crate) fn finish(self, tree: &Tree) -> Result<(Layout<'_>, WriteReport)> {
        let Self { mut job, options, whole_size, place, outputs } = self;
        // The base is closed here, since the output may replace it.
        let planned = match job.base.take() {
            Some(base) => base.plan(tree, &options),
            None => crate::plan(tree, &options),
        };
        let layout = planned.map_err(|error| match (error, whole_size) {
            // If the size was given for the whole, so must be the one that the error suggests.
            (Error::TooSmall { needed, journal, keeps_free, .. }, Some(size)) => {
                Error::TooSmall { size, needed: job.write.whole_size(needed), journal, keeps_free }
            }
            (error, _) => error,
        })?;
        let artifact = layout.artifact(&job.write)?;
        let of_target = match &outputs {
            Some(outputs) => outputs.check_size(artifact.size_bytes)?,
            None => Vec::from_iter(place.as_ref().and_then(|place| {
                let concern = JobConcern::Overwrites(place.other_filesystem()?);
                Some(Warning::new(concern).in_file(&place.path))
            })),
        };
        let file = place.as_ref().filter(|it| it.kind == PlaceKind::File).map(|it| &*it.path);
        let planned = (tree, &options, layout.summary());
        let mut warnings = layout.warnings_for(&artifact);
        warnings.extend(surroundings(&layout, &artifact, &job.write, place.as_ref()));
        let warnings = job.warnings(warnings, planned, file, of_target)?;
        let report = match outputs {
            Some(outputs) => outputs.write_new(&layout, artifact, &job.write)?,
            None => WriteReport::new(&layout, artifact),
        };
        Ok((layout, WriteReport { warnings, ..report }))
    }
}
