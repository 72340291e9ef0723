//! The `extract` command.

use super::{ImageLocation, ReplayArg};
use crate::cli::failure::{Failure, Result};
use crate::cli::filesystem::parse_threads;
use crate::cli::output::{is_stdout, standard_output};
use crate::cli::warnings::{Notices, warn};
use crate::cli::{environment, report};
use crate::ext::read::{self, Unsupported};
use crate::host::{FileKind, bytes_of, process};
use crate::target::{Payload, refuse_inputs};
use crate::util::{Escaped, HumanSize, object};
use crate::volume::Volume;
use crate::{
    Codec, Compression, Destination, Error, ExtractOptions, ExtractReport, Extraction, Overwrite,
    Pattern, Remedy, Target, Warning,
};
use clap::Args;
use std::ffi::OsString;
use std::io::Write;
use std::num::NonZeroU16;
use std::path::{Path, PathBuf};
use std::time::Instant;

#[derive(Args)]
pub(crate) struct ExtractArgs {
    #[command(flatten)]
    location: ImageLocation,
    /// A directory of the image, whose entries are extracted, or a single file
    ///
    /// The top of the output gets a directory's attributes. Anything else is extracted under its
    /// own name. A symlink is followed, inside the image, only with a trailing slash.
    #[arg(default_value = "/")]
    path: OsString,
    /// A directory; a tar archive, if the name ends in .tar; or - for a tar archive on standard output
    ///
    /// A pipe gets a tar archive too, and an old archive is replaced only when the new one is
    /// whole. A name such as a.tar.gz needs the --compress that it stands for, and a.zip is refused.
    ///
    /// An archive needs no root, and its bytes depend only on the files. It is PAX, with members
    /// named ./PATH in sorted order, numeric owners, devices, hard links, mtimes to the nanosecond,
    /// and SCHILY.xattr and SCHILY.acl records. Sockets, chattr flags and project ids are left out
    /// with a warning, and the other three times without one. Root unpacks it with `tar -xpf FILE
    /// --xattrs --xattrs-include='*' --acls` or `bsdtar -xpf FILE`. Holes use GNU sparse 1.0, which
    /// BusyBox cannot read. bsdtar shows = in an attribute's name as %3D. GNU tar 1.34 warns of
    /// hdrcharset=BINARY on long names that are not ASCII, and extracts them correctly.
    ///
    /// In a directory, root gets every attribute but fs-verity and the change and creation times. A
    /// file that comes out immutable needs `chattr -i` before it can be removed. Another user gets
    /// every directory and regular file, and one warning for each kind of thing that the host
    /// refuses. A program whose owner cannot be set loses its set-id bit. fakeroot works. Files are
    /// not synced. After a failure, a directory that was missing or empty is so again, but a kill
    /// leaves what was written.
    ///
    /// A name that the host does not allow, or cannot tell from another by case or Unicode
    /// normalisation, is an error. Windows allows no control character or any of `<>:"\|?*`, no
    /// final dot or space, and no device's name such as aux.c. It gets no devices, FIFOs, owners,
    /// modes or extended attributes, and symlinks only in Developer Mode and with targets that it
    /// allows. Only Linux gets chattr flags and project ids. Where there are no hard links, a copy
    /// is made. Each such loss is a warning.
    #[arg(short, long, value_name = "DIRECTORY|FILE.tar|-")]
    #[arg(value_parser = crate::cli::filesystem::output_path())]
    output: PathBuf,
    /// Write a tar archive that is compressed with gzip, xz or zstd, as in zstd or xz:9
    ///
    /// `ext4img build --help` gives the levels.
    #[arg(long, value_name = "CODEC[:LEVEL]", value_parser = crate::cli::wrapping::parse_compression)]
    compress: Option<Compression>,
    /// Leave out matching paths; without a slash, matching names at any depth
    ///
    /// All below a match is left out too. None of it is read, so it may be damaged or encrypted.
    /// The syntax is that of build's --exclude, and a pattern with a slash starts at the root of
    /// the image, whatever PATH is. PATH itself is never left out.
    #[arg(long, value_name = "GLOB", value_parser = Pattern::path)]
    exclude: Vec<Pattern>,
    /// Extract into a directory that is not empty, replacing what has the same names
    ///
    /// Directories are merged and take the image's attributes, the top one too. Anything else with
    /// a name from the image is removed first, but a directory with files in it, or the image
    /// itself, is an error. A failure leaves what was written.
    ///
    /// It also lets an archive replace a partitioned disk image.
    #[arg(long)]
    force: bool,
    /// Fail if anything cannot be kept
    ///
    /// An archive is then not written. A directory has been written in full by then.
    #[arg(long)]
    strict: bool,
    /// Print the figures and the warnings as JSON on standard output
    #[arg(long)]
    json: bool,
    /// Print nothing but errors
    #[arg(short, long)]
    quiet: bool,
    /// Keep this many cores busy [default: all, up to 16]
    #[arg(long, value_name = "N", value_parser = parse_threads)]
    threads: Option<NonZeroU16>,
}

/// What `-o` names.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Output {
    Directory,
    /// An archive in a file, a FIFO or a character device.
    Tar,
    Stdout,
}

