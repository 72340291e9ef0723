//! The `edit` command.

use super::args::EditArgs;
use super::build::Done;
use super::environment::{source_date_epoch, spool_directory, start_threads};
use super::failure::{Failure, Result};
use super::guards::{self, Override};
use super::output_kind::OutputKind;
use super::progress::{self, Counters};
use super::rules::Rules;
use super::stdout::{is_stdout, share_stdout, standard_output};
use super::views::Overview;
use super::warnings::{Notice, Notices};
use super::{base, seldom_meant};
use crate::ext::read::OpenOptions;
use crate::output::Staged;
use crate::util::text::{Escaped, HumanSize};
use crate::{Edit, Error, Layout, Source, SourceOptions, WriteOptions};
use std::path::Path;
use std::time::Instant;

pub(crate) fn edit(args: &EditArgs) -> Result {
    let start = Instant::now();
    start_threads(args.threads)?;
    let (content, image) = (&args.content, &args.location.image);
    let output = args.output.as_deref().unwrap_or(image);
    let rules = Rules::read(None, content)?;
    let sources = content.parse_sources()?;
    check(args, output, &sources, &rules)?;
    let done = progress::watch(args.quiet, |counters| -> Result<_> {
        let mut edit = open(args, output, counters)?;
        let write = WriteOptions {
            sync: !args.no_sync,
            keep_folder_time: content.holds(&[output.into()]),
            scratch_directory: spool_directory(None),
            format: args.format.map_or(edit.format(), Into::into),
            dm_verity: args.verity.asked(),
            progress: Some(counters.written.clone()),
            ..WriteOptions::default()
        };
        edit.check_output(output, &write)?;
        edit.options = rules.options(None, Some(edit.base()))?;
        args.filesystem.apply(&mut edit.options)?;
        edit.options.source_date_epoch = source_date_epoch()?;
        if edit.fixed_room().is_none() {
            let before = edit.base().options().size;
            base::size_by_free_space(&mut edit.options, before, &args.filesystem);
        }
        edit.options.check()?;

        let mut how = content.source_options(counters);
        how.outputs = vec![output.into(), image.clone()];
        how.spool_folder = spool_directory(Some(output));
        edit.tree.add_sources(&sources, &how)?;
        content.copy_in(&mut edit.tree, &how)?;
        args.remove.iter().try_for_each(|pattern| edit.tree.remove_matching(pattern))?;
        rules.apply(&mut edit.tree)?;

        let layout = edit.plan().map_err(|error| explain(error, &edit, image))?;
        let notices = notices(args, &edit, &layout, &write)?;
        let to_stdout = args.verity.dm_verity_file.as_deref().is_some_and(is_stdout);
        let mut beside = to_stdout.then(standard_output).transpose()?;
        let beside = beside.as_mut().map(|file| file as _);
        let (staged, written) = edit.stage(&layout, output, &write, beside)?;
        let overview = |artifact| Overview::of_layout(&layout, &edit.options, artifact);
        let overview = args.json.then(|| overview(written.artifact.clone()));
        drop(layout);
        // Windows does not replace a file that is open.
        drop(edit);
        staged.into_iter().try_for_each(Staged::commit)?;
        Ok(Done { written, overview, notices })
    })?;
    done.tell(args.quiet, output, start)
}

/// Refuses flags that would do nothing, and an output that is no file or would destroy an input.
fn check(args: &EditArgs, output: &Path, sources: &[Source], rules: &Rules) -> Result {
    let content = &args.content;
    if content.owner.is_some() && sources.is_empty() {
        return Err(Failure::usage(
            "--owner applies to each SOURCE, and there is none; a --manifest changes the owners \
             in the image",
        ));
    } else if !content.exclude.is_empty() && content.roots().next().is_none() {
        return Err(Failure::usage(
            "--exclude applies to each SOURCE and --add, and there is none; --remove takes paths \
             out of the image",
        ));
    } else if args.output.is_some() && OutputKind::of(output, None) != OutputKind::File {
        let output = Escaped::path(output);
        return Err(Failure::usage(format!("{output} is not a regular file, which edit writes")));
    }
    let mut inputs = guards::inputs(content, sources, rules);
    guards::keep_inputs(&inputs, &[output])?;
    if let Some(file) = &args.verity.dm_verity_file {
        share_stdout(&[("--json", args.json), ("--dm-verity-file -", is_stdout(file))])?;
        inputs.push(args.location.image.clone());
        guards::keep_inputs(&inputs, &[file])?;
        guards::keep_other_files(file, Override::Remove)?;
    }
    match guards::keep_inputs(&[&args.location.image], &[output]) {
        Ok(()) => guards::keep_archive(output, Override::Remove),
        // The image is its own output.
        Err(_) => Ok(()),
    }
}

/// Of the filters for sources, only `--drop-xattr` applies to the image too.
fn open(args: &EditArgs, output: &Path, counters: &Counters) -> Result<Edit> {
    let (location, spool_folder) = (args.location.place.location(), spool_directory(Some(output)));
    let filter = SourceOptions {
        drop_xattrs: args.content.drop_xattr.clone(),
        found: Some(counters.found.clone()),
        ..SourceOptions::default()
    };
    let options = OpenOptions { location, replay: true, spool_folder };
    Ok(Edit::open_filtered(&args.location.image, &options, &filter)?)
}

/// A larger size is no remedy for a filesystem that cannot grow so far.
fn explain(error: Error, edit: &Edit, image: &Path) -> Failure {
    match (&error, edit.fixed_room()) {
        (&Error::TooSmall { needed, .. }, Some(room)) if needed > room => Failure::Failed(format!(
            "{}: {}, and it cannot grow past {} because more follows it on the disk; remove \
             something, or make the partition larger",
            Escaped::path(image),
            error.problem(),
            HumanSize(room),
        )),
        _ => error.into(),
    }
}

fn notices(
    args: &EditArgs,
    edit: &Edit,
    layout: &Layout<'_>,
    write: &WriteOptions,
) -> Result<Notices> {
    let own = [
        seldom_meant::host_pattern(&args.content, &edit.tree),
        seldom_meant::few_inodes(&edit.options, layout.summary()),
        args.output.as_deref().and_then(|path| seldom_meant::misleading_name(path, write.format)),
    ];
    let all = layout.warnings_for(&edit.artifact(layout, write)?);
    let all: Notices = all.iter().map(Notice::from).chain(own.into_iter().flatten()).collect();
    all.unless_strict(args.content.strict)
}
