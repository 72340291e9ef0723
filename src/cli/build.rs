//! The `build` and `plan` commands.

use super::args::{BuildArgs, PlanArgs};
use super::failure::Result;
use super::job::Job;
use super::output_kind::OutputKind;
use super::stdout::{is_stdout, share_stdout};
use super::views::Overview;
use super::warnings::Notices;
use super::{environment, progress, report};
use crate::{WriteOptions, WriteReport};
use std::io::Write;
use std::path::Path;
use std::time::Instant;

pub(crate) fn build(args: &mut BuildArgs) -> Result {
    let start = Instant::now();
    args.image.find_partition(Some(&args.output), args.force)?;
    let args = &*args;
    let output = OutputKind::of(&args.output, args.image.offset);
    let mut job = Job::new(&args.image, Some(&args.output), args.bmap.as_deref(), None)?;
    output.check(args)?;
    let done = progress::watch(args.quiet, |counters| -> Result<_> {
        let tree = job.read(counters)?;
        let (layout, artifact) = job.plan(&tree)?;
        let notices = job.notices(&tree, &layout, &artifact, args.force)?;
        let write = WriteOptions {
            sync: !args.no_sync,
            method: args.write_method.into(),
            keep_folder_time: job.writes_into_a_source(),
            scratch_directory: environment::spool_directory(None),
            journal: args.image.external_journal.clone(),
            bmap: args.bmap.clone(),
            progress: Some(counters.written.clone()),
            ..job.wrappers.clone()
        };
        let written = output.write(&layout, args, write)?;
        let overview = args.image.json.then(|| job.overview(&layout, written.artifact.clone()));
        // The process is about to end, which frees a large tree faster than dropping it does.
        std::mem::forget(layout);
        std::mem::forget(tree);
        Ok(Done { written, overview, notices })
    })?;
    done.tell(args.quiet, &args.output, start)
}

/// What `build` and `edit` have to say in the end.
pub(crate) struct Done {
    pub written: WriteReport,
    /// It is there if JSON was asked for.
    pub overview: Option<Overview>,
    pub notices: Notices,
}

impl Done {
    pub(crate) fn tell(self, quiet: bool, output: &Path, start: Instant) -> Result {
        if !quiet {
            self.notices.print();
        }
        if let Some(overview) = self.overview {
            overview.show(true, None, Some(&self.notices))?;
        } else if !quiet {
            let WriteReport { summary, artifact, .. } = &self.written;
            let words = report::built(summary, artifact, output, start.elapsed());
            writeln!(std::io::stderr(), "{words}").ok();
        }
        Ok(())
    }
}

pub(crate) fn plan(args: &mut PlanArgs) -> Result {
    args.image.find_partition(args.output.as_deref(), true)?;
    share_stdout(&[
        ("--json", args.image.json),
        ("--svg -", args.svg.as_deref().is_some_and(is_stdout)),
    ])?;
    let mut job = Job::new(&args.image, args.output.as_deref(), None, args.svg.as_deref())?;
    let (overview, notices) = progress::watch(false, |counters| -> Result<_> {
        let tree = job.read(counters)?;
        let (layout, artifact) = job.plan(&tree)?;
        let notices = job.notices(&tree, &layout, &artifact, false)?;
        Ok((job.overview(&layout, artifact), notices))
    })?;
    notices.print();
    overview.show(args.image.json, args.svg.as_deref(), Some(&notices))
}
