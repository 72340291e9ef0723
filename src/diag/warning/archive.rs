//! Warnings about the form of an archive or a container image.

use crate::util::text::Escaped;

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
