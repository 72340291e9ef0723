//! Whole tasks, for the command and the library alike.

mod artifact;
mod base;
mod build;
mod disk;
mod edit;
mod extract;
mod surroundings;
mod volume;
mod wrappers;
mod write;

pub use artifact::{Artifact, Filesystem, GptPartition};
pub use base::Base;
pub(crate) use build::{Build, Mode};
#[cfg(feature = "cli")]
pub(crate) use edit::Cleanup;
pub use edit::Edit;
pub(crate) use extract::Sink;
pub use extract::{Baseline, ContainerOutput, ExtractOptions, ExtractReport, Extraction};
pub use write::WriteReport;

use crate::document::Line;
use crate::ext::options::definitions;
use crate::host::{bytes_of, real_path};
use crate::target::resolve_output;
use crate::{
    Compression, Error, Format, Inodes, JobConcern, Manifest, Options, Result, Rules, Size, Source,
    SourceOptions, Summary, Tree, Warning, WriteOptions,
};
use std::path::{Path, PathBuf};

/// All that `ext4img build`, `plan` and `edit` are told, apart from where to write. The command
/// fills one in and runs it, so the same job gives a program the same bytes.
///
/// The tree is made of the sources and then the [`Rules`]. The options come from these, each
/// overriding those before it: the [base](Self::base), the profile, the manifests and the
/// [settings](Self::settings). The profile is [`options`](Self::options), or [`Rules::profile`], or
/// else the last one that a manifest names. Run a job in [`Cancel::run`](crate::Cancel::run) to be
/// able to stop it.
///
/// If a manifest [describes a disk](Manifest::describes_disk), the tree is split over its partitions.
/// The size is then that of the disk, and the other options are for the partition at `/`.
///
/// ```
/// use ext4img::{Destination, Job, Options, Overwrite, Source, Target};
///
/// # let (source, scratch) = (tempfile::tempdir()?, tempfile::tempdir()?);
/// # let (rootfs, output) = (source.path(), scratch.path().join("disk.img"));
/// // ext4img build rootfs/ -o disk.img --profile modern --size 64M --gpt linux --owner 0:0
/// let mut job = Job::default();
/// job.sources.push(Source::parse(rootfs));
/// job.source_options.owner = Some((0, 0));
/// job.options = Some(Options::profile("modern")?);
/// job.settings.push(("size".into(), "64M".into()));
/// job.write.gpt = Some("linux".parse()?);
///
/// let report = job.build(Target::new(Destination::Auto(&output), Overwrite::OwnKind))?;
/// assert_eq!(report.artifact.size_bytes, 64 << 20);
/// report.warnings.iter().for_each(|warning| eprintln!("{warning}"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Job {
    /// Each is laid over those before it.
    pub sources: Vec<Source>,
    /// What is left out of them, or changed in them. The job adds its own outputs. Without a
    /// `spool_folder`, temporary files go beside the output.
    pub source_options: SourceOptions,
    /// What is then done to the tree.
    pub rules: Rules,
    /// The image whose settings and placement a build keeps.
    pub base: Option<Base>,
    /// The options to start from, such as an [`Options::profile`].
    pub options: Option<Options>,
    /// Keys and values for [`Options::set`], which are the command's long flags. They take effect in
    /// the order of its `--help`.
    ///
    /// With a GPT, the size is that of the whole disk. With no size, an image that is written in
    /// place fills its device or partition.
    pub settings: Vec<(String, String)>,
    /// What the command takes from `SOURCE_DATE_EPOCH`; see [`Options::source_date_epoch`].
    pub source_date_epoch: Option<u64>,
    /// Gives the bytes of a UUID or hash seed that is set to `random`. With it, an image on a block
    /// device also gets a random UUID unless it is given one, since two disks must not share theirs.
    pub random: Option<fn() -> [u8; 16]>,
    /// How the image is written, and what is put around it. A `journal` makes the journal external.
    pub write: WriteOptions,
    /// Has an edit write a raw image for [`Format::Raw`]. Otherwise that means the old image's form.
    pub unpack: bool,
    /// Makes any warning an [`Error::Strict`], before anything is written.
    pub strict: bool,
}

impl Job {
    fn sets(&self, key: &str) -> bool {
        self.settings.iter().any(|(given, _)| given == key)
    }

    /// The options of the filesystem, for a job that starts from an image with those of `base`.
    /// `partition` is the manifest of the partition that it is in.
    fn options_over(
        &self,
        base: Option<Options>,
        can_resize: bool,
        partition: Option<&Manifest>,
    ) -> Result<Options> {
        let base_size = base.as_ref().map(|base| base.size);
        let mut options = self.rules.options(self.options.clone(), base, partition)?;
        let mut settings = Vec::from_iter(&self.settings);
        settings.sort_by_cached_key(|(key, _)| definitions().position(|known| known.key == key));
        settings.into_iter().try_for_each(|(key, value)| options.set(key, value))?;
        self.random.into_iter().for_each(|random| options.draw_random(random));
        // Free space that is asked for decides the size, as it does for a new image.
        if can_resize
            && options.free.is_some()
            && Some(options.size) == base_size
            && !self.sets("size")
        {
            options.size = Size::Auto;
        }
        let given = self.options.as_ref().and_then(|options| options.source_date_epoch);
        options.source_date_epoch = self.source_date_epoch.or(given);
        Ok(options)
    }

