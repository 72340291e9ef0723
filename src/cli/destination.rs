//! What `-o` names, and so how it is written.

use super::args::{BuildArgs, FormatName, ImageArgs};
use super::failure::{Failure, Result};
use super::filesystem::random_uuid;
use super::guards::{self, Override};
use crate::{Error, Format, Layout, Options, Size, WriteOptions};
use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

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
        match path.metadata().map(|metadata| metadata.file_type()) {
            _ if path == Path::new("-") => Self::Stdout,
            Ok(kind) if kind.is_block_device() => Self::Device,
            Ok(kind) if kind.is_fifo() || kind.is_char_device() => Self::Stream,
            _ if offset.is_some() => Self::Partition,
            _ => Self::File,
        }
    }

    pub fn check(self, args: &BuildArgs) -> Result {
        match self {
            Self::Stdout if args.image.json => {
                let clash = "--json and -o - would share standard output; get the JSON from `plan`";
                return Err(Failure::usage(clash));
            }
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
        options.bmap.clone_from(&args.bmap);
        options.offset = args.image.offset.unwrap_or(0);
        options.overwrite = args.force || self != Self::Device;
        if args.format == FormatName::AndroidSparse {
            options.format = Format::AndroidSparse;
        }
        let stream = match self {
            Self::File => return Ok(layout.write_file(&args.output, &options)?),
            Self::Partition | Self::Device => {
                if args.image.offset.is_some() && !args.force {
                    let end = options.offset.saturating_add(layout.summary().size_bytes);
                    guards::keep_partitions(&args.output, options.offset..end)?;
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

/// Standard output without its own buffer, which would search an image for ends of lines.
pub fn standard_output() -> Result<File> {
    if io::stdout().is_terminal() {
        return Err(Failure::usage("standard output is a terminal; send it to a pipe or a file"));
    }
    let copy = io::stdout().as_fd().try_clone_to_owned();
    Ok(copy.map_err(|cause| Error::write("standard output", cause))?.into())
}
