//! The commands, and what the help says of each. Their flags stand beside the code that runs them.

use super::job::{BuildArgs, EditArgs, PlanArgs};
use super::read;
use clap::{Parser, Subcommand};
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
