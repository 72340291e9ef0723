//! The flags of `build`, `plan` and `edit`.

use crate::cli::content::ContentArgs;
use crate::cli::filesystem::{
    BackingArg, FilesystemArgs, output_path, parse_offset, parse_partition, parse_threads,
};
use crate::cli::read;
use crate::cli::wrapping::{self, FormatName, VerityArgs, parse_partition_type};
use crate::{Compression, Location, PartitionType, Pattern, WriteMethod};
use clap::{Args, ValueEnum};
use std::num::NonZeroU16;
use std::path::PathBuf;

const EDITED_IMAGE: &str =
    "A file that holds a filesystem or a disk, which may be compressed or a virtual disk";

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
    ///
    /// A file is sparse, gets the mode that the umask gives, and is written through a symlink. It
    /// has no name until it is whole. On macOS and Windows, without /proc, and on a filesystem
    /// without O_TMPFILE such as NFS, it is built as `.ext4img-*`. That file is removed on SIGTERM,
    /// SIGINT, SIGHUP and Ctrl-C, or after any other kill by the next build of the same output.
    /// Windows cannot replace a file that another program has open, except on NTFS where that
    /// program allows it.
    ///
    /// A bind-mounted file cannot be replaced. The image is built beside it, or else in TMPDIR or
    /// /var/tmp, and then copied in. If that copy is interrupted, the old image is gone.
    ///
    /// An output that is one of the inputs is refused. An output inside a source is left out of the
    /// image, and its directory's time is put back, so that the next build sees the same tree.
    ///
    /// A block device, on Linux only, is written in place, and is refused if it is mounted or in
    /// use. Unless --size and -U say otherwise, the image fills it and has a random UUID. Writing
    /// in place first discards the image's range. If that does not leave zeros, it zeroes what must
    /// read as zeros and wipes the signatures of other filesystems. The superblock goes last, so an
    /// interrupted build leaves nothing that would be mounted.
    ///
    /// A pipe gets the same bytes as a file, in order, with no temporary image. Only one output of
    /// a command can be standard output.
    #[arg(short, long, value_name = "IMAGE", value_parser = output_path())]
    pub output: PathBuf,
    #[command(flatten)]
    pub image: ImageArgs,
    /// Also write a block map for bmaptool; - is standard output
    ///
    /// The map has checksums. It comes from the layout and includes the zeros that matter, in
    /// files, the journal and inode tables, so an image that is flashed over old data is sound.
    #[arg(long, value_name = "FILE", conflicts_with_all = ["offset", "partition"])]
    #[arg(value_parser = output_path())]
    pub bmap: Option<PathBuf>,
    /// Overwrite a filesystem on a device, in a partition or at an offset, an archive, a partition table, or part of a partition
    ///
    /// It is needed to replace an archive, or a partitioned disk image that ext4img did not make or
    /// whose partitions have changed since; to write to a device that holds a filesystem or a
    /// partition table; and to write to a partition that holds another kind of thing than is
    /// written there. See also --offset.
    #[arg(long)]
    pub force: bool,
    /// Do not wait for the image to reach the disk
    #[arg(long)]
    pub no_sync: bool,
    /// How bytes reach the file; the image is the same
    ///
    /// On ext4 and XFS, auto means direct, or map with --no-sync. Anywhere else it means write. A
    /// direct write does not leave the image in the page cache for its next reader.
    ///
    /// If a source directory and the output are on one XFS or btrfs, auto has them share the blocks
    /// of files of 1 MiB or more. The other methods copy every byte.
    ///
    /// map and direct are refused for a pipe, and map for a write in place.
    /// Where the host's filesystem does not allow them, write is used.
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
    /// Write this file or pipe, or - for standard output, and leave IMAGE as it is [default: replace IMAGE, once the new one is whole]
    #[arg(short, long, value_name = "OUTPUT", value_parser = output_path())]
    pub output: Option<PathBuf>,
    /// The form of the output [default: that of IMAGE, uncompressed]
    ///
    /// A qcow2 keeps its version, cluster size and backing file. If it has compressed clusters, those
    /// that change are compressed too, and the others are copied as they are.
    ///
    /// Any virtual disk stays one unless this is given. A compressed image
    /// needs -o or --compress. `ext4img build --help` describes each form.
    #[arg(long, value_enum)]
    pub format: Option<FormatName>,
    /// Compress the output with gzip, xz or zstd, as `ext4img build --help` describes
    #[arg(long, value_name = "CODEC[:LEVEL]", value_parser = wrapping::parse_compression)]
    pub compress: Option<Compression>,
    /// Write only the changed clusters, as a qcow2 with IMAGE as its backing file
    ///
    /// IMAGE must be raw or qcow2, and must not change afterwards. Its format is recorded, and its
    /// name relative to the output, or to the current directory for a pipe. To read the result, give
    /// --backing IMAGE.
    #[arg(long, requires = "output")]
    pub overlay: bool,
    /// Also write a block map of the whole output for bmaptool; - is standard output
    ///
    /// It leaves out the filesystem's free blocks, unless a hash tree covers them. All else on the
    /// disk is mapped, zeros too, apart from the "don't care" ranges of an Android sparse IMAGE. The
    /// output must be raw.
    #[arg(long, value_name = "FILE", value_parser = output_path())]
    pub bmap: Option<PathBuf>,
    /// Let -o, --bmap or --dm-verity-file replace an archive, or another partitioned disk image
    ///
    /// It is not needed for an earlier output: a disk that --gpt made, or one that has the identifier
    /// of IMAGE's partition table and partitions at the same offsets.
    ///
    /// It also lets a qcow2 lose its internal snapshots and bitmaps, which an edit cannot keep.
    #[arg(long)]
    pub force: bool,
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
    #[arg(short, long, value_name = "IMAGE", value_parser = output_path())]
    pub output: Option<PathBuf>,
    #[command(flatten)]
    pub image: ImageArgs,
    /// Also draw the layout as an SVG picture; - is standard output
    #[arg(long, value_name = "FILE")]
    #[arg(value_parser = output_path())]
    pub svg: Option<PathBuf>,
}

