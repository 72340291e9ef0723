//! The concerns that a warning can have, with their messages and the names that programs match on.

use crate::util::{Escaped, HumanSize};
use std::path::PathBuf;

/// What was left out of a source, or is probably a mistake in it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
#[non_exhaustive]
pub enum SourceConcern {
    /// Ordinary users may not enter the root directory.
    #[error("only root can use this filesystem, since others may not enter its root directory")]
    PrivateRoot,
    /// The extended attribute with this name belongs to another filesystem or system, and was left
    /// out. All of Apple's share the name `com.apple.*`.
    #[error("xattr {} has no meaning in ext4, and is left out", Escaped(.0))]
    ForeignXattr(Vec<u8>),
    /// The extended attribute with this name stood on a kind of file that cannot have it, as `user.*`
    /// does on a symlink, and was left out.
    #[error("xattr {} has no meaning on this type of file, and is left out", Escaped(.0))]
    MisplacedXattr(Vec<u8>),
    /// So many different extended attributes were left out that the rest are not named.
    #[error("further xattrs that have no meaning in ext4 are left out")]
    FurtherXattrs,
    /// A user namespace hides the real owner or group, and the id shown in its place was stored.
    #[error("its owner or group is not mapped in this user namespace, and is stored as nobody's")]
    UnmappedOwner,
    /// A later directory source gave another owner or group to a directory that was already there.
    #[error("this source gives another owner to a directory that is already there")]
    ChangedOwner,
    /// A file that had capabilities was given new content, which removes them as it does on Linux.
    #[error("new content removes this file's capabilities; a manifest can set them again")]
    RemovedCapabilities,
    /// A container image was read as plain files. This is the source that would open it.
    #[error("it is a container image; for the files inside it, give {}", Escaped::path(.0))]
    UnopenedImage(PathBuf),
    /// A file of an image has unwritten space past its end, or beside holes. It was not kept.
    #[error("space that was set aside for this file, and never written, is not kept")]
    LostPreallocation,
    /// A file of an image has an extended attribute that Linux does not list, which was left out.
    #[error("an xattr that Linux does not list is left out")]
    UnlistedXattr,
    /// A verity file of an image has a salt, a signature, or another hash or block size than a new
    /// image gives it.
    #[error("its verity tree is made anew, with no salt or signature, so its digest may change")]
    ChangedVerity,
    /// Other bytes follow the compressed stream or the archive that holds an image.
    #[error("bytes that follow the compressed image, such as a signature, are left out")]
    Trailer,
    /// A file that was given new content has hard links, which change with it, as they do with
    /// `cp`. This is one of them.
    #[error(
        "{} is a hard link to this file, and gets the new content too; to part them, bring the \
         file in a source",
        Escaped(.0)
    )]
    SharedContent(Vec<u8>),
    /// An entry of a FAT volume had extended attributes, which were left out.
    #[error("xattrs have no meaning in FAT, and are left out")]
    XattrsInFat,
    /// An entry of a FAT volume had inode flags, which were left out.
    #[error("inode flags have no meaning in FAT, and are left out")]
    FlagsInFat,
    /// An entry of a FAT volume had a time before 1980, other than 0, 1 or `SOURCE_DATE_EPOCH`.
    #[error("FAT holds no time before 1980, so it is dated 1 January 1980")]
    TimeBeforeFat,
    /// An archive that was read as plain files has a name that starts with `.wh.`.
    #[error(
        "it is kept as a file, though in a container layer it would remove one; to apply the \
         archive as a layer, put `layer:` before it"
    )]
    Whiteout,
}

