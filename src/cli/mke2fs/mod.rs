//! Stands in for mke2fs: works out the filesystem that it would make, and has the planner make it.

mod args;
mod arithmetic;
mod config;
mod content;
mod defaults;
mod extended;
mod features;
mod geometry;
mod identity;
mod journal;
mod journal_args;
mod list;
mod messages;
mod options;
mod profile;
mod request;
mod statistics;
mod values;
pub(super) mod vocabulary;

use super::failure::{Failure, Result};
use super::progress::{self, Counters};
use super::{environment, guards, report, seldom_meant};
use crate::{Concern, Format, Layout, SourceConcern, Warning, WriteOptions};
use args::Args;
pub(crate) use args::USAGE;
use messages::{reword, warn};
use request::Request;
use std::ffi::OsString;
use std::io::{IsTerminal, Write};
use std::path::Path;
use std::time::Instant;

/// Callers read the number to learn which options they may use.
const VERSION: &str = concat!("mke2fs 1.47.4 (ext4img ", env!("CARGO_PKG_VERSION"), ")");

/// Runs if the program was called as `mke2fs`, `mke3fs`, `mke4fs` or `mkfs.TYPE`.
pub(crate) fn run_if_so_named() -> Option<Result> {
    let mut arguments = std::env::args_os();
    let program = arguments.next()?;
    let name = Path::new(&program).file_name()?.to_str()?;
    let name = name.strip_suffix(std::env::consts::EXE_SUFFIX).unwrap_or(name);
    let named_type = match name {
        "mke3fs" => Some("ext3"),
        "mke4fs" => Some("ext4"),
        _ => name.strip_prefix("mkfs."),
    };
    (name == "mke2fs" || named_type.is_some()).then(|| run(named_type, arguments.collect()))
}

/// Every failure of mke2fs has status 1, wrong usage included.
pub(crate) fn run(named_type: Option<&str>, arguments: Vec<OsString>) -> Result {
    make(named_type, arguments).map_err(|failure| match failure {
        Failure::Usage(message) => Failure::Failed(message),
        failure => failure,
    })
}

fn make(named_type: Option<&str>, arguments: Vec<OsString>) -> Result {
    let start = Instant::now();
    let args = Args::parse(named_type, arguments)?;
    if args.version {
        // Callers look for it where mke2fs puts it.
        writeln!(std::io::stderr(), "{VERSION}").ok();
        return Ok(());
    }
    if args.help {
        return report::print(USAGE);
    }
    let request = Request::new(args, named_type)?;
    let mut options = options::of(&request)?;
    environment::start_threads(None)?;
    let args = &request.args;
    let (summary, statistics, warnings) = progress::watch(args.quiet, |counters| -> Result<_> {
        let tree = content::read(&request, &mut options, counters)?;
        let layout = crate::plan(&tree, &options).map_err(reword)?;
        if !args.dry_run {
            write(&request, &layout, counters)?;
        }
        let outcome = (layout.summary().clone(), statistics::of(&layout), layout.warnings());
        // The process is about to end, which frees a large tree faster than dropping it does.
        std::mem::forget(layout);
        std::mem::forget(tree);
        Ok(outcome)
    })?;
    warnings.iter().for_each(|warning| show_warning(&request, warning));
    if args.verbose {
        report::print(format_args!("{:10} {}", "Types", request.defaults.types.join(", ")))?;
    }
    if args.verbose || (args.dry_run && !args.quiet) {
        report::print(report::planned(&summary))?;
    }
    if args.dry_run || !args.quiet {
        report::print(statistics)?;
    }
    if !args.quiet && !args.dry_run {
        let bare = crate::Artifact { size_bytes: summary.size_bytes, ..Default::default() };
        report::print(report::built(&summary, &bare, &request.target, start.elapsed()))?;
    }
    Ok(())
}

fn write(request: &Request, layout: &Layout<'_>, counters: &Counters) -> Result {
    let Request { args, extended, target, .. } = request;
    let mut how =
        WriteOptions { progress: Some(counters.written.clone()), ..WriteOptions::default() };
    if extended.android_sparse {
        how.format = Format::AndroidSparse;
        return layout.write_file(target, &how).map_err(reword);
    }
    // mke2fs asks before it overwrites a filesystem only on a terminal and at offset 0. Scripts rely
    // on it going ahead otherwise.
    let would_ask =
        std::io::stdin().is_terminal() && std::io::stdout().is_terminal() && extended.offset == 0;
    if extended.offset != 0
        && !args.force
        && let Some(holds) = guards::other_filesystem(target, extended.offset)
    {
        seldom_meant::other_filesystem(target, extended.offset, holds, "-F").print();
    }
    how.overwrite = args.force || !would_ask;
    how.offset = extended.offset;
    how.prezeroed = extended.prezeroed;
    how.discard = request.discard()?;
    layout.write_in_place(target, &how).map_err(reword)
}

/// Prints a warning of the library, with its remedy in mke2fs's flags.
fn show_warning(request: &Request, warning: &Warning) {
    match warning.concern {
        Concern::Source(SourceConcern::PrivateRoot) if request.extended.root_mode.is_some() => {}
        Concern::Source(SourceConcern::PrivateRoot) => {
            warn(format_args!("{warning}; use -E root_perms=755"));
        }
        _ => warn(warning),
    }
}
