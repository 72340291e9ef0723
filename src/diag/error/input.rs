//! What can be wrong with an archive, a container image or a disk image, and the limits on them.

use super::remedy::{OptionName, Remedy};
use super::wording::{Explain, Vocabulary, explained};
use crate::util::{Escaped, HumanSize};
use std::io;

/// The most that the extended headers or the sparse map of one member may take, and the largest
/// JSON document of a container image.
pub(crate) const MAX_HEADER_BYTES: u64 = 16 << 20;
/// The most entries in one archive or image, implied directories included.
pub(crate) const MAX_ENTRIES: u64 = 20_000_000;
/// How many more directories a source may imply than it has members.
pub(crate) const MAX_IMPLIED_DIRECTORIES: u64 = 1_000_000;
/// A name implies the directories on its path that are not members themselves. This limits the sum,
/// over all names, of the length times the number of directories implied, because planning hashes
/// the whole path of every entry.
pub(crate) const MAX_IMPLIED_PATH_BYTES: u64 = 8 << 30;
/// The memory that every member is allowed for its names, attributes and ACLs.
pub(crate) const ORDINARY_MEMBER_BYTES: u64 = 512;
/// The memory that all the members of a source together may take beyond that allowance.
pub(crate) const MAX_EXCESS_BYTES: u64 = 256 << 20;
/// More extended attributes than an inode and the largest block can hold.
pub(crate) const MAX_XATTRS: usize = 8192;
/// No ext4 block is larger than this, and a symlink's target must fit in one.
pub(crate) const MAX_SYMLINK_BYTES: u64 = 64 << 10;
/// The limit on the zeros that follow an archive, and on other bytes that follow it inside a
/// compressed stream.
pub(crate) const MAX_PADDING: u64 = 256 << 20;
/// The largest window that decompression may ask for.
pub(crate) const MAX_WINDOW: u32 = 1 << 30;