impl SourceConcern {
    pub(super) fn kind(&self) -> &'static str {
        match self {
            Self::PrivateRoot => "private_root",
            Self::ForeignXattr(_) => "foreign_xattr",
            Self::MisplacedXattr(_) => "misplaced_xattr",
            Self::FurtherXattrs => "further_xattrs",
            Self::UnmappedOwner => "unmapped_owner",
            Self::ChangedOwner => "changed_owner",
            Self::RemovedCapabilities => "removed_capabilities",
            Self::UnopenedImage(_) => "unopened_image",
            Self::LostPreallocation => "lost_preallocation",
            Self::UnlistedXattr => "unlisted_xattr",
            Self::ChangedVerity => "changed_verity",
            Self::Trailer => "image_trailer",
            Self::SharedContent(_) => "shared_content",
            Self::XattrsInFat => "xattrs_in_fat",
            Self::FlagsInFat => "flags_in_fat",
            Self::TimeBeforeFat => "time_before_fat",
            Self::Whiteout => "whiteout",
        }
    }
}

/// What is unusual about an archive or a container image that could be read.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
#[non_exhaustive]
pub enum ArchiveConcern {
    /// Bytes that are no archive follow the end marker.
    #[error(
        "the bytes after the end of the archive are left out; if they should hold more files, \
         it is damaged, so fetch or make it again"
    )]
    TrailingBytes,
    /// A tar archive ends between members.
    #[error(
        "the archive has no end marker, so it may be cut short; if files are missing, \
         fetch or make it again"
    )]
    MissingEndMarker,
    /// A member has `SCHILY.fflags`.
    #[error("its inode flags are left out; set those that you need with `flags` in a manifest")]
    InodeFlags,
    /// A member has the ACL of Solaris's `A` header.
    #[error("its Solaris ACL is left out; set one with `acl` in a manifest if you need it")]
    SolarisAcl,
    /// Members of type `E` hold the attribute files of Solaris.
    #[error("Solaris attribute files are left out; set what you need with `xattrs` in a manifest")]
    SolarisAttribute,
    /// A tar member has a type that no known format defines.
    #[error(
        "it has the unknown type `{}` and is read as a regular file; exclude it if it is none",
        Escaped(&[*flag])
    )]
    #[non_exhaustive]
    UnknownMemberType {
        /// The header's `typeflag`.
        flag: u8,
    },
    /// PAX records have keywords that are not known.
    #[error(
        "PAX records with unknown keywords, such as `{}`, are left out; \
         set what they stand for in a manifest if you need it",
        Escaped(keyword)
    )]
    #[non_exhaustive]
    UnknownPaxRecord {
        /// The first such keyword in the archive.
        keyword: Vec<u8>,
    },
    /// A member's PAX record `mtime` holds something other than a time.
    #[error(
        "its PAX time is malformed, and is read as far as it makes sense; \
         set `mtime` in a manifest if it matters"
    )]
    MalformedTime,
    /// A member's owner or group is -1, which no file can have.
    #[error(
        "its owner or group is 4294967295, which stands for none, so root is used; \
         set `uid` and `gid` in a manifest if that is wrong"
    )]
    NoOwner,
    /// A layer has a member inside a directory whose name makes it a whiteout.
    #[error("it lies inside a whiteout and is left out; no name in a layer may start with `.wh.`")]
    InsideWhiteout,
    /// An image lists among its layers a blob that holds no files.
    #[error(
        "a layer of the unknown type `{}` is left out; add its content as a source if you need it",
        Escaped(media_type.as_bytes())
    )]
    #[non_exhaustive]
    UnknownLayer {
        /// Its descriptor's `mediaType`.
        media_type: String,
    },
}

impl ArchiveConcern {
    pub(super) fn kind(&self) -> &'static str {
        match self {
            Self::TrailingBytes => "trailing_bytes",
            Self::MissingEndMarker => "missing_end_marker",
            Self::InodeFlags => "inode_flags",
            Self::SolarisAcl => "solaris_acl",
            Self::SolarisAttribute => "solaris_attribute",
            Self::UnknownMemberType { .. } => "unknown_member_type",
            Self::UnknownPaxRecord { .. } => "unknown_pax_record",
            Self::MalformedTime => "malformed_time",
            Self::NoOwner => "no_owner",
            Self::InsideWhiteout => "inside_whiteout",
            Self::UnknownLayer { .. } => "unknown_layer",
        }
    }
}

