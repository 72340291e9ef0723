//! The options that errors and remedies can name.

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
