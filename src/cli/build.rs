//! The `build` and `plan` commands.

use super::args::{BuildArgs, PlanArgs};
use super::failure::Result;
use super::job::Job;
use super::output_kind::{self, OutputKind};
use super::stdout::{is_stdout, share_stdout};
use super::{environment, progress, report};
use crate::WriteOptions;
use std::io::Write;
use std::time::Instant;

pub fn build(args: &mut BuildArgs) -> Result {
    let start = Instant::now();
    args.image.find_partition(Some(&args.output), args.force)?;
    let args = &*args;
    let output = OutputKind::of(&args.output, args.image.offset);
    let mut job = Job::new(&args.image, Some(&args.output), args.bmap.as_deref(), None)?;
    output.check(args)?;
    let (summary, overview, notices) = progress::watch(args.quiet, |counters| -> Result<_> {
        let tree = job.read(counters)?;
        let layout = job.plan(&tree)?;
        let notices = job.notices(&tree, &layout, args.force)?;
        let in_a_file = |path: &Option<std::path::PathBuf>| path.clone().filter(|p| !is_stdout(p));
        let write = WriteOptions {
            sync: !args.no_sync,
            keep_folder_time: job.writes_into_a_source(),
            scratch_directory: environment::spool_directory(None),
            journal: in_a_file(&args.image.external_journal),
            journal_written_separately: args
                .image
                .external_journal
                .as_deref()
                .is_some_and(is_stdout),
            bmap: in_a_file(&args.bmap),
            progress: Some(counters.written.clone()),
            ..WriteOptions::default()
        };
        output_kind::write_companion_to_stdout(&layout, args)?;
        output.write(&layout, args, write)?;
        let overview = args.image.json.then(|| job.overview(&layout));
        let outcome = (layout.summary().clone(), overview, notices);
        // The process is about to end, which frees a large tree faster than dropping it does.
        std::mem::forget(layout);
        std::mem::forget(tree);
        Ok(outcome)
    })?;
    if !args.quiet {
        notices.print();
    }
    if let Some(overview) = overview {
        overview.show(true, None, Some(&notices))?;
    } else if !args.quiet {
        writeln!(std::io::stderr(), "{}", report::built(&summary, &args.output, start.elapsed()))
            .ok();
    }
    Ok(())
}

pub fn plan(args: &mut PlanArgs) -> Result {
    args.image.find_partition(args.output.as_deref(), true)?;
    share_stdout(&[
        ("--json", args.image.json),
        ("--svg -", args.svg.as_deref().is_some_and(is_stdout)),
    ])?;
    let mut job = Job::new(&args.image, args.output.as_deref(), None, args.svg.as_deref())?;
    let (overview, notices) = progress::watch(false, |counters| -> Result<_> {
        let tree = job.read(counters)?;
        let layout = job.plan(&tree)?;
        Ok((job.overview(&layout), job.notices(&tree, &layout, false)?))
    })?;
    notices.print();
    overview.show(args.image.json, args.svg.as_deref(), Some(&notices))
}
