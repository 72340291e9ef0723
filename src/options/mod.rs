//! What a user chooses about a filesystem, in code, on the command line or in a profile.

mod keys;
mod profile;
mod random;
mod values;

pub use profile::PROFILES;
pub use values::{CreatorOs, ErrorBehaviour, Free, Inodes, MountDefault, Percent, Size};

use crate::{Features, HashAlgorithm, QuotaKind};
use std::collections::BTreeSet;
use uuid::Uuid;

/// The choices that, with a [`Tree`](crate::Tree), decide every byte of an image.
///
/// The default is the `ext4` profile. A field that is `None` is chosen by the planner; one that is
/// set without the feature it belongs to is an error, raised by [`plan`](crate::plan()).
///
/// ```
/// use ext4img::{Feature, Options, Size};
///
/// let mut options = Options::profile("ext3")?;
/// options.size = Size::Exact(64 << 20);
/// options.features.remove(Feature::DirIndex);
/// options.set("label", "rootfs")?;
/// # Ok::<(), ext4img::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    /// The size of the image.
    pub size: Size,
    /// With an exact size, the blocks of a filesystem that ends before its image does.
    pub blocks: Option<u64>,
    /// Uses every block that can be used, even where `resize2fs` would take some off. The bytes of
    /// fixtures depend on this.
    pub(crate) ignores_resize2fs: bool,
    /// The least space left to an ordinary user, as `df` shows it.
    pub free: Option<Free>,
    /// The least number of inodes left.
    pub free_inodes: Option<u32>,
    /// The size in bytes that `resize2fs` must be able to reach without moving anything.
    pub grow_to: Option<u64>,
    /// Descriptor blocks held for growth, with `resize_inode`, in place of a size to grow to.
    pub reserved_descriptor_blocks: Option<u64>,
    /// The features of the format.
    pub features: Features,
    /// Revision 0, which has no features and 128-byte inodes, in place of revision 1.
    pub revision_0: bool,

    /// Bytes in a block: a power of two from 1 KiB to 64 KiB.
    pub block_size: u32,
    /// Bytes in a cluster, with `bigalloc`.
    pub cluster_size: Option<u32>,
    /// Blocks in a group; with `bigalloc`, clusters.
    pub blocks_per_group: Option<u32>,
    /// Groups that keep their bitmaps and inode tables together, with `flex_bg`.
    pub groups_per_flex: Option<u32>,
    /// Bytes in a group descriptor, with `64bit`.
    pub descriptor_size: Option<u16>,
    /// Backups of the superblock, with `sparse_super2`: 0, 1 or 2.
    pub backups: Option<u8>,
    /// Puts every bitmap and inode table at the start, with `flex_bg`.
    pub packed_metadata: bool,
    /// Blocks on one disk of a RAID before the next; 0 for none.
    pub stride: u16,
    /// Blocks in a whole RAID stripe; 0 for none.
    pub stripe_width: u32,
    /// Bytes in an inode: a power of two from 128 to the block size.
    pub inode_size: u32,
    /// Leaves features on where they mean nothing, as `mke2fs` does: `extra_isize` with 128-byte
    /// inodes, and `quota` with no quota files.
    pub(crate) keeps_idle_features: bool,
    /// How many inodes there are.
    pub inodes: Inodes,
    /// Leaves unused parts of inode tables for the kernel to zero after mounting, which saves
    /// writing them to a device. Needs `metadata_csum` or `uninit_bg`.
    pub lazy_inode_tables: bool,
    /// The share of blocks kept for the reserved user and group.
    pub reserved_percent: Percent,
    /// With an exact size, the number of those blocks, in place of a share.
    pub reserved_blocks: Option<u64>,
    /// The user who may use reserved blocks.
    pub reserved_uid: u16,
    /// The group that may use reserved blocks.
    pub reserved_gid: u16,

    /// Bytes in the journal's log.
    pub journal_size: Option<u64>,
    /// Bytes after the log, with `fast_commit`. The default is a 64th of the log.
    pub fast_commit_size: Option<u64>,
    /// The offset in bytes from which space for the journal is sought.
    pub journal_location: Option<u64>,
    /// Leaves the journal's blocks as the device has them. A crash before the journal has been
    /// written through once could then replay old data.
    pub lazy_journal: bool,
    /// Plans the journal as an image of its own; see
    /// [`Layout::external_journal`](crate::Layout::external_journal).
    pub external_journal: bool,
    /// The UUID of the external journal, in place of an internal one.
    pub journal_device: Option<Uuid>,
    /// With `journal_dev`, the UUID of the filesystem that uses this journal.
    pub journal_user: Option<Uuid>,
    /// The quota files, with `quota`. The default is user and group, and project with `project`.
    pub quota_types: Option<BTreeSet<QuotaKind>>,
    /// Bytes in the orphan file, with `orphan_file`.
    pub orphan_file_size: Option<u64>,
    /// Seconds between checks for a second mount, with `mmp`.
    pub mmp_interval: Option<u16>,

    /// The hash of directory indexes.
    pub hash: HashAlgorithm,
    /// Hashes bytes as unsigned, as `mke2fs` does on ARM, in place of signed, as it does on x86.
    pub unsigned_hash: bool,
    /// The seed of that hash, in place of the one derived from the tree.
    pub hash_seed: Option<Uuid>,
    /// A hash seed of `random` was asked for; see [`Options::draw_random`].
    pub(crate) random_hash_seed: bool,
    /// With `casefold`, has the kernel refuse names that are not UTF-8 in such directories.
    pub casefold_strict: bool,

    /// The UUID, in place of the one derived from the tree and the options.
    pub uuid: Option<Uuid>,
    /// A UUID of `random` was asked for; see [`Options::draw_random`].
    pub(crate) random_uuid: bool,
    /// The volume label: up to 16 bytes.
    pub label: String,
    /// The last mount point: up to 63 bytes.
    pub last_mounted: String,
    /// What the kernel does when it finds damage.
    pub errors: ErrorBehaviour,
    /// Mount options that are on unless a mount says otherwise.
    pub default_mount_options: BTreeSet<MountDefault>,
    /// Further mount options, as text: up to 63 bytes.
    pub mount_options: String,
    /// Mounts between forced checks.
    pub max_mount_count: Option<u16>,
    /// Seconds between forced checks; 0 for none.
    pub check_interval: u32,
    /// The check interval that was last given as text, if it had no unit.
    pub(crate) bare_check_interval: Option<u32>,
    /// The system that is said to have made the filesystem.
    pub creator_os: CreatorOs,
    /// Seconds since 1970: dates the superblock, ahead of `source_date_epoch`, and clamps nothing.
    pub date: Option<u64>,
    /// Seconds since 1970: dates the superblock, and stands in for every later time in the tree.
    /// The library does not read the environment variable of this name; the command does.
    pub source_date_epoch: Option<u64>,
}

