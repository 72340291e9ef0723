//! The `build` and `plan` commands.

use super::args::{BuildArgs, ContentArgs, ImageArgs, PlanArgs};
use super::destination::Destination;
use super::failure::{Failure, Result};
use super::progress::{self, Counters};
use super::rules::Rules;
use super::views::Overview;
use super::warnings::{self, warn};
use super::{guards, hints, report};
use crate::options::PROFILES;
use crate::plan::settings::Settings;
use crate::{Layout, Manifest, Options, Source, SourceOptions, Tree, WriteOptions};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Instant;

/// More threads gain nothing against one output file, and each holds a buffer and descriptors.
const MOST_THREADS: usize = 16;

pub fn build(args: &BuildArgs) -> Result {
    let start = Instant::now();
    let destination = Destination::of(&args.output, args.image.offset);
    let job = Job::new(&args.image, Some(&args.output), args.bmap.as_deref())?;
    destination.check(args)?;
    let (summary, overview, warnings) = progress::watch(args.quiet, |counters| -> Result<_> {
        let tree = job.read(counters)?;
        let layout = crate::plan(&tree, &job.options)?;
        let write = WriteOptions {
            sync: !args.no_sync,
            keep_folder_time: job.writes_into_a_source(),
            journal: args.image.external_journal.clone(),
            progress: Some(counters.written.clone()),
            ..WriteOptions::default()
        };
        destination.write(&layout, args, write)?;
        let overview = args.image.json.then(|| job.overview(&layout));
        let outcome = (layout.summary().clone(), overview, job.warnings(&tree, &layout));
        // The process is about to end, which frees a large tree faster than dropping it does.
        std::mem::forget(layout);
        std::mem::forget(tree);
        Ok(outcome)
    })?;
    if !args.quiet {
        warnings.into_iter().chain(warnings::misleading_name(&args.output)).for_each(warn);
    }
    if let Some(overview) = overview {
        overview.show(true, None)?;
    } else if !args.quiet {
        writeln!(std::io::stderr(), "{}", report::built(&summary, &args.output, start.elapsed()))
            .ok();
    }
    Ok(())
}

pub fn plan(args: &PlanArgs) -> Result {
    let job = Job::new(&args.image, args.output.as_deref(), args.svg.as_deref())?;
    let (overview, warnings) = progress::watch(false, |counters| -> Result<_> {
        let tree = job.read(counters)?;
        let layout = crate::plan(&tree, &job.options)?;
        Ok((job.overview(&layout), job.warnings(&tree, &layout)))
    })?;
    warnings.into_iter().for_each(warn);
    overview.show(args.image.json, args.svg.as_deref())
}

/// A command line whose options and rule files have been read and found sound.
struct Job<'a> {
    args: &'a ImageArgs,
    sources: Vec<Source>,
    options: Options,
    rules: Rules,
    outputs: Vec<PathBuf>,
}

impl<'a> Job<'a> {
    /// `companion` is a file that is written beside the image.
    fn new(args: &'a ImageArgs, output: Option<&Path>, companion: Option<&Path>) -> Result<Self> {
        start_threads(args.threads)?;
        let (built_in, profile_file) = match args.profile.as_deref() {
            Some(path) if is_profile_file(path) => (None, Some(path)),
            Some(name) => (Some(Options::profile(&name.to_string_lossy())?), None),
            None => (None, None),
        };
        let rules = Rules::read(profile_file.map(Manifest::read).transpose()?, &args.content)?;
        let mut options = rules.options(built_in)?;
        args.filesystem.apply(&mut options)?;
        options.external_journal = args.external_journal.is_some();
        options.source_date_epoch = source_date_epoch()?;
        let mut outputs = Vec::new();
        if let Some(output) = output {
            let destination = Destination::of(output, args.offset);
            destination.adjust(output, args, &mut options);
            if matches!(destination, Destination::File | Destination::Partition) {
                outputs.push(output.into());
            }
        }
        options.check()?;
        outputs.extend(args.external_journal.clone());
        outputs.extend(companion.map(PathBuf::from));

        let sources = args.content.parse_sources()?;
        let mut inputs: Vec<_> = sources.iter().flat_map(guards::files_of).collect();
        inputs.extend(args.content.rule_files().chain(profile_file).map(PathBuf::from));
        guards::keep_inputs(&inputs, &outputs)?;
        Ok(Self { args, sources, options, rules, outputs })
    }

