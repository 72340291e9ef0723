//! The command line.

use super::content::ContentArgs;
use super::filesystem::FilesystemArgs;
use super::read;
use super::values::{parse_offset, parse_partition, parse_threads};
use super::wrapping::{self, FormatName, VerityArgs, parse_partition_type};
use crate::{Location, PartitionType, Pattern, WriteMethod};
use clap::{Args, Parser, Subcommand, ValueEnum};
use std::num::NonZeroU16;
use std::path::PathBuf;

const EXAMPLES: &str = "\
Examples:
  ext4img build rootfs/ -o rootfs.ext4                  sized to fit, with modest room
  ext4img build rootfs/ -o rootfs.ext4 --size 2G -L root
  ext4img build app/ -o app.ext4 --profile readonly --owner 0:0 --exclude '*.pyc'
  ext4img build debian.tar.zst --add extras/ -o rootfs.ext4    owners kept, without root
  ext4img build oci:image:latest -o rootfs.ext4
  ext4img build rootfs/ -o disk.qcow2 --gpt root-x86-64 --dm-verity --format qcow2
  ext4img plan rootfs/ --free 200M --json               the size, writing nothing
  ext4img verify rootfs.ext4 rootfs/                    prove that it holds the source

The same tree and options give the same bytes. SOURCE_DATE_EPOCH clamps later times.
Exit status: 0 done, 1 failed or differences found, 2 wrong usage.";

const EDITED_IMAGE: &str =
    "A file that holds a filesystem or a disk, which may be compressed or Android sparse";

const EDIT_EXAMPLES: &str = "\
Examples:
  ext4img edit rootfs.ext4 --add app:/usr/bin/ --remove '/usr/share/doc/*'
  ext4img edit disk.img.xz --partition 2 --add overlay/ --free 500M -o disk.img
  ext4img edit rootfs.ext4 --size min

The order is: the image, each SOURCE, --add, --remove, the rule files. --owner and --exclude do not apply
to the image. Options that are not given stay as the image has them, whatever default is shown above.";

/// Builds reproducible ext2, ext3 and ext4 images without root, mounting or e2fsprogs.
#[derive(Parser)]
#[command(name = "ext4img", version, after_help = EXAMPLES, max_term_width = 110)]
pub(crate) struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Write an image
    #[command(after_help = EXAMPLES, args_override_self = true)]
    Build(BuildArgs),
    /// Show the image that build would write, writing nothing
    #[command(after_help = EXAMPLES, args_override_self = true)]
    Plan(PlanArgs),
    /// Add, change and remove files in an image or a disk, and leave the rest where it is
    #[command(after_help = EDIT_EXAMPLES, args_override_self = true)]
    Edit(EditArgs),
    /// Show an image's superblock, where its space went, and a map of it
    Inspect(read::InspectArgs),
    /// List a directory of an image
    Ls(read::LsArgs),
    /// Copy a file of an image to standard output
    Cat(read::CatArgs),
    /// Copy the files of an image into a directory or a tar archive
    Extract(read::ExtractArgs),
    /// Check an image, and with sources that it holds exactly those
    Verify(read::VerifyArgs),
    /// Say why two images are not the same bytes
    Diff(read::DiffArgs),
    /// Make a test image of a given shape, with the right answers beside it
    Fixture(super::fixture::FixtureArgs),
    /// Test another program that reads ext4, on every fixture
    Conform(super::conform::ConformArgs),
    /// Take mke2fs's command line, as when called by a link named mke2fs or mkfs.ext4
    #[command(disable_help_flag = true, after_help = super::mke2fs::USAGE)]
    Mke2fs {
        /// Options, the target and its size, as mke2fs(8) takes them; docs/mke2fs.md lists each difference
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<std::ffi::OsString>,
    },
    /// Print the completion script for a shell
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a directory
    Man { directory: PathBuf },
}

/// Puts the options of most builds at the top of the help, and the others under headings.
fn common_first(arg: clap::Arg) -> clap::Arg {
    const COMMON: [&str; 10] =
        ["output", "size", "free", "label", "profile", "add", "exclude", "owner", "json", "quiet"];
    match COMMON.iter().position(|name| arg.get_long() == Some(name)) {
        Some(position) => arg.help_heading(None).display_order(position),
        None if arg.get_help_heading().is_none() && !arg.is_positional() => {
            arg.help_heading("Output")
        }
        None => arg,
    }
}

