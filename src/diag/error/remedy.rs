//! What can be done about an error, as data that each front end puts in its own words, and the
//! options that errors and remedies can name.

use crate::Feature;
use std::borrow::Cow;

/// One way to get past an [`Error`](crate::Error). Its `Display` names what a program sets; a
/// program with options of its own can match on it and name those.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Remedy {
    /// Turn this feature on.
    EnableFeature(Feature),
    /// Turn this feature off.
    DisableFeature(Feature),
    /// Turn `meta_bg` on and `resize_inode` off, so that growth needs no reserved GDT blocks.
    UseMetaBg,
    /// Turn `has_journal` off, which saves this many bytes.
    DropJournal(u64),
    /// Give this option a larger value.
    Increase(OptionName),
    /// Give this option a smaller value.
    Decrease(OptionName),
    /// Give this option this value.
    SetTo(OptionName, u64),
    /// Give this option this value or a larger one.
    SetAtLeast(OptionName, u64),
    /// Leave this option at its default.
    Unset(OptionName),
    /// Give this option where it belongs, which is not a manifest's `[filesystem]` table.
    SetOutsideManifest(OptionName),
    /// Ask for this size in bytes, or let the planner choose the size.
    Resize(u64),
    /// Ask for free space, which adds room to what the content takes.
    AskForFreeSpace,
    /// Ask for at least this many inodes, or let the planner choose their number.
    MoreInodes(u64),
    /// Set `source_date_epoch`, which replaces every later time.
    ClampTimes,
    /// Set the entry's time in a manifest.
    SetTimeInManifest,
    /// Change the entry in a manifest.
    ChangeInManifest,
    /// Leave the entry out when its source is read.
    Exclude,
    /// Leave out the extended attribute with this name when its source is read.
    DropXattr(Vec<u8>),
    /// Say which platform's image to take from a container image.
    ChoosePlatform,
    /// Keep the temporary copy of an archive in another directory.
    MoveTemporaryFile,
    /// Allow the write to destroy what the target holds.
    Overwrite,
    /// Say where the external journal is written.
    PlaceJournal,
    /// Say which partition of the disk image is meant.
    ChoosePartition,
    /// Say which partition is meant of a disk image that is a source.
    ChooseSourcePartition,
    /// Something that involves no option, such as "rename it". It is the same for every front end.
    Other(Cow<'static, str>),
    /// Allow extraction into a directory that has files in it.
    ExtractOver,
    /// Write into one partition of the disk, and keep the rest.
    FillPartition,
    /// Write at one of these offsets, where partitions start.
    StartAt(Vec<u64>),
    /// Have the output compressed.
    Compress,
    /// Name the backing file of a qcow2 file as one that may be read.
    NameBackingFile,
    /// Have an edit write only its changes, to a file of their own.
    WriteOverlay,
    /// Allow an edit to drop the snapshots and bitmaps of a qcow2 file.
    DropExtras,
}

impl Remedy {
    pub(crate) const fn other(advice: &'static str) -> Self {
        Self::Other(Cow::Borrowed(advice))
    }
}

/// The ways to lift one limit on the size of a filesystem, a file, a time or an xattr.
///
/// Where two limits are equal, the one whose variant comes first here is reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Lift {
    GrowWithFewerInodes,
    GrowWith64Bit,
    GrowWithMetaBg,
    Use64Bit,
    UseExtents,
    UseHugeFile,
    LargerBlocks,
    LargerGroups,
    SplitFile,
    LaterTime,
    LargerInodesOrClamp,
    Clamp,
    UseExtAttr,
    UseEaInode,
    LargerBlocksOrInodes,
    WiderFat,
    LargerClusters,
    UseExt,
}

