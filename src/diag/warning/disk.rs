//! The concerns about the disk around a filesystem: its table, its hash tree and its format.

/// Something around the filesystem that a write makes stale, or that will not work as expected.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
#[non_exhaustive]
pub enum DiskConcern {
    /// A hash tree is made anew, and its error correction data is not: it has a new size, or it is
    /// not the parity of the old blocks. Any data after a tree is taken for that.
    #[error(
        "{} is {}; make FEC data anew with `veritysetup format DATA HASH --fec-device {} {options}`",
        partition.map_or("what follows the hash tree, as FEC data does,".into(), |number| {
            format!("the FEC data in partition {number}")
        }),
        if *is_erased { "erased" } else { "now stale" },
        if partition.is_some() { "FEC" } else { "HASH" }
    )]
    #[non_exhaustive]
    StaleFec {
        /// The partition that it has to itself.
        partition: Option<u32>,
        /// The options with which `veritysetup format` makes the new tree, and FEC data for it.
        options: String,
        /// Whether the new filesystem or tree needed its place.
        is_erased: bool,
    },
    /// The partition with this number, or else what follows the filesystem, holds a hash tree of the
    /// old filesystem whose parameters are not stored.
    #[error(
        "{} has no superblock, so its salt is not known and it is now stale; make it anew with \
         `veritysetup format --no-superblock` and its old options",
        tree_in(*.0)
    )]
    TreeWithoutSuperblock(Option<u32>),
    /// A hash tree is left as it is, and is that of an earlier filesystem.
    #[error("{} is that of an earlier filesystem", tree_in(*partition))]
    #[non_exhaustive]
    StaleHashTree {
        /// The partition that it has to itself.
        partition: Option<u32>,
        /// Whether an edit with [`WriteOptions::dm_verity`](crate::WriteOptions::dm_verity) finds
        /// it, and so makes it anew.
        is_found: bool,
    },
    /// The filesystem has grown over the place of its hash tree, which is now at this byte.
    #[error(
        "the filesystem has grown over the place of its hash tree; open it with `veritysetup \
         --hash-offset {0}` from now on"
    )]
    MovedHashTree(u64),
    /// The UUIDs of these two partitions are the halves of a root hash that has changed.
    #[error(
        "partitions {0} and {1} get the halves of the new root hash as their UUIDs; change \
         roothash= or usrhash= on the kernel's command line, and any PARTUUID= that names them"
    )]
    ChangedPartitionUuids(u32, u32),
    /// The partition or file ended in the footer of Android Verified Boot, and the filesystem has
    /// changed.
    #[error(
        "the AVB footer, with its hash tree and signature, is {}; make it anew with `avbtool \
         add_hashtree_footer`, and then the vbmeta image",
        if *is_erased { "erased" } else { "now stale" }
    )]
    #[non_exhaustive]
    StaleAvb {
        /// Whether the new filesystem needed its place.
        is_erased: bool,
    },
    /// The filesystem has blocks of the first size, and its disk has sectors of the second.
    #[error("no kernel will mount blocks of {0} bytes on this disk, whose sectors have {1}")]
    SmallerThanSector(u32, u32),
    /// The partition has the type `var`.
    #[error(
        "systemd ignores a var partition unless its UUID is keyed by the machine id; mount it in \
         fstab, or give it the UUID that `systemd-id128 machine-id -u -a \
         4d21b016b53445c2a9fb5c16e091fd2d` prints on that machine"
    )]
    UnkeyedVar,
    /// The VHD holds less than 20 MiB.
    #[error("Azure refuses a VHD of less than 20 MiB")]
    #[non_exhaustive]
    SmallVhd {
        /// Whether the disk follows the size of this filesystem.
        can_grow: bool,
    },
    /// A FAT volume with sectors of this size has a hash tree, whose blocks are larger.
    #[error(
        "no kernel will mount FAT with sectors of {0} bytes through dm-verity; put it on a disk \
         with sector_size = 4096"
    )]
    FatUnderVerity(u32),
    /// A blob has other bytes than zeros in the place of the MBR's disk signature and entries.
    #[error(
        "bytes 440 to 511 of the disk belong to its table, so the blob's are left out; this is as \
         boot code expects, and zeros there say that it is meant"
    )]
    CoveredBlob,
    /// A FAT partition is empty, since the sources have no directory at its mount point.
    #[error("the sources have no such directory, so its partition is empty; check `mount`")]
    MissingMount,
}

fn tree_in(partition: Option<u32>) -> String {
    match partition {
        Some(number) => format!("the dm-verity hash tree in partition {number}"),
        None => "the dm-verity hash tree after the filesystem".into(),
    }
}

impl DiskConcern {
    pub(super) fn kind(&self) -> &'static str {
        match self {
            Self::StaleFec { .. } => "stale_fec",
            Self::TreeWithoutSuperblock(_) | Self::StaleHashTree { .. } => "stale_hash_tree",
            Self::MovedHashTree(_) => "moved_hash_tree",
            Self::ChangedPartitionUuids(..) => "changed_partition_uuids",
            Self::StaleAvb { .. } => "stale_avb",
            Self::SmallerThanSector(..) => "smaller_than_sector",
            Self::FatUnderVerity(_) => "smaller_than_verity",
            Self::CoveredBlob => "covered_blob",
            Self::MissingMount => "missing_mount",
            Self::UnkeyedVar => "unkeyed_var",
            Self::SmallVhd { .. } => "small_vhd",
        }
    }
}
