//! Warnings about the files of a source, whatever its form.

use crate::util::text::Escaped;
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
        }
    }
}