#[derive(Args)]
#[command(mut_args(common_first))]
pub(crate) struct BuildArgs {
    /// A file, replaced only when the new one is whole; a block device; a pipe; or - for standard output
    #[arg(short, long, value_name = "IMAGE")]
    pub output: PathBuf,
    #[command(flatten)]
    pub image: ImageArgs,
    /// Also write a block map for bmaptool; - is standard output
    #[arg(long, value_name = "FILE", conflicts_with_all = ["offset", "partition"])]
    pub bmap: Option<PathBuf>,
    /// Overwrite a filesystem on a device, in a partition or at an offset, an archive, a partition table, or part of a partition
    #[arg(long)]
    pub force: bool,
    /// Do not wait for the image to reach the disk
    #[arg(long)]
    pub no_sync: bool,
    /// How bytes reach the file; the image is the same
    #[arg(long, value_enum, value_name = "METHOD", default_value = "auto", hide_short_help = true)]
    pub write_method: MethodName,
    /// Print nothing but errors
    #[arg(short, long)]
    pub quiet: bool,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum MethodName {
    Auto,
    Map,
    Write,
    Direct,
}

impl From<MethodName> for WriteMethod {
    fn from(name: MethodName) -> Self {
        match name {
            MethodName::Auto => Self::Auto,
            MethodName::Map => Self::Map,
            MethodName::Write => Self::Write,
            MethodName::Direct => Self::Direct,
        }
    }
}

#[derive(Args)]
#[command(mut_args(|arg| if arg.get_id() == "image" { arg.help(EDITED_IMAGE) } else { arg }))]
pub(crate) struct EditArgs {
    #[command(flatten)]
    pub location: read::ImageLocation,
    /// Write this file, and leave IMAGE as it is [default: replace IMAGE, once the new one is whole]
    #[arg(short, long, value_name = "OUTPUT")]
    pub output: Option<PathBuf>,
    /// The form of the output [default: that of IMAGE, uncompressed]
    #[arg(long, value_enum)]
    pub format: Option<FormatName>,
    /// Do not wait for the image to reach the disk
    #[arg(long)]
    pub no_sync: bool,
    /// Print nothing but errors
    #[arg(short, long)]
    pub quiet: bool,
    /// Print the filesystem's figures as JSON on standard output
    #[arg(long)]
    pub json: bool,
    /// Keep this many cores busy [default: all, up to 16]
    #[arg(long, value_name = "N", value_parser = parse_threads)]
    pub threads: Option<NonZeroU16>,
    /// Remove matching paths, which must exist; without a slash, matching names at any depth
    #[arg(long, value_name = "GLOB", value_parser = Pattern::path, help_heading = "Content")]
    pub remove: Vec<Pattern>,
    #[command(flatten)]
    pub content: ContentArgs,
    #[command(flatten)]
    pub verity: VerityArgs,
    #[command(flatten)]
    pub filesystem: FilesystemArgs,
}

#[derive(Args)]
#[command(mut_args(common_first))]
pub(crate) struct PlanArgs {
    /// What build would write to: a device gives its size, and a file is left out of the sources
    #[arg(short, long, value_name = "IMAGE")]
    pub output: Option<PathBuf>,
    #[command(flatten)]
    pub image: ImageArgs,
    /// Also draw the layout as an SVG picture; - is standard output
    #[arg(long, value_name = "FILE")]
    pub svg: Option<PathBuf>,
}

/// What `build` and `plan` share.
#[derive(Args)]
pub(crate) struct ImageArgs {
    #[command(flatten)]
    pub content: ContentArgs,

    /// Take the size, settings and UUID of this image, or of disk:FILE:PARTITION, and leave each of
    /// its paths where it is
    #[arg(long, value_name = "IMAGE", help_heading = "Filesystem")]
    pub base: Option<PathBuf>,
    /// A frozen set of features and defaults: ext4, ext3, ext2, modern, bootloader, readonly, or a
    /// file [default: ext4]
    #[arg(long, value_name = "NAME|FILE", help_heading = "Filesystem")]
    pub profile: Option<PathBuf>,
    #[command(flatten)]
    pub filesystem: FilesystemArgs,
    /// The form of the output
    #[arg(long, value_enum, default_value = "raw", help_heading = wrapping::HEADING)]
    pub format: FormatName,
    /// Put it in a GPT disk, whose size --size then is. TYPE is linux, a discoverable name such as
    /// root-x86-64, or a GUID
    #[arg(long, value_name = "TYPE", value_parser = parse_partition_type)]
    #[arg(help_heading = wrapping::HEADING)]
    pub gpt: Option<PartitionType>,
    #[command(flatten)]
    pub verity: VerityArgs,

    /// Write in place from this byte of the output on, as into a partition of a disk image
    #[arg(long, value_name = "SIZE", value_parser = parse_offset, requires = "output")]
    pub offset: Option<u64>,
    /// Write in place into this partition of the output, which is a GPT or MBR disk
    #[arg(long, value_name = "N|NAME", value_parser = parse_partition)]
    #[arg(requires = "output", conflicts_with = "offset")]
    pub partition: Option<Location>,
    /// Print the image's figures as JSON on standard output
    #[arg(long)]
    pub json: bool,
    /// Keep this many cores busy [default: all, up to 16]
    #[arg(long, value_name = "N", value_parser = parse_threads)]
    pub threads: Option<NonZeroU16>,

    /// Keep the journal in this second image
    #[arg(long, value_name = "IMAGE", help_heading = "Journal", hide_short_help = true)]
    pub external_journal: Option<PathBuf>,
}
