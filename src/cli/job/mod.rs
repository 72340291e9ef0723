//! The `build`, `plan` and `edit` commands. Each turns its flags into a [`Job`] and a [`Target`].

mod args;

pub(crate) use args::{BuildArgs, EditArgs, PlanArgs};

use super::environment::{self, Counters, start_threads};
use super::failure::{Failure, Result};
use super::output::{TextOutput, is_stdout, share_stdout, standard_output};
use super::report;
use super::views::{Overview, show_report};
use super::warnings::Notices;
use super::wrapping::FormatName;
use crate::ext::options::PROFILES;
use crate::host::bytes_of;
use crate::job::{Build, Mode};
use crate::util::Escaped;
use crate::{
    Base, Destination, DiskProblem, Error, Job, Location, Options, Overwrite, Partition, Source,
    SourceOptions, Target, WriteReport,
};
use args::ImageArgs;
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;

fn policy(force: bool) -> Overwrite {
    if force { Overwrite::Anything } else { Overwrite::OwnKind }
}

fn to_stdout(path: &Option<PathBuf>) -> bool {
    path.as_deref().is_some_and(is_stdout)
}

/// A block map is text, so it may go to a terminal. What `is_binary` may not.
fn stdout_for(is_binary: bool) -> Result<Box<dyn Write>> {
    Ok(if is_binary { Box::new(standard_output()?) } else { Box::new(io::stdout()) })
}

pub(crate) fn build(args: &BuildArgs) -> Result {
    let (start, image, counters) = (Instant::now(), &args.image, &Counters::default());
    let location = image.location(Some(&args.output))?;
    let mut job = image.job(counters)?;
    (job.write.sync, job.write.method) = (!args.no_sync, args.write_method.into());
    job.write.bmap.clone_from(&args.bmap);
    let is_piped = is_stdout(&args.output);
    share_stdout(&[
        ("--json", image.json),
        ("-o -", is_piped),
        ("--bmap -", to_stdout(&args.bmap)),
        ("--dm-verity-file -", to_stdout(&image.verity.dm_verity_file)),
        ("--external-journal -", to_stdout(&image.external_journal)),
    ])?;
    if args.bmap.is_some() && image.format != FormatName::Raw {
        return Err(Failure::usage("--bmap describes a raw image; leave out --format"));
    }
    let is_binary =
        is_piped || to_stdout(&image.verity.dm_verity_file) || to_stdout(&image.external_journal);
    let mut stdout = stdout_for(is_binary)?;
    let (destination, beside) = match &location {
        _ if is_piped => (Destination::Stream(&mut stdout), None),
        Some(location) => (Destination::Within(&args.output, location), Some(&mut stdout as _)),
        None => (Destination::Auto(&args.output), Some(&mut stdout as _)),
    };
    let is_script = !io::stdin().is_terminal() && !io::stderr().is_terminal();
    let target = Target::new(destination, policy(args.force)).with_side_stream(beside);
    let build = image.start(job, Mode::Write(target.reusing_disks(is_script)))?;
    let (written, overview) = run(build, image.json, args.quiet, counters)?;
    tell(&written, overview, image.json, args.quiet, &args.output, start)
}

pub(crate) fn plan(args: &PlanArgs) -> Result {
    let (image, counters) = (&args.image, &Counters::default());
    let location = image.location(args.output.as_deref())?;
    share_stdout(&[("--json", image.json), ("--svg -", to_stdout(&args.svg))])?;
    let job = image.job(counters)?;
    let mut inputs = job.inputs();
    inputs.extend(job.base.as_ref().and_then(|base| base.path.clone()));
    let svg = args.svg.as_ref().map(|path| TextOutput::open("--svg", path, &inputs)).transpose()?;
    let target = args.output.as_deref().filter(|path| !is_stdout(path)).map(|path| {
        let within = location.as_ref().map(|location| Destination::Within(path, location));
        Target::new(within.unwrap_or(Destination::Auto(path)), Overwrite::OwnKind)
    });
    let (report, overview) = run(image.start(job, Mode::Plan(target))?, true, false, counters)?;
    let notices: Notices = report.warnings.iter().collect();
    notices.print();
    match overview {
        Some(overview) => overview.show(image.json, svg, Some(&report)),
        None => show_report(&report, image.json, svg),
    }
}