impl Lift {
    pub(crate) fn remedies(self) -> &'static [Remedy] {
        use OptionName::{BlockSize, BlocksPerGroup, ClusterSize, GrowTo, InodeSize};
        use Remedy::*;
        match self {
            Self::GrowWithFewerInodes => {
                const { &[Remedy::other("ask for fewer inodes"), Decrease(GrowTo)] }
            }
            Self::GrowWith64Bit => {
                &[EnableFeature(Feature::Bit64), Increase(BlockSize), Decrease(GrowTo)]
            }
            Self::GrowWithMetaBg => &[UseMetaBg, Increase(BlockSize), Decrease(GrowTo)],
            Self::Use64Bit => &[EnableFeature(Feature::Bit64), Increase(BlockSize)],
            Self::UseExtents => &[EnableFeature(Feature::Extent), Increase(BlockSize)],
            Self::UseHugeFile => &[EnableFeature(Feature::HugeFile)],
            Self::LargerBlocks => &[Increase(BlockSize)],
            Self::LargerGroups => {
                &[Increase(BlockSize), Increase(BlocksPerGroup), Increase(ClusterSize)]
            }
            Self::SplitFile => const { &[Remedy::other("split it")] },
            Self::LaterTime => {
                const { &[Remedy::other("give it a later one with touch"), SetTimeInManifest] }
            }
            Self::LargerInodesOrClamp => &[SetTo(InodeSize, 256), ClampTimes],
            Self::Clamp => &[ClampTimes],
            Self::UseExtAttr => &[EnableFeature(Feature::ExtAttr)],
            Self::UseEaInode => &[EnableFeature(Feature::EaInode)],
            Self::LargerBlocksOrInodes => &[Increase(BlockSize), Increase(InodeSize)],
            Self::WiderFat => const { &[Remedy::other("use FAT32")] },
            Self::LargerClusters => &[Increase(ClusterSize)],
            Self::UseExt => const { &[Remedy::other("use ext4")] },
        }
    }

    /// The remedies in a few words, for the public fields that hold them as `&'static str`.
    pub(crate) fn summary(self) -> &'static str {
        match self {
            Self::GrowWithFewerInodes => "ask for fewer inodes",
            Self::GrowWith64Bit | Self::Use64Bit => "use feature 64bit, or larger blocks",
            Self::GrowWithMetaBg => "use feature meta_bg without resize_inode, or larger blocks",
            Self::UseExtents => "use feature extent, or larger blocks",
            Self::UseHugeFile => "use feature huge_file",
            Self::LargerBlocks => "use larger blocks",
            Self::LargerGroups => "use larger blocks, groups or clusters",
            Self::SplitFile => "split it",
            Self::LaterTime => "give it a later one",
            Self::LargerInodesOrClamp => "use 256-byte inodes, or clamp it to an earlier time",
            Self::Clamp => "clamp it to an earlier time",
            // `Limit::Xattr` holds what to use, without the verb.
            Self::UseExtAttr => "feature ext_attr",
            Self::UseEaInode => "feature ea_inode",
            Self::LargerBlocksOrInodes => "larger blocks or inodes",
            Self::WiderFat => "use FAT32",
            Self::LargerClusters => "use larger clusters",
            Self::UseExt => "use ext4",
        }
    }
}

/// Defines [`OptionName`] from rows of the form `Variant = "key", "where a program sets it"`.
macro_rules! option_names {
    ($($variant:ident = $key:literal, $field:literal;)*) => {
        /// An option that an error is about, or that a [`Remedy`](crate::Remedy) changes.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum OptionName {
            $(#[doc = concat!("`", $field, "`.")] $variant,)*
        }

        impl OptionName {
            pub(crate) const ALL: &[Self] = &[$(Self::$variant),*];

            /// Its key, such as `block-size`, as [`OptionError`](crate::OptionError) holds it.
            pub const fn key(self) -> &'static str {
                match self {
                    $(Self::$variant => $key,)*
                }
            }

            /// Where a program sets it, such as `Options::block_size`.
            pub const fn field(self) -> &'static str {
                match self {
                    $(Self::$variant => $field,)*
                }
            }
        }
    };
}

