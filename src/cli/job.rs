//! What `build` and `plan` share: from the command line to a tree and its options.

use super::args::ImageArgs;
use super::environment::{source_date_epoch, spool_directory, start_threads};
use super::failure::{Failure, Result};
use super::output_kind::OutputKind;
use super::progress::Counters;
use super::rules::Rules;
use super::stdout::is_stdout;
use super::views::Overview;
use super::warnings::{Notice, Notices};
use super::{base, guards, seldom_meant};
use crate::ext::options::PROFILES;
use crate::job::write::refusals;
use crate::{Artifact, Base, Error, Layout, Manifest, Options, Size, Source, Tree, WriteOptions};
use std::path::{Path, PathBuf};

/// A command line whose options and rule files have been read and found sound.
pub(crate) struct Job<'a> {
    args: &'a ImageArgs,
    sources: Vec<Source>,
    pub options: Options,
    /// What is put around the filesystem, and the form of the whole.
    pub wrappers: WriteOptions,
    /// The size that was given for the filesystem and its wrappers together.
    whole_size: Option<u64>,
    rules: Rules,
    base: Option<Base>,
    /// Where the image goes, if that is known.
    output: Option<&'a Path>,
    /// Every file that is written.
    outputs: Vec<PathBuf>,
}

impl<'a> Job<'a> {
    /// For `plan`, `output` is the image that `build` would write, and `picture` is its `--svg`.
    pub(crate) fn new(
        args: &'a ImageArgs,
        output: Option<&'a Path>,
        bmap: Option<&Path>,
        picture: Option<&Path>,
    ) -> Result<Self> {
        start_threads(args.threads)?;
        let (built_in, profile_file) = match args.profile.as_deref() {
            Some(path) if is_profile_file(path) => (None, Some(path)),
            Some(name) => (Some(Options::profile(&name.to_string_lossy())?), None),
            None => (None, None),
        };
        let rules = Rules::read(profile_file.map(Manifest::read).transpose()?, &args.content)?;
        let base = args.base.as_deref().map(base::open).transpose()?;
        let mut options = rules.options(built_in, base.as_ref())?;
        args.filesystem.apply(&mut options)?;
        if let Some(base) = &base {
            base::size_by_free_space(&mut options, base.options().size, &args.filesystem);
        }
        options.external_journal = args.external_journal.is_some();
        options.source_date_epoch = source_date_epoch()?;
        let mut wrappers = WriteOptions {
            format: args.format.into(),
            gpt: args.gpt,
            dm_verity: args.verity.asked(),
            ..WriteOptions::default()
        };
        if args.gpt.is_some() && args.offset.is_some() {
            return Err(Failure::usage(
                "--gpt makes a whole disk, and --partition and --offset fill a part of one; \
                 leave one of them out",
            ));
        }
        let of_base = base.as_ref().map(|base| base.options().size);
        let mut is_whole =
            args.gpt.is_some() && (args.filesystem.gives("size") || of_base != Some(options.size));
        let mut outputs = Vec::new();
        if let Some(output) = output {
            let kind = OutputKind::of(output, args.offset);
            is_whole |= kind.adjust(output, args, &mut options);
            if kind.is_regular_file() {
                outputs.push(output.into());
            }
        }
        let whole_size = match options.size {
            Size::Exact(whole) if is_whole => Some(whole),
            _ => None,
        };
        if let Some(whole) = whole_size {
            options.size = Size::Exact(wrappers.filesystem_size(whole));
            wrappers.disk_size = whole_size.filter(|_| args.gpt.is_some());
        }
        options.check()?;
        refusals::check_wrappers(&wrappers, options.features, options.external_journal)?;
        let tree_file = args.verity.dm_verity_file.as_deref();
        outputs.extend(tree_file.map(PathBuf::from));
        outputs.extend(args.external_journal.clone());
        outputs.extend(bmap.map(PathBuf::from));
        outputs.retain(|path| !is_stdout(path));

        let sources = args.content.parse_sources()?;
        let inputs = guards::inputs(&args.content, &sources, &rules);
        guards::keep_inputs(&inputs, &outputs)?;
        guards::keep_inputs(&inputs, picture.as_slice())?;
        // The image may replace its base, but nothing else may.
        let others = [bmap, picture, tree_file, args.external_journal.as_deref()];
        guards::keep_inputs(args.base.as_slice(), &Vec::from_iter(others.into_iter().flatten()))?;
        Ok(Self { args, sources, options, wrappers, whole_size, rules, base, output, outputs })
    }

    /// Every warning about the image that is planned. With `--strict`, any is an error.
    pub(crate) fn notices(
        &self,
        tree: &Tree,
        layout: &Layout<'_>,
        artifact: &Artifact,
        force: bool,
    ) -> Result<Notices> {
        let offset = self.args.offset;
        let own = [
            seldom_meant::host_pattern(&self.args.content, tree),
            seldom_meant::few_inodes(&self.options, layout.summary()),
            self.output
                .and_then(|path| OutputKind::of(path, offset).notice(path, self.args, force)),
        ];
        let all = layout.warnings_for(artifact);
        let all: Notices = all.iter().map(Notice::from).chain(own.into_iter().flatten()).collect();
        all.unless_strict(self.args.content.strict)
    }

    pub(crate) fn read(&self, counters: &Counters) -> Result<Tree> {
        let mut how = self.args.content.source_options(counters);
        how.outputs.clone_from(&self.outputs);
        how.spool_folder = spool_directory(self.outputs.first().map(PathBuf::as_path));
        let mut tree = self.args.content.read(&self.sources, &how)?;
        self.rules.apply(&mut tree)?;
        Ok(tree)
    }

    /// It closes the base, which the output may replace.
    pub(crate) fn plan<'tree>(&mut self, tree: &'tree Tree) -> Result<(Layout<'tree>, Artifact)> {
        let planned = match self.base.take() {
            Some(base) => base.plan(tree, &self.options),
            None => crate::plan(tree, &self.options),
        };
        let layout = planned.map_err(|error| self.in_whole_sizes(error))?;
        let artifact = layout.artifact(&self.wrappers)?;
        Ok((layout, artifact))
    }

    /// If the size was given for the whole, so must be the one that an error suggests.
    fn in_whole_sizes(&self, error: Error) -> Error {
        match (error, self.whole_size) {
            (Error::TooSmall { needed, journal, keeps_free, .. }, Some(size)) => {
                let needed = self.wrappers.whole_size(needed);
                Error::TooSmall { size, needed, journal, keeps_free }
            }
            (error, _) => error,
        }
    }

    pub(crate) fn overview(&self, layout: &Layout<'_>, artifact: Artifact) -> Overview {
        Overview::of_layout(layout, &self.options, artifact)
    }

    pub(crate) fn writes_into_a_source(&self) -> bool {
        self.args.content.holds(&self.outputs)
    }
}

/// A built-in profile takes precedence over a file of the same name.
fn is_profile_file(profile: &Path) -> bool {
    let name = profile.to_string_lossy();
    PROFILES.iter().all(|(known, _)| *known != name)
        && (profile.exists() || name.contains(['/', '.']))
}