pub(crate) fn edit(args: &EditArgs) -> Result {
    let (start, counters) = (Instant::now(), &Counters::default());
    start_threads(args.threads)?;
    let (content, image) = (&args.content, &args.location.image);
    let output = args.output.as_deref().unwrap_or(image);
    let mut job = content.job(None, counters)?;
    (job.rules.remove, job.settings) = (args.remove.clone(), args.filesystem.settings());
    (job.write.sync, job.write.dm_verity) = (!args.no_sync, args.verity.asked());
    (job.write.format, job.unpack) =
        (args.format.map(Into::into).unwrap_or_default(), args.format.is_some());
    job.write.dm_verity_partition = args.verity.partition();
    (job.write.compress, job.write.overlay) = (args.compress, args.overlay);
    job.source_options.backing.clone_from(&args.location.chain.backing);
    job.write.bmap.clone_from(&args.bmap);
    let (is_piped, has_piped_tree) =
        (to_stdout(&args.output), to_stdout(&args.verity.dm_verity_file));
    share_stdout(&[
        ("-o -", is_piped),
        ("--json", args.json),
        ("--bmap -", to_stdout(&args.bmap)),
        ("--dm-verity-file -", has_piped_tree),
    ])?;
    if content.owner.is_some() && job.sources.is_empty() {
        return Err(Failure::usage(
            "--owner applies to each SOURCE, and there is none; a --manifest changes the owners \
             in the image",
        ));
    } else if !content.exclude.is_empty() && job.sources.is_empty() && content.add.is_empty() {
        return Err(Failure::usage(
            "--exclude applies to each SOURCE and --add, and there is none; --remove takes paths \
             out of the image",
        ));
    }
    let mut stdout = stdout_for(is_piped || has_piped_tree)?;
    let (destination, beside) = match args.output {
        _ if is_piped => (Destination::Stream(&mut stdout), None),
        Some(_) => (Destination::Auto(output), Some(&mut stdout as _)),
        None => (Destination::File(image), Some(&mut stdout as _)),
    };
    let target = Target::new(destination, policy(args.force)).with_side_stream(beside);
    let (written, overview) = environment::watch(args.quiet, counters, || {
        let describe = |layout: &crate::Layout<'_>| args.json.then(|| Overview::of_layout(layout));
        job.edit_and(
            image,
            &args.location.place.location(),
            target,
            crate::job::Cleanup::AtExit,
            describe,
        )
    })?;
    let overview = overview
        .flatten()
        .map(|overview| Overview { artifact: written.artifact.clone(), ..overview });
    tell(&written, overview, args.json, args.quiet, output, start)
}

fn run(
    build: Build<'_>,
    describes: bool,
    quiet: bool,
    counters: &Counters,
) -> Result<(WriteReport, Option<Overview>)> {
    environment::watch(quiet, counters, || {
        if !build.is_ext() {
            return Ok((build.run()?, None));
        }
        let tree = build.read()?;
        let (layout, report) = build.finish(&tree)?;
        let overview =
            || Overview { artifact: report.artifact.clone(), ..Overview::of_layout(&layout) };
        let overview = describes.then(overview);
        // The process is about to end, which frees a large tree faster than dropping it does.
        std::mem::forget(layout);
        std::mem::forget(tree);
        Ok((report, overview))
    })
}