impl Output {
    fn of(path: &Path, compress: Option<Compression>) -> Result<Self> {
        /// The endings of names that ask for an archive of a kind that is not written.
        const OTHER_ARCHIVES: &[&str] =
            &[".tgz", ".tbz", ".tbz2", ".txz", ".tzst", ".zip", ".cpio"];
        let whole = path.to_string_lossy().to_ascii_lowercase();
        let name = whole.rsplit(std::path::is_separator).next().unwrap_or_default();
        let is_other_archive = OTHER_ARCHIVES.iter().any(|ending| name.ends_with(ending))
            || name.rsplit_once('.').is_some_and(|(stem, _)| stem.ends_with(".tar"));
        let named = Codec::ALL.into_iter().find(|codec| {
            [".tar.", ".t"].iter().any(|tar| name.ends_with(&[tar, codec.extension()].concat()))
        });
        let (codec, kind) = (compress.map(Compression::codec), FileKind::of_path(path));
        let problem = match kind {
            _ if is_stdout(path) => return Ok(Self::Stdout),
            Some(FileKind::Fifo | FileKind::CharDevice) => return Ok(Self::Tar),
            Some(FileKind::Directory) if codec.is_none() => return Ok(Self::Directory),
            Some(FileKind::Directory) => {
                "it is a directory, and --compress is for an archive".into()
            }
            _ => match (named, codec) {
                (Some(named), _) if Some(named) == codec => return Ok(Self::Tar),
                (Some(named), _) => format!(
                    "its name needs --compress {named}; end the name of a directory with a slash"
                ),
                (None, Some(codec)) => format!(
                    "--compress {codec} needs a name that ends in .tar.{}, or -",
                    codec.extension()
                ),
                (None, None) if name.ends_with(".tar") => return Ok(Self::Tar),
                (None, None) if is_other_archive => {
                    "such an archive is not written; use `-o -` and \
                    pipe that to a compressor, or end the name of a directory with a slash"
                        .into()
                }
                (None, None) => return Ok(Self::Directory),
            },
        };
        Err(Failure::usage(format!("{}: {problem}", Escaped::path(path))))
    }
}

pub(crate) fn extract(args: &ExtractArgs) -> Result {
    let (start, output) = (Instant::now(), Output::of(&args.output, args.compress)?);
    if output == Output::Stdout && args.json {
        return Err(Failure::usage("--json and -o - would share standard output; name a file"));
    }
    let mut stdout = (output == Output::Stdout).then(standard_output).transpose()?;
    let inputs = &args.location.inputs();
    let destination = match &mut stdout {
        Some(stdout) => Some(Destination::Stream(stdout)),
        None if output == Output::Directory => {
            refuse_inputs(inputs, &args.output).map(|()| None)?
        }
        None => Some(Destination::Auto(&args.output)),
    };
    let overwrite = if args.force { Overwrite::Anything } else { Overwrite::OwnKind };
    let archive =
        destination.map(|to| Target::new(to, overwrite).open(0, inputs, Payload::Archive));
    let (archive, counters) = (archive.transpose()?, &environment::Counters::default());
    environment::start_threads(args.threads)?;
    let volume = args.location.open_files(ReplayArg { replay: true })?;
    let written = environment::watch(args.quiet, counters, || -> Result<_> {
        let options = ExtractOptions {
            overwrite: args.force,
            progress: Some(counters.written.clone()),
            compress: args.compress,
            image_file: Some(args.location.image.clone()),
        };
        let blame = |error| blame(&args.location, error);
        let extraction = match &volume {
            Volume::Ext(image) => Extraction::excluding(image, bytes_of(&args.path), &args.exclude),
            Volume::Fat(image) => Extraction::of_fat(image, bytes_of(&args.path), &args.exclude),
        };
        let extraction = extraction.map_err(|error| blame(excludable(error, args)))?;
        if args.strict && output != Output::Directory {
            notices(&extraction.tar_warnings().map_err(blame)?).unless_strict(true)?;
        }
        let written = match archive {
            Some(archive) => extraction.write_tar_to(archive, &options),
            None => extraction.write_directory(&args.output, &options),
        };
        written.map_err(blame)
    })?;
    show(args, output, &written, start)
}

/// Advises `--exclude` for a damaged or encrypted file below the path that is extracted.
fn excludable(mut error: Error, args: &ExtractArgs) -> Error {
    if let Error::Inside { name, cause } = &mut error
        && name != bytes_of(&args.path)
        && let Error::Image { cause, remedies } = &mut **cause
        && let Some(read::Error::Damaged(_) | read::Error::Unsupported(Unsupported::Encrypted(_))) =
            cause.downcast_ref()
    {
        remedies.push(Remedy::Exclude);
    }
    error
}

/// Puts the name of the image before an error that is not about the output.
fn blame(location: &ImageLocation, error: Error) -> Failure {
    match error {
        Error::Write { .. } | Error::NotEmpty { .. } | Error::Changed { .. } => error.into(),
        error => error.inside(bytes_of(&location.image)).into(),
    }
}

fn notices(warnings: &[Warning]) -> Notices {
    warnings.iter().collect()
}

fn show(args: &ExtractArgs, output: Output, written: &ExtractReport, start: Instant) -> Result {
    let ExtractReport { entries, data_bytes, warnings } = written;
    let notices = notices(warnings).unless_strict(args.strict)?;
    if !args.quiet {
        notices.print();
        let is_root = process::user_and_group().0 == 0 && !cfg!(windows);
        if output == Output::Directory && !warnings.is_empty() && !is_root {
            warn("a tar archive keeps owners, devices and xattrs without root; use -o FILE.tar");
        }
    }
    if args.json {
        let json =
            object! { "entries": *entries, "data_bytes": *data_bytes, "warnings": notices.json() };
        report::print(format_args!("{json:#}"))?;
    } else if !args.quiet && output != Output::Stdout {
        let (path, size) = (Escaped::path(&args.output), HumanSize(*data_bytes));
        let (noun, took) = (if *entries == 1 { "entry" } else { "entries" }, start.elapsed());
        writeln!(
            std::io::stderr(),
            "{path}: {entries} {noun}, {size} of data, in {:.2} s",
            took.as_secs_f64()
        )
        .ok();
    }
    Ok(())
}
