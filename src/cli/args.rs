//! The command line.

use super::content::ContentArgs;
use super::filesystem::{
    BackingArg, FilesystemArgs, output_path, parse_offset, parse_partition, parse_threads,
};
use super::read;
use super::wrapping::{self, FormatName, VerityArgs, parse_partition_type};
use crate::{Compression, Location, PartitionType, Pattern, WriteMethod};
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
    "A file that holds a filesystem or a disk, which may be compressed or a virtual disk";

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
    ///
    /// The tree is made in this order: each SOURCE, with --owner, --exclude and --drop-xattr;
    /// --add; the entries of a --profile file; --device-table; --file-contexts; --manifest. Rule
    /// files are parsed before any source is read. Without a source, the image is empty. A
    /// lost+found is made unless the tree has one.
    ///
    /// A source file that changes between the walk and the write is an error.
    #[command(after_help = EXAMPLES, args_override_self = true)]
    Build(BuildArgs),
    /// Show the image that build would write, writing nothing
    ///
    /// It takes the sources and options of build, except those that only concern writing: --bmap,
    /// --force, --no-sync, --write-method and --quiet.
    #[command(after_help = EXAMPLES, args_override_self = true)]
    Plan(PlanArgs),
    /// Add, change and remove files in an image or a disk, and leave the rest where it is
    ///
    /// What is not touched stays, byte for byte: every inode in use with its times and blocks, the
    /// superblock, and all that is around the filesystem, such as partition tables, gaps, whatever
    /// follows the filesystem, a VHD's footer and an Android sparse image's "don't care" ranges. Only
    /// what is dead is erased: free blocks, deleted names and the journal's log.
    ///
    /// What is touched ends up as root would leave it with cp, mkdir and rm on a mount, apart from
    /// times, and from a new file's owner, mode and ACL. What that makes stale is made anew, or named
    /// in a warning with the remedy. Every option of the filesystem can be given, such as -L or -O.
    ///
    /// A FAT volume is edited by the same rules, but keeps its size, and takes only -L and -U. A
    /// manifest changes several partitions at once with [[partition]] tables, each of whose `name` is
    /// what --partition takes.
    ///
    /// A change that does not fit is refused, with the size that it needs. --size and --free resize a
    /// bare filesystem with its file, and the last partition of a disk with its table. Space after
    /// that partition is used before the file grows, and --size min gives it up. Any other filesystem
    /// is resized within its partition. What followed a filesystem is dropped, with a warning, only
    /// if a resize needs its place.
    ///
    /// Without -o, a new file takes the image's place once it is whole. It keeps the mode, and the
    /// owner and extended attributes as far as the host allows. Other hard links keep the old
    /// image. A bind-mounted file cannot be replaced, so the finished image is copied into it. On
    /// XFS, btrfs and APFS the new file is a clone in which only the changed blocks are written.
    /// Elsewhere every block in use is copied.
    ///
    /// A dm-verity tree stays if the blocks that it covers do. Otherwise it is made anew with its old
    /// parameters and offset, and the new root hash is printed. --dm-verity also makes a stale tree
    /// anew. If the tree has its own partition, the filesystem's partition cannot grow. A tree in
    /// another file must be named with --dm-verity-file. FEC data on the same disk is made anew too,
    /// unless the size changes. That, a tree with no superblock and an AVB footer get a warning.
    ///
    /// Two edits of one file take turns, so that both take effect.
    ///
    /// A block device, a damaged image, a change in an encrypted directory and a mounted image are
    /// refused. Only Linux can tell that an image is mounted, and nothing can tell that a virtual
    /// machine is using it.
    #[command(after_help = EDIT_EXAMPLES, args_override_self = true)]
    Edit(EditArgs),
    /// Show an image's superblock, where its space went and a map of it, or a disk's table
    ///
    /// Of a disk it shows each partition's offset, type, PARTUUID, filesystem and hash tree. The only
    /// ext partition is shown in full too, and --partition or --offset shows one filesystem alone. A
    /// root hash is shown only if every block matches it. Of FAT it shows the figures, with no map.
    ///
    /// Each character or pixel of the map stands for many blocks. It shows what most of them are
    /// used for, and shows as free only if all of them are free. The picture leaves out the
    /// boundaries of block groups where they would be too close to tell apart.
    ///
    /// On a damaged image it shows what it can, names the damage and exits with 1. The blocks of a
    /// damaged inode may show as free. If a group descriptor is damaged, there is no map or
    /// picture, the JSON lacks space_bytes, backup_groups and groups_per_flex, and the free counts
    /// come from the superblock. Beside an only ext partition, damage elsewhere is just a warning.
    Inspect(read::InspectArgs),
    /// List a directory of an image
    ///
    /// Names are sorted by their bytes. Control characters and bytes that are not UTF-8 are shown
    /// as escapes. Symlinks never lead out of the image, and one at the end of PATH is followed
    /// only with a trailing slash.
    ///
    /// In FAT, PATH matches whatever its case, and may have short names. Times are taken for UTC, and
    /// short names for code page 437. Root owns everything, directories have mode 755, and files 644,
    /// or 444 if they are read-only. The JSON also has short_name and fat_attributes.
    Ls(read::LsArgs),
    /// Copy a file of an image to standard output
    Cat(read::CatArgs),
    /// Copy the files of an image into a directory or a tar archive
    ///
    /// The journal is replayed in memory. Every directory, inode and attribute is read before
    /// anything is written, so damage or an encrypted file is an error that leaves no output. An
    /// empty /lost+found is left out. Holes and preallocated space become holes. From FAT, files get
    /// the modes that ls shows, and in a directory they belong to the user who extracts them.
    ///
    /// No name or symlink in the image can lead to a write outside the directory, nor can a symlink
    /// that was there before --force. As root, the files may be set-id programs, or devices that
    /// anyone can open, so extract an untrusted image below a directory that only root can enter.
    Extract(read::ExtractArgs),
    /// Check an image, and with sources that it holds exactly those
    ///
    /// It checks every checksum, fs-verity trees included; the superblock's geometry and features;
    /// that each inode's flags and size suit its type; the backups of the superblock and the
    /// descriptors; that no block has two owners, and that bitmaps and counts agree with the files;
    /// that the directories form one tree, with the right link counts, file types and htrees; the
    /// reference counts of extended attributes; and what quota charges each owner. It stops at 100
    /// findings, and checks totals only once every inode is readable.
    ///
    /// It does not compare what the kernel lets go stale: the free counts in the superblock and in
    /// backups, vfsv0 quota files, and backups of the old descriptor table after growth has turned
    /// on meta_bg. Quota may leave out inline symlinks, as in e2fsck. It prints a note and goes on
    /// if the backups are out of date or all zeros, as after `e2image -ra` or genext2fs, if free
    /// blocks are missing from the end, or if the superblock records errors. Of encrypted files it
    /// checks only the structure and the policy.
    ///
    /// It fails what `e2fsck -fn` fails. Unlike e2fsck, it also fails an image with a broken
    /// backup, an aborted journal, a journal or orphans to recover (see --replay), or a file that
    /// Linux would refuse or misread, such as a verity file that does not match its tree. It
    /// refuses an external journal, and any feature that e2fsck does not know. Like e2fsck, it
    /// reports that mke2fs 1.47.0 with `-O quota -d` charges nothing for the files that it copies
    /// in; `e2fsck -fy` mends that.
    ///
    /// Of FAT, it fails what `fsck.fat -n` fails. It also fails a boot sector that Linux would
    /// refuse, a name that no path can hold or that a directory has twice, and a directory with room
    /// for more than 65536 entries. With sources, only names, types, bytes and mtimes are compared.
    ///
    /// Of a disk, it checks both copies of a GPT, that partitions lie in the disk and do not overlap,
    /// every ext and FAT partition, and every dm-verity hash tree that has a superblock. It prints a
    /// note for other content. Sources are compared with the only ext partition. With --partition or
    /// --offset, only that filesystem is checked. A disk may have up to 256 partitions.
    ///
    /// Given sources or rules, it makes the tree as build would, so pass the same Content options
    /// and SOURCE_DATE_EPOCH. Unless the image is damaged, it then compares every name, type, byte,
    /// mode, owner, mtime, extended attribute, flag, project and hard link. It does not compare
    /// filesystem options, a generated /lost+found, the nanoseconds that 128-byte inodes lose, or
    /// whether zeros are stored as holes. The holes of a source file over 1 GiB are not read if its
    /// block count confirms them.
    Verify(read::VerifyArgs),
    /// Say why two images are not the same bytes
    ///
    /// The exit status is 0 only for the same bytes. In a partition or with --offset, what follows
    /// the filesystem is not compared. Differences are grouped by cause, and the first eight of
    /// each are shown, or all for options.
    ///
    /// Two disks are compared whole: their tables, the files of ext and FAT partitions, the bytes of
    /// other or damaged partitions, and the bytes outside the partitions. Partitions are paired by
    /// number, except that the only ext partitions make a pair. Beside a bare filesystem, a disk
    /// stands for its only ext partition.
    ///
    /// The causes are: options (features, geometry, the label and other settings); added and
    /// removed (paths that only B has, or only A); content (type, bytes, link target or device
    /// number); attributes (mode, owner, flags, project, extended attributes or hard links); times
    /// (of the superblock, and of paths that differ in nothing else); identity (a UUID, hash seed
    /// or root hash); placement (paths that differ only in inode number or blocks); and other (the
    /// filesystem's state, or the first differing byte when nothing else explains it).
    Diff(read::DiffArgs),
    /// Make a test image of a given shape, with the right answers beside it
    Fixture(super::fixture::FixtureArgs),
    /// Test another program that reads ext4, on every fixture
    ///
    /// The exit status is 1 for any failure that is not known. Each image that fails is kept, and
    /// the report gives the command that makes it again. A reader has crashed if a signal ends it,
    /// or if it reports a panic of Rust or Go, a fatal error of Go's runtime, or a sanitizer's
    /// finding.
    ///
    /// What the output cannot carry is not held against the reader. A tar archive has no sockets.
    /// For a directory, an attribute is excused if `ext4img extract` cannot set it there either, as
    /// with owners and devices without root. The attributes of the root and of lost+found are not
    /// compared, and an empty lost+found may be left out.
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
