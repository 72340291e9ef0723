//! The `build` and `plan` commands.

use super::args::{BuildArgs, PlanArgs};
use super::destination::Destination;
use super::failure::Result;
use super::job::Job;
use super::warnings::{self, warn};
use super::{progress, report};
use crate::WriteOptions;
use std::io::Write;
use std::time::Instant;

pub fn build(args: &BuildArgs) -> Result {
    let start = Instant::now();
    let destination = Destination::of(&args.output, args.image.offset);
    let job = Job::new(&args.image, Some(&args.output), args.bmap.as_deref(), None)?;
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
        let name =
            warnings::misleading_name(&args.output).filter(|_| destination == Destination::File);
        warnings.into_iter().chain(name).for_each(warn);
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
    let job = Job::new(&args.image, args.output.as_deref(), None, args.svg.as_deref())?;
    let (overview, warnings) = progress::watch(false, |counters| -> Result<_> {
        let tree = job.read(counters)?;
        let layout = crate::plan(&tree, &job.options)?;
        Ok((job.overview(&layout), job.warnings(&tree, &layout)))
    })?;
    warnings.into_iter().for_each(warn);
    overview.show(args.image.json, args.svg.as_deref())
}