/// Something in a rule that is allowed, but is probably a mistake.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
#[non_exhaustive]
pub enum RuleConcern {
    /// A rule with a type and no content replaced a file that had content.
    #[error("this empties the file; leave out `type` to keep its content, or add content = \"\"")]
    EmptiedFile,
    /// A rule with a type and no content put an empty file in place of a symlink.
    #[error(
        "this replaces a symlink with an empty file; name the symlink's target and leave out \
         `type`, or add content = \"\""
    )]
    EmptiedSymlink,
    /// A rule with a type and no mode replaced a file that others could not read.
    #[error(
        "this replaces a private file with one that everyone can read; leave out `type` to keep \
         its owner and mode, or give a `mode`"
    )]
    ExposedFile,
    /// A rule with a type created an entry whose name contains glob characters.
    #[error(
        "with a `type` the path is no glob, so this makes an entry of that very name; leave out \
         `type` to change what matches, or add literal = true"
    )]
    WildcardInNewName,
    /// A rule made something other than a directory at a path that ends in a slash.
    #[error(
        "the path ends in a slash, but this makes no directory; add the entry's own name after \
         the slash, or remove it"
    )]
    SlashAfterFile,
    /// A line of a device table has `*` or `?` in a name that the tree lacks.
    #[error(
        "a device table has no globs, so the name is taken as written; give a range, or use a \
         manifest"
    )]
    WildcardInDeviceTable,
    /// A line of a device table has a count of 1, which other tools read in two ways.
    #[error(
        "with a count of 1, the name was made as written, with no number: like Buildroot's ttyS, \
         not Yocto's ttyS0; write the whole name, and `-` for the count"
    )]
    CountOfOne,
    /// An expression of a `file_contexts` starts with something other than a slash.
    #[error("this line can never match; start its path with `/`, and put no quotes around it")]
    UnrootedExpression,
}

impl RuleConcern {
    pub(super) fn kind(&self) -> &'static str {
        match self {
            Self::EmptiedFile => "emptied_file",
            Self::EmptiedSymlink => "emptied_symlink",
            Self::ExposedFile => "exposed_file",
            Self::WildcardInNewName => "wildcard_in_new_name",
            Self::SlashAfterFile => "slash_after_file",
            Self::WildcardInDeviceTable => "wildcard_in_device_table",
            Self::CountOfOne => "count_of_one",
            Self::UnrootedExpression => "unrooted_expression",
        }
    }
}

/// Something in the options that is allowed, but is probably a mistake.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
#[non_exhaustive]
pub enum OptionConcern {
    /// Room to grow was asked for together with `sparse_super2`.
    #[error("the kernel cannot grow a mounted filesystem that has sparse_super2")]
    NoOnlineGrowth,
    /// Room to grow was asked for together with the feature `read-only`.
    #[error(
        "the kernel cannot grow a mounted filesystem that has the feature read-only; \
         grow it while it is unmounted, or leave the feature off"
    )]
    ReadOnlyGrowth,
    /// A check interval was given as this number, with no unit.
    #[error("a check interval of {0} means seconds here, and days to tune2fs; write {0}s or {0}d")]
    BareCheckInterval(u32),
    /// The filesystem has blocks of this size, and its dm-verity hash tree has larger ones.
    #[error(
        "the kernel will not mount blocks of {0} bytes through dm-verity, whose blocks have 4096"
    )]
    SmallerThanVerity(u32),
}

impl OptionConcern {
    pub(super) fn kind(&self) -> &'static str {
        match self {
            Self::NoOnlineGrowth | Self::ReadOnlyGrowth => "no_online_growth",
            Self::BareCheckInterval(_) => "bare_check_interval",
            Self::SmallerThanVerity(_) => "smaller_than_verity",
        }
    }
}

