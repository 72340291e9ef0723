//! The `extract` command.

use super::files::{Files, PlatformArg};
use super::{ImageLocation, ReplayArg};
use crate::cli::failure::{self, Failure, Result};
use crate::cli::filesystem::parse_threads;
use crate::cli::output::{is_stdout, standard_output};
use crate::cli::warnings::{Notices, warn};
use crate::cli::{describe, environment, report};
use crate::ext::read::expand::Tail;
use crate::ext::read::{self, Unsupported};
use crate::host::{FileKind, bytes_of, process};
use crate::job::Sink;
use crate::target::{Payload, refuse_inputs};
use crate::util::{Escaped, HumanSize, object};
use crate::volume::Volume;
use crate::{
    Baseline, Codec, Compression, ContainerOutput, Destination, Error, ExtractOptions,
    ExtractReport, Extraction, Overwrite, Pattern, Remedy, Source, Target, Tree, Warning,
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
    /// A directory; a tar archive, if the name ends in .tar; - for a tar archive on standard output; or
    /// a container image, as oci:DIR[:TAG], oci-archive:FILE[:TAG] or docker-archive:FILE[:NAME]
    ///
    /// A container image has one layer, unless --since is given. Its TAG is latest by default, and
    /// its FILE may be `-`. A layout keeps its other tags, even after a failure or a kill. The image
    /// is dated SOURCE_DATE_EPOCH, or else like the newest file of the new layer. Its configuration
    /// is that of IMAGE or of --since, if either is a container image. Otherwise it has no entry
    /// point, and is for --platform, or else for Linux on the processor of its programs.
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
    #[arg(short, long, value_name = "DIRECTORY|FILE.tar|-|oci:DIR")]
    #[arg(value_parser = crate::cli::filesystem::output_or_container())]
    output: PathBuf,
    /// Write only what differs from OLD, which is any SOURCE of build, as a container layer
    ///
    /// A difference is one of content, type, mode, owner, extended attributes, hard links or mtime.
    /// Bytes that changed under the same mtime count, and an atime does not. Nor does an mtime that
    /// a build has clamped to the SOURCE_DATE_EPOCH that is set now. PATH is taken in both.
    ///
    /// A tar archive is then just the layer. A container image has the layers, configuration and
    /// history of OLD below it. If OLD is no container image, its files become the lower layer.
    ///
    /// A layer has a whiteout for each name that is gone, the directories that lead to its members,
    /// and every name of a file that it holds. Holes are written as zeros, unless a file has over
    /// 1 GiB of them. A name that starts with .wh. cannot be added or removed, and is an error. What
    /// --exclude matches is neither added nor removed.
    #[arg(long, value_name = "OLD")]
    since: Option<PathBuf>,
    #[command(flatten)]
    platform: PlatformArg,
    /// Compress a tar archive or a new layer with gzip, xz or zstd, as in zstd or xz:9
    ///
    /// A container image has gzip by default, and only a docker archive can have xz.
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
    /// It also lets an archive replace a partitioned disk image, and makes an OCI layout in a
    /// directory that holds other things.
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
    /// An archive in a file, a FIFO, a character device or standard output.
    Tar,
    Container,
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
            _ if is_stdout(path) => return Ok(Self::Tar),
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

/// An output that has passed its guards.
enum Open<'a> {
    Directory,
    Tar(crate::target::Output<'a>),
    Container((Sink<'a>, Compression)),
}

pub(crate) fn extract(args: &ExtractArgs) -> Result {
    let (start, location, counters) =
        (Instant::now(), &args.location.resolved()?, &environment::Counters::default());
    let container = ContainerOutput::parse(&args.output).filter(|_| !args.output.exists());
    let path = container.as_ref().map_or(&*args.output, ContainerOutput::path);
    let output = match container {
        Some(_) => Output::Container,
        None => Output::of(path, args.compress)?,
    };
    let old = args.since.as_ref().map(Source::parse);
    args.check(container.as_ref(), output, (&location.source(), old.as_ref()))?;
    let is_dated = old.is_some() || container.is_some();
    let options = &ExtractOptions {
        overwrite: args.force,
        progress: Some(counters.written.clone()),
        compress: args.compress,
        platform: args.platform.platform.clone(),
        source_date_epoch: is_dated.then(environment::source_date_epoch).transpose()?.flatten(),
        spool_folder: environment::spool_directory(),
        image_file: Some(location.image.clone()),
    };
    let mut stdout = is_stdout(path).then(standard_output).transpose()?;
    let stream = stdout.as_mut().map(|stdout| stdout as &mut dyn Write);
    let inputs = &[location.inputs(), old.iter().flat_map(Source::files).collect()].concat();
    let overwrite = if args.force { Overwrite::Anything } else { Overwrite::OwnKind };
    let open = match &container {
        Some(to) => Open::Container(options.open_container(to, stream, inputs)?),
        None if output == Output::Directory => {
            refuse_inputs(inputs, path).map(|()| Open::Directory)?
        }
        None => {
            let to = stream.map_or(Destination::Auto(path), Destination::Stream);
            Open::Tar(Target::new(to, overwrite).open(0, inputs, Payload::Archive)?)
        }
    };
    environment::start_threads(args.threads)?;
    let mut how = args.platform.options(location, counters);
    (how.exclude, how.outputs) = (args.exclude.clone(), vec![path.into()]);
    let (volume, tree) = match location.open_any(ReplayArg { replay: true }, Tail::Dropped, &how)? {
        Files::Stored(opened) => (Some(location.volume_of(opened)?), Tree::new()),
        Files::Tree(tree) => (None, tree),
    };
    let written = environment::watch(args.quiet, counters, || -> Result<_> {
        let (blame, inside) = (|error| blame(location, error), bytes_of(&args.path));
        let list = || match &volume {
            Some(Volume::Ext(image)) => Extraction::excluding(image, inside, &args.exclude),
            Some(Volume::Fat(image)) => Extraction::of_fat(image, inside, &args.exclude),
            None => Extraction::of_tree(&tree, inside, &[]),
        };
        let (old, extraction) =
            rayon::join(|| old.as_ref().map(|it| Baseline::open(it, &how)), list);
        let mut extraction = extraction.map_err(|error| blame(excludable(error, args)))?;
        let old = old.transpose()?;
        if let Some(old) = &old {
            extraction = extraction.since(old, options.source_date_epoch).map_err(blame)?;
        }
        let of_source = || tree.warnings().cloned();
        if args.strict {
            let is_archive = output != Output::Directory;
            let known = is_archive.then(|| extraction.tar_warnings()).transpose().map_err(blame)?;
            notices(&Vec::from_iter(of_source().chain(known.into_iter().flatten())))
                .unless_strict(true)?;
        }
        let written = match open {
            Open::Tar(archive) => extraction.write_tar_to(archive, options),
            Open::Container(sink) => extraction.write_container_to(sink, options),
            Open::Directory => extraction.write_directory(path, options),
        };
        let mut written = written.map_err(blame)?;
        written.warnings.extend(of_source());
        Ok(written)
    })?;
    show(args, (output, is_stdout(path)), &written, start)
}

impl ExtractArgs {
    /// Refuses flags that do not go together. `source` is what is extracted, and `old` is `--since`.
    fn check(
        &self,
        container: Option<&ContainerOutput>,
        output: Output,
        (source, old): (&Source, Option<&Source>),
    ) -> Result {
        old.into_iter().try_for_each(failure::for_source)?;
        if container.is_none() {
            self.platform.require_container(&Vec::from_iter(old.into_iter().chain([source])))?;
        }
        let path = container.map_or(&*self.output, ContainerOutput::path);
        let problem = if is_stdout(path) && matches!(container, Some(ContainerOutput::Oci(..))) {
            "an OCI layout is a directory; for standard output, give oci-archive:-"
        } else if path.as_os_str().is_empty() && container.is_some() {
            "give the place of the container image too, as in oci:DIR:TAG"
        } else if is_stdout(path) && self.json {
            "--json and -o - would share standard output; name a file"
        } else if old.is_some() && output == Output::Directory {
            "--since writes a layer, which a directory cannot hold; give -o FILE.tar, \
             -o oci:DIR:TAG or -o docker-archive:FILE"
        } else if source.is_stdin() && old.is_some_and(Source::is_stdin) {
            "standard input can be read only once; save it in a file"
        } else {
            return Ok(());
        };
        Err(Failure::usage(problem))
    }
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
        Error::Write { .. } | Error::NotEmpty { .. } | Error::Changed { .. } | Error::Option(_) => {
            error.into()
        }
        error => error.inside(bytes_of(&location.image)).into(),
    }
}

fn notices(warnings: &[Warning]) -> Notices {
    warnings.iter().collect()
}

fn show(
    args: &ExtractArgs,
    (output, is_piped): (Output, bool),
    written: &ExtractReport,
    start: Instant,
) -> Result {
    let ExtractReport { entries, data_bytes, warnings, removed, container } = written;
    let notices = notices(warnings).unless_strict(args.strict)?;
    if !args.quiet {
        notices.print();
        let is_root = process::user_and_group().0 == 0 && !cfg!(windows);
        if output == Output::Directory && !warnings.is_empty() && !is_root {
            warn("a tar archive keeps owners, devices and xattrs without root; use -o FILE.tar");
        }
    }
    if args.json {
        let json = object! {
            "entries": *entries,
            "data_bytes": *data_bytes,
            "removed": *removed,
            "container": container.as_ref().map(describe::container_json),
            "warnings": notices.json(),
        };
        report::print(format_args!("{json:#}"))?;
    } else if !args.quiet && !is_piped {
        let (path, size) = (Escaped::path(&args.output), HumanSize(*data_bytes));
        let (noun, took) = (if *entries == 1 { "entry" } else { "entries" }, start.elapsed());
        let removed = args.since.as_ref().map_or(String::new(), |_| format!(", {removed} removed"));
        let digest =
            container.as_ref().map_or(String::new(), |it| format!("\nDigest {}", it.digest));
        writeln!(
            std::io::stderr(),
            "{path}: {entries} {noun}{removed}, {size} of data, in {:.2} s{digest}",
            took.as_secs_f64()
        )
        .ok();
    }
    Ok(())
}