    fn warnings(&self, tree: &Tree, layout: &Layout<'_>) -> Vec<String> {
        let all = [
            warnings::unopened_container(&self.sources, tree),
            warnings::host_pattern(&self.args.content, tree),
            warnings::few_inodes(&self.options, layout.summary()),
        ];
        all.into_iter().flatten().collect()
    }

    fn read(&self, counters: &Counters) -> Result<Tree> {
        let mut how = self.args.content.source_options(counters);
        how.outputs.clone_from(&self.outputs);
        // The output's disk has room for the content, where /tmp may be memory.
        let beside_output =
            || Some(crate::output::resolve_output(self.outputs.first()?).ok()?.parent()?.into());
        how.spool_folder = std::env::var_os("TMPDIR").map(PathBuf::from).or_else(beside_output);
        let mut tree = Tree::from_sources(&self.sources, &how)?;
        self.rules.apply(&mut tree, Settings::new(&self.options)?.inode_time())?;
        Ok(tree)
    }

    fn overview(&self, layout: &Layout<'_>) -> Overview {
        let (summary, label) = (layout.summary().clone(), self.options.label.clone().into());
        Overview { summary, map: layout.space_map(), label, state: None }
    }

    fn writes_into_a_source(&self) -> bool {
        let roots: Vec<_> =
            self.args.content.sources.iter().filter_map(|path| path.canonicalize().ok()).collect();
        let mut outputs =
            self.outputs.iter().filter_map(|path| crate::output::resolve_output(path).ok());
        outputs.any(|output| roots.iter().any(|root| output.starts_with(root)))
    }
}

/// The name of a built-in profile outranks a file.
fn is_profile_file(profile: &Path) -> bool {
    let name = profile.to_string_lossy();
    PROFILES.iter().all(|(known, _)| *known != name)
        && (profile.exists() || name.contains(['/', '.']))
}

impl ContentArgs {
    pub fn rule_files(&self) -> impl Iterator<Item = &Path> {
        [&self.device_table, &self.file_contexts, &self.manifest]
            .into_iter()
            .flatten()
            .map(|path| &**path)
    }

    pub fn parse_sources(&self) -> Result<Vec<Source>> {
        let sources: Vec<_> = self.sources.iter().map(Source::parse).collect();
        if self.platform.is_some() && !sources.iter().any(Source::is_container) {
            return Err(Failure::usage(
                "--platform chooses from a container image, and no source is one",
            ));
        }
        sources.iter().try_for_each(hints::for_source)?;
        Ok(sources)
    }

    pub fn source_options(&self, counters: &Counters) -> SourceOptions {
        SourceOptions {
            exclude: self.exclude.clone(),
            drop_xattrs: self.drop_xattr.clone(),
            owner: self.owner,
            found: Some(counters.found.clone()),
            platform: self.platform.clone(),
            ..SourceOptions::default()
        }
    }
}

pub fn start_threads(threads: Option<std::num::NonZeroU16>) -> Result {
    let cores = || std::thread::available_parallelism().map_or(1, usize::from).min(MOST_THREADS);
    let threads = threads.map_or_else(cores, |threads| threads.get().into());
    let pool =
        rayon::ThreadPoolBuilder::new().num_threads(threads).use_current_thread().build_global();
    pool.map_err(|error| {
        Failure::Failed(format!("cannot start {threads} threads: {error}; lower --threads"))
    })
}

pub fn source_date_epoch() -> Result<Option<u64>> {
    let Some(value) = std::env::var_os("SOURCE_DATE_EPOCH").filter(|value| !value.is_empty())
    else {
        return Ok(None);
    };
    match value.to_str().and_then(|text| text.parse().ok()) {
        Some(seconds) => Ok(Some(seconds)),
        None => Err(Failure::usage(format!(
            "SOURCE_DATE_EPOCH is {value:?}; give whole seconds since 1970"
        ))),
    }
}