/// What a tar archive cannot hold, or the host did not allow. Each `reason` is for people.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
#[non_exhaustive]
pub enum ExtractConcern {
    /// An entry was not extracted. It is never a regular file or a directory.
    #[error("the {file_type} is left out: {reason}")]
    #[non_exhaustive]
    LeftOut {
        /// What it is, such as `socket` or `character device`.
        file_type: &'static str,
        /// Why.
        reason: String,
    },
    /// An entry was extracted without one of its attributes.
    #[error("its {attribute} is not kept: {reason}")]
    #[non_exhaustive]
    NotKept {
        /// Which one, such as `owner or group`, `ACL`, `xattr trusted.*` or `flag immutable`.
        attribute: String,
        /// Why.
        reason: String,
    },
    /// A further name of a file was made as a copy.
    #[error("the hard link is a copy: {reason}")]
    #[non_exhaustive]
    CopiedLink {
        /// Why.
        reason: String,
    },
}

impl ExtractConcern {
    pub(super) fn kind(&self) -> &'static str {
        match self {
            Self::LeftOut { .. } => "entry_left_out",
            Self::NotKept { .. } => "attribute_not_kept",
            Self::CopiedLink { .. } => "copied_link",
        }
    }
}

/// What a job can do as it was asked, though that is probably a mistake.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
#[non_exhaustive]
pub enum JobConcern {
    /// This pattern to exclude starts with the path of a source. The second is probably meant.
    #[error("a pattern to exclude takes paths inside the image; for `{}`, give `{}`", Escaped::path(.0), Escaped::path(.1))]
    HostPattern(PathBuf, PathBuf),
    /// Free space was asked for. So many bytes are free, and too few inodes to make use of them.
    #[error("{} is free, but only {} inode{}", HumanSize(*.0), .1, if *.1 == 1 { "" } else { "s" })]
    FewInodes(u64, u32),
    /// The output with this path is in the first format, and its name ends like the second.
    #[error("{} is {}, not {}", Escaped::path(.0), .1, .2)]
    MisleadingName(PathBuf, String, &'static str),
    /// The write destroys this.
    #[error("{}", match .0 {
        Hazard::Filesystem(at, holds) => format!("the image overwrites {holds} at byte {at}"),
        hazard => format!("{hazard}, and it is written all the same"),
    })]
    Overwrites(Hazard),
}

impl JobConcern {
    pub(super) fn kind(&self) -> &'static str {
        match self {
            Self::HostPattern(..) => "host_pattern",
            Self::FewInodes(..) => "few_inodes",
            Self::MisleadingName(..) => "misleading_name",
            Self::Overwrites(Hazard::Filesystem(..)) => "other_filesystem",
            Self::Overwrites(_) => "overwritten",
        }
    }
}

/// What a write would destroy. It is an error or a warning, as the target's
/// [`Overwrite`](crate::Overwrite) policy says.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
#[non_exhaustive]
pub enum Hazard {
    /// The file is an archive, which is more likely meant as a source.
    #[error("it holds an archive")]
    Archive,
    /// The file that would be replaced is a partitioned disk, and no earlier output.
    #[error("it holds a partition table")]
    PartitionTable,
    /// The file is a virtual disk, so its offsets are not those of the disk in it.
    #[error("it holds a virtual disk")]
    VirtualDisk,
    /// The same is true of an Android sparse image.
    #[error("it holds an Android sparse image")]
    AndroidSparse,
    /// The partition with this number holds this, which is not ext2, ext3 or ext4.
    #[error("partition {0} holds {1}")]
    Partition(u32, &'static str),
    /// At this offset, the file holds this, which is not ext2, ext3 or ext4.
    #[error("it holds {1} at byte {0}")]
    Filesystem(u64, &'static str),
    /// No partition starts at this offset, and the image would overlap one. That happens when an
    /// offset is given in sectors.
    #[error("no partition starts at byte {0}, and the image would run into a partition")]
    AcrossPartition(u64),
    /// No partition starts at this offset, and the image would overlap the table itself.
    #[error("no partition starts at byte {0}, and the image would run into the partition table")]
    AcrossTable(u64),
}