impl Options {
    /// What holds before any profile has spoken.
    fn bare() -> Self {
        Self {
            size: Size::Auto,
            blocks: None,
            ignores_resize2fs: false,
            free: None,
            free_inodes: None,
            grow_to: None,
            reserved_descriptor_blocks: None,
            features: Features::default(),
            revision_0: false,
            block_size: 4096,
            cluster_size: None,
            blocks_per_group: None,
            groups_per_flex: None,
            descriptor_size: None,
            backups: None,
            packed_metadata: false,
            stride: 0,
            stripe_width: 0,
            inode_size: 256,
            keeps_idle_features: false,
            inodes: Inodes::Auto,
            reserved_percent: Percent::default(),
            reserved_blocks: None,
            reserved_uid: 0,
            reserved_gid: 0,
            journal_size: None,
            fast_commit_size: None,
            journal_location: None,
            lazy_inode_tables: false,
            lazy_journal: false,
            external_journal: false,
            journal_device: None,
            journal_user: None,
            quota_types: None,
            orphan_file_size: None,
            mmp_interval: None,
            hash: HashAlgorithm::HalfMd4,
            unsigned_hash: false,
            hash_seed: None,
            random_hash_seed: false,
            casefold_strict: false,
            uuid: None,
            random_uuid: false,
            label: String::new(),
            last_mounted: String::new(),
            errors: ErrorBehaviour::Continue,
            default_mount_options: BTreeSet::new(),
            mount_options: String::new(),
            max_mount_count: None,
            check_interval: 0,
            bare_check_interval: None,
            creator_os: CreatorOs::Linux,
            date: None,
            source_date_epoch: None,
        }
    }
}