/// What `build` and `edit` say in the end. For JSON, one ext filesystem has an `overview`.
fn tell(
    written: &WriteReport,
    overview: Option<Overview>,
    json: bool,
    quiet: bool,
    output: &Path,
    start: Instant,
) -> Result {
    let notices: Notices = written.warnings.iter().collect();
    if !quiet {
        notices.print();
    }
    if let Some(overview) = overview {
        overview.show(true, None, Some(written))?;
    } else if json {
        show_report(written, true, None)?;
    } else if !quiet {
        let words = report::built(written, output, start.elapsed());
        writeln!(io::stderr(), "{words}").ok();
    }
    Ok(())
}

impl ImageArgs {
    /// The part of the output that is written, unless that is all of it.
    fn location(&self, output: Option<&Path>) -> Result<Option<Location>> {
        let location = self.offset.map(Location::Offset).or_else(|| self.partition.clone());
        let flag = if self.offset.is_some() { "--offset" } else { "--partition" };
        let problem = if location.is_some() && output.is_some_and(is_stdout) {
            format!("{flag} needs a file or a block device")
        } else if location.is_some() && !self.gpt.is_empty() {
            "--gpt makes a whole disk, and --partition and --offset fill a part of one; \
             leave one of them out"
                .into()
        } else if self.gpt.iter().any(|kind| *kind != self.gpt[0]) {
            "--gpt makes a disk with one filesystem, and was given several types; give one".into()
        } else {
            return Ok(location);
        };
        Err(Failure::Usage(problem))
    }

    fn job(&self, counters: &Counters) -> Result<Job> {
        start_threads(self.threads)?;
        let (built_in, profile_file) = match self.profile.as_deref() {
            Some(path) if is_profile_file(path) => (None, Some(path)),
            Some(name) => (Some(Options::profile(&name.to_string_lossy())?), None),
            None => (None, None),
        };
        let mut job = self.content.job(profile_file, counters)?;
        (job.options, job.settings) = (built_in, self.filesystem.settings());
        job.source_options.backing.clone_from(&self.chain.backing);
        job.base = self.base.as_deref().map(|it| open_base(it, &job.source_options)).transpose()?;
        (job.write.format, job.write.gpt) = (self.format.into(), self.gpt.first().copied());
        (job.write.dm_verity, job.write.journal) =
            (self.verity.asked(), self.external_journal.clone());
        job.write.dm_verity_partition = self.verity.partition();
        job.write.compress = self.compression.compress;
        Ok(job)
    }

    /// If the output has no partitions and a source has, `--partition` was probably meant for that.
    fn start<'a>(&self, job: Job, mode: Mode<'a>) -> Result<Build<'a>> {
        Build::new(job, mode).map_err(|error| {
            let is_no_disk = match &error {
                Error::Inside { cause, .. } => matches!(**cause, Error::Disk(DiskProblem::NoTable)),
                other => matches!(other, Error::Read { .. }),
            };
            let mut sources = self.content.sources.iter().filter(|_| is_no_disk && self.partition.is_some());
            let is_disk = |path: &&PathBuf| {
                matches!(Source::parse(path), Source::Archive(_))
                    && Partition::list(path).is_ok_and(|all| !all.is_empty())
            };
            match sources.find(is_disk) {
                Some(source) => Failure::Failed(format!(
                    "{}; --partition is about the output, so for a partition of the source give disk:{}:N",
                    error.problem(),
                    Escaped(bytes_of(source)),
                )),
                None => error.into(),
            }
        })
    }
}

/// A base is named as an image is among the sources.
fn open_base(argument: &Path, how: &SourceOptions) -> Result<Base> {
    let (path, location) = match Source::parse(argument) {
        Source::Image(path, location) => (path, location),
        _ => (argument.into(), Location::Auto),
    };
    Ok(Base::open(path, &how.for_image(location))?)
}

/// A built-in profile takes precedence over a file of the same name.
fn is_profile_file(profile: &Path) -> bool {
    let name = profile.to_string_lossy();
    PROFILES.iter().all(|(known, _)| *known != name)
        && (profile.exists() || name.contains(['/', '.']))
}
