//! The concerns about what an edit or a build on a base does not keep, or makes stale.

/// Something of a [`Base`](crate::Base) that the new image does not keep.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
#[non_exhaustive]
pub enum BaseConcern {
    /// The options ask for other block groups than the base has.
    #[error("the image is laid out anew, because the options ask for another geometry")]
    OtherGeometry,
    /// The base has block groups that can be read, but not written.
    #[error("the image is laid out anew, because ext4img cannot write the geometry that it had")]
    UnusualGeometry,
    /// At this size, the base's groups have too few inodes for the tree.
    #[error("the image is laid out anew, because the geometry that it had has too few inodes")]
    TooFewInodes,
    /// At this size, the base's inode tables and journal leave too little room for the tree.
    #[error("the image is laid out anew, because the geometry that it had needs a larger size")]
    TooLittleRoom,
    /// The base has the features of these names, which cannot be kept true.
    #[error("the old image has feature {0}, which the new one does not get")]
    DroppedFeature(String),
    /// A kernel has recorded errors in the base.
    #[error(
        "a kernel found errors in the old image, and files that have lost their names are not \
         kept; run e2fsck on it first"
    )]
    HadErrors,
    /// Bytes other than zeros followed the filesystem, and its new size leaves no place for them.
    #[error("what followed the filesystem is erased, since the new size leaves no place for it")]
    DroppedTail,
    /// The partition with this number holds a signature of the old root hash.
    #[error("partition {0} holds a signature of the old root hash; sign the new one")]
    StaleSignature(u32),
    /// The old dm-verity tree had a hash function that is not SHA-1 or SHA-2.
    #[error(
        "the old hash tree had a hash function that ext4img lacks, and the new one has SHA-256; \
         replace the whole table line where the device is opened, not only the root hash"
    )]
    ChangedHashTree,
    /// A kernel has recorded errors in the edited image, and the record is kept.
    #[error("a kernel found errors in this filesystem, and it stays marked so; run e2fsck on it")]
    KeptErrors,
    /// An edit has given a file another inode number.
    #[error("it has a new inode number, so NFS handles and other references by number are stale")]
    Renumbered,
    /// A file has changed, and keeps the signature or digest in the extended attribute of this name.
    #[error(
        "its {0} is for the file as it was; sign it again with evmctl, or set it in a manifest"
    )]
    StaleXattr(&'static str),
    /// A file that a boot loader may find by its block numbers has moved.
    #[error(
        "its blocks have moved; if a boot loader lists them, install that again, or keep the size"
    )]
    StaleBlockList,
    /// The blocks of the reserved inode with this number cannot be kept. Inode 1 lists bad blocks.
    #[error(
        "the blocks of reserved inode {0} are not kept; to keep them, leave the size and geometry alone"
    )]
    LostReservedInode(u32),
    /// The image's own SELinux policy cannot be used, for this reason.
    #[error(
        "new files get the label of their directory, since the image's policy cannot be used: {0}"
    )]
    UnusablePolicy(String),
}

impl BaseConcern {
    /// The kind of every warning that says that the image is laid out anew.
    pub(crate) const ANEW: &str = "laid_out_anew";

    pub(super) fn kind(&self) -> &'static str {
        match self {
            Self::OtherGeometry
            | Self::UnusualGeometry
            | Self::TooFewInodes
            | Self::TooLittleRoom => Self::ANEW,
            Self::DroppedFeature(_) => "dropped_feature",
            Self::DroppedTail => "dropped_tail",
            Self::StaleSignature(_) => "stale_signature",
            Self::ChangedHashTree => "changed_hash_tree",
            Self::HadErrors | Self::KeptErrors => "base_had_errors",
            Self::Renumbered => "renumbered_inodes",
            Self::StaleXattr(_) => "stale_xattr",
            Self::StaleBlockList => "stale_block_list",
            Self::LostReservedInode(_) => "lost_reserved_inode",
            Self::UnusablePolicy(_) => "unusable_policy",
        }
    }
}