/// Why an archive or a container image cannot be used.
#[derive(Debug)]
#[non_exhaustive]
pub enum ArchiveProblem {
    /// Its format is not recognised.
    Unknown,
    /// It is in this format, which is recognised but not supported.
    Unsupported(&'static str),
    /// It has no bytes.
    Empty,
    /// It is another kind of container image than its prefix says. This is the right prefix.
    OtherKind(&'static str),
    /// It ends too soon.
    Cut,
    /// This part of it is damaged.
    Damaged(&'static str),
    /// It could not be read or decompressed.
    Unreadable(io::Error),
    /// Decompressing it would take too much memory.
    Window,
    /// This part of it is longer than the limit in bytes.
    TooLong(&'static str, u64),
    /// It has too many entries.
    TooMany,
    /// Its names lead through too many directories that are not members themselves.
    TooManyImplied,
    /// Very long names imply very many directories.
    ImpliedPathsTooLong,
    /// Its names, attributes and sparse maps are out of proportion to its members.
    TooMuchMetadata,
    /// A member has too many extended attributes.
    TooManyXattrs,
    /// Its entries would not fit in the memory that the process is limited to, in bytes.
    MemoryLimit(u64),
    /// A container image has more of these parts than the limit.
    TooManyParts(&'static str, usize),
    /// An OCI layout, or the tag that was named in it, has only other things, described here.
    NoImage(String),
    /// A part of a container image is not there.
    Missing,
    /// A part of a container image is not what its digest says.
    #[non_exhaustive]
    Digest {
        /// What the image says.
        expected: String,
        /// What the bytes give.
        found: String,
    },
    /// A tag or a platform picks no image, or several.
    #[non_exhaustive]
    Choice {
        /// What was asked for, or what must be chosen.
        request: String,
        /// What there is to choose from.
        available: Vec<String>,
    },
}

/// The request of an [`ArchiveProblem::Choice`] among images that differ in their platform.
const CHOOSE_A_PLATFORM: &str = "choose a platform";

impl ArchiveProblem {
    /// There are images for these platforms, and none was asked for.
    pub(crate) fn no_platform_chosen(available: Vec<String>) -> Self {
        Self::Choice { request: CHOOSE_A_PLATFORM.into(), available }
    }

    pub(crate) fn of_read(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::Cut,
            io::ErrorKind::OutOfMemory => Self::Window,
            // zstd reports its errors as text alone.
            _ if error.to_string().contains("too much memory") => Self::Window,
            _ => Self::Unreadable(error),
        }
    }
}

impl Explain for ArchiveProblem {
    fn problem_in(&self, _: &dyn Vocabulary) -> String {
        match self {
            Self::Unknown => {
                "it is not a directory, nor a tar or cpio archive or an ext image, plain or \
                 compressed by gzip, zstd, xz, bzip2, lz4, lzip, lzma, lzop or compress"
                    .into()
            }
            Self::Unsupported(format) => format!("{format} is not supported"),
            Self::Empty => "it is empty".into(),
            Self::OtherKind(_) => "it is another kind of container image".into(),
            Self::Cut => "the archive is cut short".into(),
            Self::Damaged(part) => format!("{part} is damaged"),
            Self::Unreadable(cause) => format!("cannot read it: {cause}"),
            Self::Window => {
                let max = HumanSize(MAX_WINDOW.into());
                format!("it needs a decompression window of more than {max}")
            }
            Self::TooLong(part, max) => {
                format!("{part} is longer than the limit of {}", HumanSize(*max))
            }
            Self::TooMany => format!("it has more than {MAX_ENTRIES} entries"),
            Self::TooManyImplied => format!(
                "its names imply more than the limit of {MAX_IMPLIED_DIRECTORIES} directories \
                 beyond one for each member"
            ),
            Self::ImpliedPathsTooLong => format!(
                "the paths of the directories that its names imply pass the limit of {}",
                HumanSize(MAX_IMPLIED_PATH_BYTES)
            ),
            Self::TooMuchMetadata => format!(
                "its names, attributes and sparse maps take more than the limit of {} beyond \
                 {ORDINARY_MEMBER_BYTES} bytes for each member",
                HumanSize(MAX_EXCESS_BYTES)
            ),
            Self::TooManyXattrs => {
                format!("it has more than the limit of {MAX_XATTRS} extended attributes")
            }
            Self::MemoryLimit(max) => format!(
                "it has too many entries for the limit of {} on this process's memory",
                HumanSize(*max)
            ),
            Self::TooManyParts(parts, max) => {
                format!("it has more than the limit of {max} {parts}")
            }
            Self::NoImage(found) => format!(
                "it holds no container image that can be read, only {}",
                Escaped(found.as_bytes())
            ),
            Self::Missing => "it is missing from the image".into(),
            Self::Digest { expected, found } => {
                format!("its digest is {found}, and the image says {expected}")
            }
            Self::Choice { request, available } => {
                let available = Escaped(available.join(", ").as_bytes()).to_string();
                match request.as_str() {
                    CHOOSE_A_PLATFORM => format!("it has {available}"),
                    request => format!("{}; it has {available}", Escaped(request.as_bytes())),
                }
            }
        }
    }

    fn ways_out(&self) -> Vec<Remedy> {
        let advice = match self {
            Self::Choice { request, .. } if request == CHOOSE_A_PLATFORM => {
                return vec![Remedy::ChoosePlatform];
            }
            Self::Unknown | Self::Choice { .. } => return Vec::new(),
            Self::OtherKind(prefix) => {
                return vec![Remedy::Other(format!("put `{prefix}:` before it").into())];
            }
            Self::Unsupported(_) => "convert it to tar",
            Self::Empty => "check what should have written it",
            Self::Cut => "fetch or make it again",
            Self::Damaged(_) => "fetch or make the archive again",
            Self::Unreadable(_) => "if it is damaged, fetch or make it again",
            Self::Window => "decompress it first",
            Self::TooLong(..) => "make the archive again without it",
            Self::TooMany | Self::TooMuchMetadata => "split it into several sources",
            Self::TooManyImplied => "make the archive again with its directories as members",
            Self::ImpliedPathsTooLong => "flatten the tree",
            Self::TooManyXattrs => "make the archive again without them",
            Self::MemoryLimit(_) => "raise that limit",
            Self::TooManyParts(..) => "copy the one image out of it, or flatten that",
            Self::NoImage(_) => "name or pull an image",
            Self::Missing | Self::Digest { .. } => "pull or save the image again",
        };
        vec![Remedy::other(advice)]
    }
}

explained!(ArchiveProblem);

impl std::error::Error for ArchiveProblem {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        if let Self::Unreadable(cause) = self { Some(cause) } else { None }
    }
}

/// Why a filesystem or a partition cannot be reached in a disk image.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DiskProblem {
    /// It is a virtual disk, which must be converted. This is `qemu-img`'s name for its format.
    VirtualDisk(&'static str),
    /// This part of it is damaged.
    Damaged(&'static str),
    /// It is an Android sparse image that ends too soon.
    Cut,
    /// A partition was asked for, and it has no partition table.
    NoTable,
    /// What was asked for picks no partition that will do, or several.
    #[non_exhaustive]
    Choice {
        /// What is wrong with the choice.
        reason: String,
        /// Each partition, in words.
        partitions: Vec<String>,
        /// How to choose again, if there is anything to choose.
        remedy: Option<Remedy>,
    },
    /// A partition cannot change its size, for this reason.
    FixedSize(&'static str),
    /// An edit does not fit, and what follows the filesystem keeps it from growing enough.
    #[non_exhaustive]
    NoRoom {
        /// The size that the edit needs, in bytes.
        needed: u64,
        /// The size of the filesystem as it was asked for.
        size: u64,
        /// The most that it can have.
        room: u64,
        /// Whether the filesystem has a partition, which could be made larger.
        in_partition: bool,
    },
    /// The size that an edit asks for is more than the filesystem can have.
    #[non_exhaustive]
    PastRoom {
        /// Why it cannot have more.
        reason: &'static str,
        /// The most that it can have, in bytes.
        room: u64,
    },
    /// It is one piece of an Android sparse image that was split.
    Piece,
    /// It holds another filesystem or a volume, in words such as `an XFS filesystem`.
    Holds(&'static str),
    /// The first superblock of its filesystem is gone, though a backup is left.
    #[non_exhaustive]
    OnlyBackup {
        /// The block that holds the backup.
        block: u64,
        /// The size of a block, in bytes.
        block_size: u32,
        /// Where the filesystem starts in its disk.
        offset: u64,
        /// Whether the file has the disk byte for byte, as e2fsck needs it.
        is_raw: bool,
    },
    /// It is a qcow2 file that ends before a cluster that it uses.
    CutQcow2,
    /// It is an encrypted qcow2 file.
    Encrypted,
    /// It is a qcow2 file whose data is in another file.
    DataFile,
    /// It is a qcow2 file in which QEMU has found damage.
    MarkedCorrupt,
    /// It is a virtual disk that has this, which is not known here.
    UnknownFeature(&'static str),
    /// It is a qcow2 file whose backing file has this name, and may not be read.
    Backing(Vec<u8>),
    /// It is a qcow2 file that has this, such as internal snapshots, which an edit cannot keep.
    Unkept(&'static str),
    /// The qcow2 file that is to be written cannot hold this.
    NoRoomInQcow2(&'static str),
    /// It is a VHDX file that ends before a part that it uses.
    CutVhdx,
    /// It is a VHDX file whose log has changes that were not carried out.
    PendingLog,
    /// It is a VHDX file that holds only the differences from another.
    Differencing,
    /// An edit needs this many bytes more than its FAT volume has free.
    FullVolume(u64),
}

impl Explain for DiskProblem {
    fn problem_in(&self, _: &dyn Vocabulary) -> String {
        match self {
            Self::VirtualDisk(format) => format!("it is a virtual disk in the {format} format"),
            Self::Damaged(part) => format!("{part} is damaged"),
            Self::Cut => "the Android sparse image is cut short".into(),
            Self::Piece => {
                "it is one piece of a split Android sparse image, and lacks blocks that are in use"
                    .into()
            }
            Self::Holds(other) => format!("not an ext2, ext3 or ext4 image: it holds {other}"),
            Self::OnlyBackup { block, .. } => {
                format!("its first superblock is gone, and block {block} has a backup")
            }
            Self::CutQcow2 => "the qcow2 file is cut short".into(),
            Self::FullVolume(missing) => format!(
                "the FAT volume is too small: the edit needs {missing} bytes ({}) more than are free",
                HumanSize(*missing),
            ),
            Self::CutVhdx => "the VHDX file is cut short".into(),
            Self::PendingLog => "it is a VHDX file with a log that is still to be replayed".into(),
            Self::Differencing => "it is a differencing VHDX file, which needs its parent".into(),
            Self::Encrypted => "it is an encrypted qcow2 file".into(),
            Self::DataFile => "it is a qcow2 file with an external data file".into(),
            Self::MarkedCorrupt => "QEMU has marked this qcow2 file as corrupt".into(),
            Self::UnknownFeature(what) => format!("it has {what} that is not known here"),
            Self::Backing(name) => {
                format!(
                    "it has the backing file `{}`, which is read only if you name it",
                    Escaped(name)
                )
            }
            Self::Unkept(what) => format!("it has {what}, which an edit cannot keep"),
            Self::NoRoomInQcow2(what) => format!("the qcow2 file has no room for {what}"),
            Self::NoTable => "it has no partition table, neither GPT nor MBR".into(),
            Self::Choice { reason, partitions, .. } => match &partitions[..] {
                [] => format!("{reason}, since its table is empty"),
                [only] => format!("{reason}: its only partition is {only}"),
                all => format!("{reason}: its partitions are {}", all.join(", ")),
            },
            Self::FixedSize(reason) => format!("the partition cannot be resized: {reason}"),
            Self::PastRoom { reason, room } => {
                format!("it cannot be resized to more than {}: {reason}", HumanSize(*room))
            }
            Self::NoRoom { needed, size, room, .. } => format!(
                "{} is too small: the image needs {needed} bytes ({}), and it cannot grow past {} \
                 because more follows it on the disk",
                HumanSize(*size),
                HumanSize(*needed),
                HumanSize(*room),
            ),
        }
    }

    fn ways_out(&self) -> Vec<Remedy> {
        match self {
            Self::VirtualDisk(format) => {
                let command = format!("`qemu-img convert -f {format} -O raw FILE disk.img`");
                vec![Remedy::Other(format!("convert it with {command}").into())]
            }
            Self::Piece => vec![Remedy::other("join all pieces with `simg2img PIECE... disk.img`")],
            Self::Encrypted => vec![Remedy::other(
                "decrypt it with `qemu-img convert --object secret,id=key,file=KEY --image-opts \
                 driver=qcow2,encrypt.key-secret=key,file.filename=FILE disk.img`",
            )],
            Self::DataFile | Self::UnknownFeature(_) => {
                vec![Remedy::other(
                    "if you trust it, convert it with `qemu-img convert FILE disk.img`",
                )]
            }
            Self::MarkedCorrupt => {
                vec![Remedy::other("repair it with `qemu-img check -r all FILE`")]
            }
            Self::FullVolume(_) => {
                let larger = "build a larger volume, with this one as the first source";
                ["remove something", larger].map(Remedy::other).into()
            }
            Self::PendingLog => {
                vec![Remedy::other("replay the log with `qemu-img check -r all FILE`")]
            }
            Self::Differencing => {
                vec![Remedy::other("make a whole disk of it with Hyper-V's `Convert-VHD`")]
            }
            Self::Backing(_) => vec![Remedy::NameBackingFile],
            Self::Unkept(_) => vec![Remedy::WriteOverlay, Remedy::DropExtras],
            Self::NoRoomInQcow2(_) => vec![Remedy::other("write another format, or another path")],
            Self::Damaged(_) | Self::Cut | Self::CutQcow2 | Self::CutVhdx => {
                vec![Remedy::other("fetch or make the image again")]
            }
            Self::NoTable | Self::FixedSize(_) | Self::Holds(_) => Vec::new(),
            Self::OnlyBackup { block, block_size, offset, is_raw } => {
                let repair = if *is_raw {
                    "repair a copy"
                } else {
                    "expand it to a raw image, and repair that"
                };
                let image =
                    if *offset == 0 { "IMAGE".into() } else { format!("'IMAGE?offset={offset}'") };
                let advice = format!("{repair} with `e2fsck -b {block} -B {block_size} {image}`");
                vec![Remedy::Other(advice.into())]
            }
            Self::NoRoom { in_partition, .. } => {
                let larger = in_partition.then_some("make the partition larger");
                ["remove something"].into_iter().chain(larger).map(Remedy::other).collect()
            }
            Self::PastRoom { room, .. } => vec![Remedy::SetTo(OptionName::Size, *room)],
            Self::Choice { remedy, .. } => remedy.iter().cloned().collect(),
        }
    }
}

explained!(DiskProblem);

impl std::error::Error for DiskProblem {}