option_names! {
    Size = "size", "Options::size";
    Blocks = "blocks", "Options::blocks";
    Free = "free", "Options::free";
    GrowTo = "grow-to", "Options::grow_to";
    ReservedDescriptorBlocks = "reserved-descriptor-blocks", "Options::reserved_descriptor_blocks";
    BlockSize = "block-size", "Options::block_size";
    ClusterSize = "cluster-size", "Options::cluster_size";
    BlocksPerGroup = "blocks-per-group", "Options::blocks_per_group";
    GroupsPerFlex = "groups-per-flex", "Options::groups_per_flex";
    DescriptorSize = "descriptor-size", "Options::descriptor_size";
    Backups = "backups", "Options::backups";
    PackedMetadata = "packed-metadata", "Options::packed_metadata";
    InodeSize = "inode-size", "Options::inode_size";
    BytesPerInode = "bytes-per-inode", "Options::inodes";
    LazyInodeTables = "lazy-inode-tables", "Options::lazy_inode_tables";
    ReservedPercent = "reserved-percent", "Options::reserved_percent";
    ReservedBlocks = "reserved-blocks", "Options::reserved_blocks";
    JournalSize = "journal-size", "Options::journal_size";
    FastCommitSize = "fast-commit-size", "Options::fast_commit_size";
    JournalLocation = "journal-location", "Options::journal_location";
    LazyJournal = "lazy-journal", "Options::lazy_journal";
    ExternalJournal = "external-journal", "Options::external_journal";
    JournalDevice = "journal-device", "Options::journal_device";
    JournalUser = "journal-user", "Options::journal_user";
    QuotaTypes = "quota-types", "Options::quota_types";
    OrphanFileSize = "orphan-file-size", "Options::orphan_file_size";
    MmpInterval = "mmp-interval", "Options::mmp_interval";
    HashSeed = "hash-seed", "Options::hash_seed";
    CasefoldStrict = "casefold-strict", "Options::casefold_strict";
    Uuid = "uuid", "Options::uuid";
    Label = "label", "Options::label";
    LastMounted = "last-mounted", "Options::last_mounted";
    DefaultMountOptions = "default-mount-options", "Options::default_mount_options";
    MountOptions = "mount-options", "Options::mount_options";
    MaxMountCount = "max-mount-count", "Options::max_mount_count";
    Date = "date", "Options::date";
    SourceDateEpoch = "SOURCE_DATE_EPOCH", "Options::source_date_epoch";

    Owner = "owner", "SourceOptions::owner";
    Exclude = "exclude", "SourceOptions::exclude";
    DropXattr = "drop-xattr", "SourceOptions::drop_xattrs";
    Platform = "platform", "SourceOptions::platform";
    DeviceTable = "device-table", "DeviceTable::apply";
    FileContexts = "file-contexts", "FileContexts::apply";

    Output = "output", "Layout::write_file";
    Format = "format", "WriteOptions::format";
    Bmap = "bmap", "WriteOptions::bmap";
    Offset = "offset", "WriteOptions::offset";
    JournalOutput = "journal", "WriteOptions::journal";
    Gpt = "gpt", "WriteOptions::gpt";
    DiskSize = "disk-size", "WriteOptions::disk_size";
    DmVerityFile = "dm-verity-file", "DmVerity::file";
    DmVeritySalt = "dm-verity-salt", "DmVerity::salt";
    WriteMethod = "write-method", "WriteOptions::method";
    Base = "base", "Job::base";
    FsType = "fs-type", "Options::fs_type";
    Profile = "profile", "Job::options";
    DmVerity = "dm-verity", "WriteOptions::dm_verity";
    Compress = "compress", "WriteOptions::compress";
    Overlay = "overlay", "WriteOptions::overlay";
    ContainerConfig = "container-config", "Rules::container_config";
    Since = "since", "Extraction::since";
}

impl OptionName {
    /// The option that has this [key](Self::key).
    pub fn from_key(key: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|name| name.key() == key)
    }
}

/// Something that the options ask for, and that needs a feature or rules one out.
///
/// `OptionError::SettingNeeds` and `OptionError::SettingExcludes` hold its [key](Self::key).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Setting {
    /// The option has been given, with whatever value.
    Given(OptionName),
    LargeDescriptors,
    SmallDescriptors,
    SmallInodes,
    LargeJournal,
    DefaultJournalMode,
    ProjectQuota,
    /// One of the options that mean something only in a filesystem that holds files.
    ForFiles,
    Revision0,
    CreatorNotLinux,
    CreatorHurd,
    /// The tree is not empty.
    Files,
}

impl Setting {
    /// Every variant but `Given`.
    pub(crate) const PARTICULAR: [Self; 11] = [
        Self::LargeDescriptors,
        Self::SmallDescriptors,
        Self::SmallInodes,
        Self::LargeJournal,
        Self::DefaultJournalMode,
        Self::ProjectQuota,
        Self::ForFiles,
        Self::Revision0,
        Self::CreatorNotLinux,
        Self::CreatorHurd,
        Self::Files,
    ];

    /// Programs may compare these strings, so they never change.
    pub(crate) const fn key(self) -> &'static str {
        match self {
            Self::Given(name) => name.key(),
            Self::LargeDescriptors => "a descriptor-size above 32",
            Self::SmallDescriptors => "a descriptor-size of 32",
            Self::SmallInodes => "an inode-size of 128",
            Self::LargeJournal => "a journal of 2 GiB or more",
            Self::DefaultJournalMode => "a default journal mode",
            Self::ProjectQuota => "project quota",
            Self::ForFiles => "a setting for inodes, groups or free space",
            Self::Revision0 => "revision 0",
            Self::CreatorNotLinux => "a creator-os other than linux",
            Self::CreatorHurd => "creator-os hurd",
            Self::Files => "a source of files",
        }
    }

    pub(crate) fn from_key(key: &str) -> Option<Self> {
        let particular = Self::PARTICULAR.into_iter().find(|setting| setting.key() == key);
        particular.or_else(|| OptionName::from_key(key).map(Self::Given))
    }
}
