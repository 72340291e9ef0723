//! What `build` and `plan` share: from the command line to a tree and its options.

use super::args::ImageArgs;
use super::environment::{source_date_epoch, spool_directory, start_threads};
use super::failure::Result;
use super::output_kind::OutputKind;
use super::progress::Counters;
use super::rules::Rules;
use super::stdout::is_stdout;
use super::views::Overview;
use super::warnings::{Notice, Notices};
use super::{guards, seldom_meant};
use crate::options::PROFILES;
use crate::{Layout, Manifest, Options, Source, Tree};
use std::path::{Path, PathBuf};

/// A command line whose options and rule files have been read and found sound.
pub struct Job<'a> {
    args: &'a ImageArgs,
    sources: Vec<Source>,
    pub options: Options,
    rules: Rules,
    /// Where the image goes, if that is known.
    output: Option<&'a Path>,
    /// Every file that is written.
    outputs: Vec<PathBuf>,
}

impl<'a> Job<'a> {
    /// For `plan`, `output` is the image that `build` would write, and `picture` is its `--svg`.
    pub fn new(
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
        let mut options = rules.options(built_in)?;
        args.filesystem.apply(&mut options)?;
        options.external_journal = args.external_journal.is_some();
        options.source_date_epoch = source_date_epoch()?;
        let mut outputs = Vec::new();
        if let Some(output) = output {
            let kind = OutputKind::of(output, args.offset);
            kind.adjust(output, args, &mut options);
            if kind.is_regular_file() {
                outputs.push(output.into());
            }
        }
        options.check()?;
        outputs.extend(args.external_journal.clone());
        outputs.extend(bmap.map(PathBuf::from));
        outputs.retain(|path| !is_stdout(path));

        let sources = args.content.parse_sources()?;
        let mut inputs: Vec<_> = sources.iter().flat_map(guards::files_of).collect();
        inputs.extend(args.content.device_table.iter().chain(&args.content.file_contexts).cloned());
        inputs.extend(args.content.add.iter().map(|addition| addition.path.clone()));
        inputs.extend(rules.manifest_inputs());
        guards::keep_inputs(&inputs, &outputs)?;
        guards::keep_inputs(&inputs, picture.as_slice())?;
        Ok(Self { args, sources, options, rules, output, outputs })
    }

    /// Every warning about the image that is planned. With `--strict`, any is an error.
    pub fn notices(&self, tree: &Tree, layout: &Layout<'_>, force: bool) -> Result<Notices> {
        let offset = self.args.offset;
        let own = [
            seldom_meant::host_pattern(&self.args.content, tree),
            seldom_meant::few_inodes(&self.options, layout.summary()),
            self.output.and_then(|path| OutputKind::of(path, offset).notice(path, offset, force)),
        ];
        let all = layout.warnings();
        let all: Notices = all.iter().map(Notice::from).chain(own.into_iter().flatten()).collect();
        all.unless_strict(self.args.content.strict)
    }

    pub fn read(&self, counters: &Counters) -> Result<Tree> {
        let mut how = self.args.content.source_options(counters);
        how.outputs.clone_from(&self.outputs);
        how.spool_folder = spool_directory(self.outputs.first().map(PathBuf::as_path));
        let mut tree = self.args.content.read(&self.sources, &how)?;
        self.rules.apply(&mut tree)?;
        Ok(tree)
    }

    pub fn overview(&self, layout: &Layout<'_>) -> Overview {
        let (summary, label) = (layout.summary().clone(), self.options.label.clone().into());
        Overview { summary, map: layout.space_map(), label, state: None }
    }

    pub fn writes_into_a_source(&self) -> bool {
        let roots: Vec<_> =
            self.args.content.roots().filter_map(|path| path.canonicalize().ok()).collect();
        let mut outputs =
            self.outputs.iter().filter_map(|path| crate::output::resolve_output(path).ok());
        outputs.any(|output| roots.iter().any(|root| output.starts_with(root)))
    }
}

/// A built-in profile takes precedence over a file of the same name.
fn is_profile_file(profile: &Path) -> bool {
    let name = profile.to_string_lossy();
    PROFILES.iter().all(|(known, _)| *known != name)
        && (profile.exists() || name.contains(['/', '.']))
}