    /// The keys that are given for those options, each with its line if it stands in a manifest.
    fn keys(&self) -> Result<Vec<(String, Option<Line>)>> {
        let in_manifests = self.rules.keys()?.into_iter().map(|(key, line)| (key, Some(line)));
        Ok(self.settings.iter().map(|(key, _)| (key.clone(), None)).chain(in_manifests).collect())
    }

    /// The files that are read to make the tree. Those inside a directory are not listed.
    pub(crate) fn inputs(&self) -> Vec<PathBuf> {
        let sources = self.sources.iter().flat_map(Source::files);
        sources.chain(self.rules.inputs()).chain(self.source_options.backing.clone()).collect()
    }

    /// Tells the readers which files are written, so that those are left out of the tree.
    fn set_outputs(&mut self, outputs: Vec<PathBuf>) {
        let added = self.rules.add.iter().map(|addition| addition.path.as_path());
        let roots = self.sources.iter().chain(self.rules.sources()).map(Source::path).chain(added);
        let roots = Vec::from_iter(roots.filter_map(|path| real_path(path).ok()));
        let mut resolved = outputs.iter().filter_map(|path| resolve_output(path).ok());
        self.write.keep_folder_time |=
            resolved.any(|it| roots.iter().any(|root| it.starts_with(root)));
        let how = &mut self.source_options;
        how.spool_folder =
            how.spool_folder.take().or_else(|| write::directory_of(outputs.first()?));
        how.outputs.extend(outputs);
    }

    /// Adds the job's own `concerns` to the warnings of a layout. `file` is the output that is replaced.
    fn warnings(
        &self,
        mut warnings: Vec<Warning>,
        concerns: impl IntoIterator<Item = Option<JobConcern>>,
        file: Option<&Path>,
        of_target: Vec<Warning>,
    ) -> Result<Vec<Warning>> {
        let name = file.and_then(|path| misleading_name(path, &self.write));
        let own = concerns.into_iter().chain([name]);
        warnings.extend(own.flatten().map(Warning::new).chain(of_target));
        if self.strict && !warnings.is_empty() {
            Err(Error::Strict { warnings })
        } else {
            Ok(warnings)
        }
    }

    /// Finds a pattern to exclude that gives a path on the host, where one in the image is expected.
    fn host_pattern(&self, tree: &Tree) -> Option<JobConcern> {
        let roots = self.sources.iter().map(Source::path);
        roots.filter(|root| tree.get(bytes_of(root)).is_none()).find_map(|root| {
            self.source_options.exclude.iter().find_map(|pattern| {
                let typed = Path::new(pattern.as_str());
                let inside = typed.strip_prefix(root).ok().filter(|rest| *rest != Path::new(""))?;
                Some(JobConcern::HostPattern(typed.into(), Path::new("/").join(inside)))
            })
        })
    }
}

fn few_inodes(options: &Options, summary: &Summary) -> Option<JobConcern> {
    const BYTES_PER_FILE: u64 = 1 << 20;
    let is_default = options.inodes == Inodes::Auto && options.free_inodes.is_none();
    let few = u64::from(summary.free_inodes) < summary.available_bytes / BYTES_PER_FILE;
    (options.free.is_some() && is_default && few)
        .then_some(JobConcern::FewInodes(summary.available_bytes, summary.free_inodes))
}

/// Finds a name that ends like that of a compressed file or a virtual disk of another format.
fn misleading_name(output: &Path, options: &WriteOptions) -> Option<JobConcern> {
    const COMPRESSED: &[&str] = &["gz", "xz", "zst", "bz2", "lz4"];
    const VIRTUAL: &[&str] = &["qcow2", "vmdk", "vhd", "vhdx", "vdi"];
    let ending_of = |name: &Path, known: &[&'static str]| {
        known.iter().copied().find(|&it| name.extension() == Some(it.as_ref()))
    };
    let (mut ending, format) =
        (ending_of(output, COMPRESSED).or(ending_of(output, VIRTUAL))?, options.format);
    if let Some(codec) = options.outer_compression().map(Compression::codec) {
        if ending != codec.extension() {
            return Some(JobConcern::MisleadingName(output.into(), codec.to_string(), ending));
        }
        ending = ending_of(output.file_stem()?.as_ref(), VIRTUAL)?;
    }
    let is = match format {
        Format::Raw | Format::AndroidSparse => "a plain image".into(),
        Format::Qcow2 | Format::Vhd | Format::Vhdx => format.to_string(),
    };
    (is != ending).then(|| JobConcern::MisleadingName(output.into(), is, ending))
}
