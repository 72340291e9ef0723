//! Stands in for mke2fs: works out the filesystem that it would make, and has the planner make it.

mod args;
mod arithmetic;
mod config;
mod extended;
mod geometry;
pub(crate) mod messages;
mod options;
mod request;
mod values;

pub(crate) use args::USAGE;

use super::environment::{self, Counters};
use super::failure::{Failure, Result};
use super::report;
use crate::ext::format::inode::LARGE_FILE;
use crate::job::{Build, Mode};
use crate::{
    Attributes, Concern, Destination, Feature, Format, Job, JobConcern, Kind, Location, Options,
    Overwrite, Pattern, Source, SourceConcern, Target, Timestamp, Tree, Warning,
};
use args::Args;
use extended::Extended;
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
    let options = options::of(&request)?;
    environment::start_threads(None)?;
    let args = &request.args;
    let (counters, at) = (&Counters::default(), Location::Offset(request.extended.offset));
    let (job, target) = (job(&request, &options, counters)?, target(&request, &at));
    let mode = if args.dry_run { Mode::Plan(Some(target)) } else { Mode::Write(target) };
    let mut build = Build::with_options(job, options, mode).map_err(reword)?;
    let (summary, statistics, warnings) =
        environment::watch(args.quiet, counters, || -> Result<_> {
            let mut tree = build.read().map_err(reword)?;
            adjust(&request, &mut tree, &mut build.options);
            let (layout, report) = build.finish(&tree).map_err(reword)?;
            let outcome = (report.summary, messages::of(&layout), report.warnings);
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
        report::print(super::describe::planned(&summary))?;
    }
    if args.dry_run || !args.quiet {
        report::print(statistics)?;
    }
    if !args.quiet && !args.dry_run {
        let bare = crate::Artifact { size_bytes: summary.size_bytes, ..Default::default() };
        report::print(report::built_ext(&summary, &bare, &request.target, start.elapsed()))?;
    }
    Ok(())
}

fn job(request: &Request, options: &Options, counters: &Counters) -> Result<Job> {
    let Request { args, extended, .. } = request;
    let mut job =
        Job { sources: args.source.iter().map(Source::parse).collect(), ..Job::default() };
    let (how, write) = (&mut job.source_options, &mut job.write);
    if extended.no_copy_xattrs || !options.features.has(Feature::ExtAttr) {
        how.drop_xattrs.push(Pattern::name("*").map_err(reword)?);
    }
    (how.found, how.spool_folder) = (Some(counters.found.clone()), environment::spool_directory());
    write.progress = Some(counters.written.clone());
    (write.prezeroed, write.discard) = (extended.prezeroed, request.discard()?);
    if extended.android_sparse {
        write.format = Format::AndroidSparse;
    }
    Ok(job)
}

/// mke2fs asks before it overwrites a filesystem only on a terminal and at offset 0. Scripts rely on
/// it going ahead otherwise.
fn target<'a>(request: &'a Request, offset: &'a Location) -> Target<'a> {
    let Request { args, extended, target, .. } = request;
    let would_ask = std::io::stdin().is_terminal() && std::io::stdout().is_terminal();
    let (destination, unforced) = match extended.offset {
        _ if extended.android_sparse => (Destination::File(target), Overwrite::Anything),
        0 if would_ask => (Destination::InPlace(target), Overwrite::OwnKind),
        0 => (Destination::InPlace(target), Overwrite::Anything),
        _ => (Destination::Within(target, offset), Overwrite::WithWarning),
    };
    Target::new(destination, if args.force { Overwrite::Anything } else { unforced })
}

/// Gives the root the attributes that mke2fs gives it, and turns on `large_file` if the tree needs it.
fn adjust(request: &Request, tree: &mut Tree, options: &mut Options) {
    if let Some(root) = tree.attributes_mut("/") {
        match request.args.source.as_ref().map(Source::parse) {
            // A staging directory is often private to its builder, but the image's root must not be.
            Some(Source::Directory(_)) => (root.mode, root.uid, root.gid) = (0o755, 0, 0),
            Some(_) => {}
            None => {
                let date = options.date.or(options.source_date_epoch).unwrap_or(0);
                root.mtime = Timestamp::new(date.cast_signed(), 0);
            }
        }
        change_root(&request.extended, root);
    }

    let is_large = |kind: &Kind| matches!(kind, Kind::File(content) if content.len() >= LARGE_FILE);
    let lacking = !options.features.has(Feature::LargeFile) && !options.revision_0;
    if lacking && tree.entries().any(|entry| is_large(&entry.node.kind)) {
        options.features.insert(Feature::LargeFile);
    }
}

fn change_root(extended: &Extended, root: &mut Attributes) {
    if let Some(owner) = extended.root_owner {
        (root.uid, root.gid) = owner;
    }
    if let Some(mode) = extended.root_mode {
        root.mode = mode;
    }
    if let Some(label) = &extended.root_label {
        root.xattrs.set("security.selinux", label);
    }
}

/// Prints a warning of the library, with its remedy in mke2fs's flags.
fn show_warning(request: &Request, warning: &Warning) {
    match warning.concern {
        Concern::Source(SourceConcern::PrivateRoot) if request.extended.root_mode.is_some() => {}
        Concern::Source(SourceConcern::PrivateRoot) => {
            warn(format_args!("{warning}; use -E root_perms=755"));
        }
        Concern::Job(JobConcern::Overwrites(_)) if !request.args.dry_run => {
            warn(format_args!("{warning}; -F says that this is meant"));
        }
        Concern::Job(_) => {}
        _ => warn(warning),
    }
}
