//! What `-o` names, and so how it is written.

use super::args::{BuildArgs, FormatName, ImageArgs};
use super::failure::{Failure, Result};
use super::filesystem::random_uuid;
use super::guards::{self, Override};
use super::warnings::Notice;
use super::{report, seldom_meant};
use crate::host::{FileKind, process};
use crate::{Error, Format, Layout, Options, Size, WriteOptions};
use std::fs::File;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Destination {
    /// A file that is replaced.
    File,
    /// A part of a file, by `--offset`.
    Partition,
    Device,
    /// A FIFO or a character device.
    Stream,
    Stdout,
}

impl Destination {
    pub fn of(path: &Path, offset: Option<u64>) -> Self {
        match FileKind::of_path(path) {
            _ if is_stdout(path) => Self::Stdout,
            Some(FileKind::BlockDevice) => Self::Device,
            Some(FileKind::Fifo | FileKind::CharDevice) => Self::Stream,
            _ if offset.is_some() => Self::Partition,
            _ => Self::File,
        }
    }

    pub fn check(self, args: &BuildArgs) -> Result {
        let to_stdout = |path: &Option<PathBuf>| path.as_deref().is_some_and(is_stdout);
        share_stdout(&[
            ("--json", args.image.json),
            ("-o -", self == Self::Stdout),
            ("--bmap -", to_stdout(&args.bmap)),
            ("--external-journal -", to_stdout(&args.image.external_journal)),
        ])?;
        if args.bmap.is_some() && args.format != FormatName::Raw {
            return Err(Failure::usage("--bmap describes a raw image; leave out --format"));
        }
        match self {
            Self::Stdout | Self::Stream if args.image.offset.is_some() => {
                return Err(Failure::usage("--offset needs a file or a block device"));
            }
            Self::Stdout => drop(standard_output()?),
            Self::File if !args.force => guards::keep_other_files(&args.output, Override::Force)?,
            Self::Partition if !args.force => guards::keep_archive(&args.output, Override::Force)?,
            _ => {}
        }
        let mut companions =
            args.bmap.iter().chain(&args.image.external_journal).filter(|_| !args.force);
        companions.try_for_each(|path| guards::keep_other_files(path, Override::Force))
    }

    /// What is seldom meant about this output.
    pub fn notice(self, path: &Path, offset: Option<u64>, force: bool) -> Option<Notice> {
        match self {
            Self::File => seldom_meant::misleading_name(path),
            Self::Partition if !force => {
                let holds = guards::other_filesystem(path, offset?)?;
                Some(seldom_meant::other_filesystem(path, offset?, holds, "--force"))
            }
            Self::Partition | Self::Device | Self::Stream | Self::Stdout => None,
        }
    }

    /// Unless told otherwise, an image fills its device or partition. Two devices must not share a
    /// UUID, so there it is random.
    pub fn adjust(self, path: &Path, args: &ImageArgs, options: &mut Options) {
        if matches!(self, Self::Device | Self::Partition)
            && options.size == Size::Auto
            && !args.filesystem.gives("size")
            && let Some(room) = crate::output::target_room(path, args.offset.unwrap_or(0))
        {
            options.size = Size::Exact(room);
        }
        if self == Self::Device {
            options.uuid.get_or_insert_with(random_uuid);
        }
    }

    pub fn write(self, layout: &Layout<'_>, args: &BuildArgs, mut options: WriteOptions) -> Result {
        options.offset = args.image.offset.unwrap_or(0);
        options.overwrite = args.force || self != Self::Device;
        options.format = match args.format {
            FormatName::Raw => Format::Raw,
            FormatName::AndroidSparse => Format::AndroidSparse,
        };
        let stream = match self {
            Self::File => return Ok(layout.write_file(&args.output, &options)?),
            Self::Partition | Self::Device => {
                if args.image.offset.is_some() && !args.force {
                    let end = options.offset.saturating_add(layout.summary().size_bytes);
                    guards::keep_partitions(&args.output, options.offset..end)?;
                    guards::keep_other_filesystem(&args.output, options.offset)?;
                }
                return Ok(layout.write_in_place(&args.output, &options)?);
            }
            Self::Stream => {
                let opened = File::options().write(true).open(&args.output);
                opened.map_err(|cause| Error::write(&args.output, cause))?
            }
            Self::Stdout => standard_output()?,
        };
        Ok(layout.write_stream(stream, &options)?)
    }
}

/// Whether the name of an output means standard output. A file of that name is `./-`.
pub fn is_stdout(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// Refuses a command line on which more than one of these flags, each with whether it is given,
/// would write to standard output.
pub fn share_stdout(flags: &[(&str, bool)]) -> Result {
    let given: Vec<_> = flags.iter().filter(|(_, given)| *given).map(|(flag, _)| *flag).collect();
    let remedy = match given[..] {
        [] | [_] => return Ok(()),
        ["--json", "-o -", ..] => "get the JSON from `plan`",
        _ => "name a file for one of them",
    };
    Err(Failure::usage(format!("{} would share standard output; {remedy}", given.join(" and "))))
}

/// Refuses `-` in the place of a directory to be filled.
pub fn refuse_stdout(directory: &Path) -> Result {
    if is_stdout(directory) {
        return Err(Failure::usage("several files cannot go to standard output; name a directory"));
    }
    Ok(())
}

/// Writes the block map or the external journal, if it is to go to standard output. That comes
/// before the image, so that a failure here leaves the old image as it was.
pub fn write_companion_to_stdout(layout: &Layout<'_>, args: &BuildArgs) -> Result {
    if args.bmap.as_deref().is_some_and(is_stdout) {
        report::print(layout.block_map()?.trim_end())?;
    }
    if args.image.external_journal.as_deref().is_some_and(is_stdout)
        && let Some(journal) = layout.external_journal()
    {
        journal.write_stream(standard_output()?, &WriteOptions::default())?;
    }
    Ok(())
}

/// Standard output without its own buffer, which would search an image for ends of lines.
pub fn standard_output() -> Result<File> {
    if io::stdout().is_terminal() {
        return Err(Failure::usage("standard output is a terminal; send it to a pipe or a file"));
    }
    Ok(process::stdout_file().map_err(|cause| Error::write("standard output", cause))?)
}
