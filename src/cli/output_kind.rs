//! What `-o` names, and so how it is written.

use super::args::{BuildArgs, ImageArgs, MethodName};
use super::environment::random_uuid;
use super::failure::{Failure, Result};
use super::guards::{self, Override};
use super::seldom_meant;
use super::stdout::{is_stdout, share_stdout, standard_output};
use super::warnings::Notice;
use super::wrapping::FormatName;
use crate::host::FileKind;
use crate::{Destination, Error, Layout, Options, Size, WriteOptions, WriteReport};
use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OutputKind {
    /// A file that is replaced.
    File,
    /// The part of a file that starts at `--offset`, which is written in place.
    Partition,
    /// A block device, which is written in place.
    Device,
    /// A FIFO or a character device.
    Stream,
    Stdout,
}

impl OutputKind {
    pub(crate) fn of(path: &Path, offset: Option<u64>) -> Self {
        match FileKind::of_path(path) {
            _ if is_stdout(path) => Self::Stdout,
            Some(FileKind::BlockDevice) => Self::Device,
            Some(FileKind::Fifo | FileKind::CharDevice) => Self::Stream,
            _ if offset.is_some() => Self::Partition,
            _ => Self::File,
        }
    }

    pub(crate) fn is_regular_file(self) -> bool {
        match self {
            Self::File | Self::Partition => true,
            Self::Device | Self::Stream | Self::Stdout => false,
        }
    }

    /// Refuses flags that do not suit this kind of output, and an output that would destroy other data.
    pub(crate) fn check(self, args: &BuildArgs) -> Result {
        let to_stdout = |path: &Option<PathBuf>| path.as_deref().is_some_and(is_stdout);
        share_stdout(&[
            ("--json", args.image.json),
            ("-o -", self == Self::Stdout),
            ("--bmap -", to_stdout(&args.bmap)),
            ("--dm-verity-file -", to_stdout(&args.image.verity.dm_verity_file)),
            ("--external-journal -", to_stdout(&args.image.external_journal)),
        ])?;
        if args.bmap.is_some() && args.image.format != FormatName::Raw {
            return Err(Failure::usage("--bmap describes a raw image; leave out --format"));
        }
        self.check_method(args)?;
        match self {
            Self::Stdout | Self::Stream if args.image.offset.is_some() => {
                return Err(Failure::usage("--offset needs a file or a block device"));
            }
            Self::Stdout => drop(standard_output()?),
            Self::File if !args.force => guards::keep_other_files(&args.output, Override::Force)?,
            Self::Partition if !args.force => {
                guards::keep_archive(&args.output, Override::Force)?;
                guards::keep_virtual_disk(&args.output)?;
            }
            Self::File | Self::Partition | Self::Device | Self::Stream => {}
        }
        let mut companions = companions(args).filter(|_| !args.force);
        companions.try_for_each(|path| guards::keep_other_files(path, Override::Force))
    }

    fn check_method(self, args: &BuildArgs) -> Result {
        let is_in_order = matches!(self, Self::Stdout | Self::Stream)
            || args.image.format == FormatName::AndroidSparse;
        let obstacle = match args.write_method {
            MethodName::Map | MethodName::Direct if is_in_order => {
                "a pipe or an Android sparse image is written in order"
            }
            MethodName::Map if self != Self::File => "what is written in place is never mapped",
            _ => return Ok(()),
        };
        Err(Failure::usage(format!("{obstacle}; leave out --write-method")))
    }

    /// The warning that this output earns, if it looks like a mistake.
    pub(crate) fn notice(self, path: &Path, args: &ImageArgs, force: bool) -> Option<Notice> {
        let offset = args.offset;
        match self {
            Self::File => seldom_meant::misleading_name(path, args.format.into()),
            Self::Partition if !force => {
                let holds = guards::other_filesystem(path, offset?)?;
                Some(seldom_meant::other_filesystem(path, offset?, holds, "--force"))
            }
            Self::Partition | Self::Device | Self::Stream | Self::Stdout => None,
        }
    }

    /// Unless told otherwise, an image fills its device or partition; the result says whether it
    /// does. Two devices must not share a UUID, so there it is random.
    pub(crate) fn adjust(self, path: &Path, args: &ImageArgs, options: &mut Options) -> bool {
        if self == Self::Device && !options.uuid_covers_content {
            options.uuid.get_or_insert_with(random_uuid);
        }
        let fills = matches!(self, Self::Device | Self::Partition)
            && options.size == Size::Auto
            && !args.filesystem.gives("size");
        let room = fills.then(|| crate::output::target_room(path, args.offset.unwrap_or(0)));
        room.flatten().map(|room| options.size = Size::Exact(room)).is_some()
    }

    pub(crate) fn write(
        self,
        layout: &Layout<'_>,
        args: &BuildArgs,
        mut options: WriteOptions,
    ) -> Result<WriteReport> {
        options.offset = args.image.offset.unwrap_or(0);
        options.overwrite = match self {
            Self::Device => args.force,
            // The command has guards of its own for files, which let it replace an earlier image.
            Self::File | Self::Partition | Self::Stream | Self::Stdout => true,
        };
        let mut stream;
        let destination = match self {
            Self::File => Destination::File(&args.output),
            Self::Partition | Self::Device => {
                if args.image.offset.is_some() && !args.force {
                    let end = options.offset.saturating_add(layout.artifact(&options)?.size_bytes);
                    guards::keep_partitions(&args.output, options.offset..end)?;
                    guards::keep_other_filesystem(&args.output, options.offset)?;
                }
                Destination::InPlace(&args.output)
            }
            Self::Stream => {
                let opened = File::options().write(true).open(&args.output);
                stream = opened.map_err(|cause| Error::write(&args.output, cause))?;
                Destination::Stream(&mut stream)
            }
            Self::Stdout => {
                stream = standard_output()?;
                Destination::Stream(&mut stream)
            }
        };
        let mut beside: Option<Box<dyn Write>> = match companions(args).any(|it| is_stdout(it)) {
            // A block map is text, so it may go to a terminal.
            true if args.bmap.as_deref().is_some_and(is_stdout) => {
                Some(Box::new(std::io::stdout()))
            }
            true => Some(Box::new(standard_output()?)),
            false => None,
        };
        Ok(layout.write_beside(destination, &options, beside.as_deref_mut().map(|it| it as _))?)
    }
}

/// The files that are written with the image.
fn companions(args: &BuildArgs) -> impl Iterator<Item = &PathBuf> {
    args.bmap.iter().chain(&args.image.external_journal).chain(&args.image.verity.dm_verity_file)
}