/// What `build` and `plan` share.
#[derive(Args)]
pub(crate) struct ImageArgs {
    #[command(flatten)]
    pub content: ContentArgs,
    #[command(flatten)]
    pub chain: BackingArg,

    /// Take the size, settings and UUID of this image, or of disk:FILE:PARTITION, and leave each of
    /// its paths where it is
    ///
    /// The delta between the two images is then small. No file of the base enters the new image
    /// unless the sources have it, and the same tree gives the bytes of a base that ext4img built.
    /// A base from mke2fs or a kernel keeps its data blocks, and its metadata is rewritten once.
    ///
    /// The size, geometry, features, label, UUID, hash seed and other settings stay unless an
    /// option says otherwise. A --profile replaces all but the size, label and UUID. Quota limits,
    /// the boot sector, the mount count and the superblock's times always stay.
    ///
    /// A path keeps its inode number, its generation, and its blocks as far as they reach. New data
    /// goes into free space, by first fit. A file keeps its holes and unwritten extents while its
    /// length is the same and they still lie over zeros. Only those blocks of a directory change
    /// that gain or lose a name. A directory is repacked when half its blocks change and it would
    /// fit in half as many.
    ///
    /// At another size, groups are added or removed at the end, as resize2fs does. If the geometry
    /// cannot be kept, or the tree fits only without it, the image is laid out anew, with a
    /// warning.
    #[arg(long, value_name = "IMAGE", help_heading = "Filesystem")]
    pub base: Option<PathBuf>,
    /// A frozen set of features and defaults: ext4, ext3, ext2, modern, bootloader, readonly, or a
    /// file [default: ext4]
    ///
    /// Each built-in profile has blocks of 4 KiB and inodes of 256 bytes at every size. ext4 leaves
    /// out metadata_csum_seed and orphan_file, which older GRUB and e2fsck refuse. modern has the
    /// features that mke2fs 1.47 turns on. ext3 and ext2 use block maps, with and without a
    /// journal. bootloader has no 64bit and no metadata checksums, for old GRUB and U-Boot.
    /// readonly has no journal, reserved blocks or backup superblocks, and has the size min. A file
    /// has the format of a --manifest.
    #[arg(long, value_name = "NAME|FILE", help_heading = "Filesystem")]
    pub profile: Option<PathBuf>,
    #[command(flatten)]
    pub filesystem: FilesystemArgs,
    /// The form of the output
    ///
    /// Each form can go to a pipe, and only raw to a device or a partition.
    ///
    /// android-sparse is for fastboot, and simg2img expands it. Like --bmap, it includes the zeros
    /// that matter.
    ///
    /// qcow2 is version 3, with clusters of 64 KiB. No cluster is stored that is unused or must
    /// only read as zeros.
    ///
    /// vhd is the fixed kind, rounded up to whole MiB as Azure requires, and 2040 GiB at most. With
    /// --gpt, a --size must be whole MiB. QEMU needs format=vpc to recognise it.
    ///
    /// vhdx is the dynamic kind, for Hyper-V's generation 2, and 64 TiB at most. Its blocks have 1 MiB
    /// up to 1 TiB.
    #[arg(long, value_enum, default_value = "raw", help_heading = wrapping::HEADING)]
    pub format: FormatName,
    #[command(flatten)]
    pub compression: wrapping::CompressArgs,
    /// Put it in a GPT disk, whose size --size then is. TYPE is linux, a discoverable name such as
    /// root-x86-64, or a GUID
    ///
    /// The disk has sectors of 512 bytes, a protective MBR, both copies of the table, and
    /// partitions aligned to 1 MiB. The partition is named after the filesystem's label, or else
    /// its type, and its root=PARTUUID= value is printed.
    ///
    /// The names are those of the Discoverable Partitions Specification: root-ARCH and usr-ARCH
    /// with x86-64, arm64, riscv64 and the others, and home, srv, var, tmp, user-home and xbootldr.
    /// esp and basic-data make FAT. For a disk of several partitions, see --manifest.
    ///
    /// With --dm-verity and a root or usr type, the hash tree gets a second partition. Both are
    /// marked read-only, and their UUIDs are the halves of the root hash, so systemd finds them
    /// from roothash= alone. The table comes first, so writing that disk to a pipe reads the
    /// source twice.
    #[arg(long, value_name = "TYPE", value_parser = parse_partition_type)]
    #[arg(help_heading = wrapping::HEADING)]
    pub gpt: Vec<PartitionType>,
    #[command(flatten)]
    pub verity: VerityArgs,

    /// Write in place from this byte of the output on, as into a partition of a disk image
    ///
    /// No byte outside the image changes. If a GPT or MBR partition starts there, it gives the size
    /// and the limit. Elsewhere, running into a partition or the table needs --force, as does a
    /// file that is no raw disk, such as qcow2. A filesystem there that is not ext2, ext3 or ext4
    /// needs --force at a terminal, and gets a warning in a script.
    #[arg(long, value_name = "SIZE", value_parser = parse_offset, requires = "output")]
    pub offset: Option<u64>,
    /// Write in place into this partition of the output, which is a GPT or MBR disk
    ///
    /// The partition gives the size and the limit, and is never assumed. N is the number that Linux
    /// gives it, and NAME is its name in a GPT, or else the label of its ext filesystem. To choose
    /// the partition of a source, write disk:FILE:PARTITION.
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
    ///
    /// Mount with `-o journal_path=DEVICE`, or run e2fsck once so that it records the device's
    /// number. To make the two images in separate runs, see --journal-device.
    #[arg(long, value_name = "IMAGE", help_heading = "Journal", hide_short_help = true)]
    #[arg(value_parser = output_path())]
    pub external_journal: Option<PathBuf>,
}
