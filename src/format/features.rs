//! Feature flags, under the names that `mke2fs` and `dumpe2fs` use.

use std::fmt;

/// Which of the superblock's three flag words holds a feature.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Word {
    Compat,
    Incompat,
    RoCompat,
}

macro_rules! features {
    ($(#[doc = $doc:literal] $variant:ident = $word:ident $bit:literal, $name:literal $(| $alias:literal)*;)*) => {
        /// A feature of the on-disk format that can be written.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Feature {
            $(#[doc = $doc] $variant,)*
        }

        impl Feature {
            /// Every feature, in the order in which `dumpe2fs` lists them.
            pub const ALL: &[Feature] = &[$(Self::$variant),*];

            /// The name that `dumpe2fs` prints.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            /// The feature with this name, or with another that `mke2fs` takes for it.
            pub fn from_name(name: &str) -> Option<Self> {
                match name { $($name $(| $alias)* => Some(Self::$variant),)* _ => None }
            }

            /// What it means, in a sentence.
            pub(crate) fn meaning(self) -> &'static str {
                match self { $(Self::$variant => $doc.trim_start(),)* }
            }

            fn place(self) -> (usize, u32) {
                match self { $(Self::$variant => (Word::$word as usize, $bit),)* }
            }
        }
    };
}

features! {
    /// A journal, inside the filesystem or on another device.
    HasJournal = Compat 0x4, "has_journal";
    /// Extended attributes, and with them ACLs and capabilities.
    ExtAttr = Compat 0x8, "ext_attr";
    /// Descriptor blocks held in reserve for growth.
    ResizeInode = Compat 0x10, "resize_inode";
    /// Hashed indexes for directories of more than one block.
    DirIndex = Compat 0x20, "dir_index";
    /// At most two backups of the superblock.
    SparseSuper2 = Compat 0x200, "sparse_super2";
    /// An area for fast commits at the end of the journal.
    FastCommit = Compat 0x400, "fast_commit";
    /// Tools must keep inode numbers and the UUID.
    StableInodes = Compat 0x800, "stable_inodes";
    /// A file that lists open, deleted inodes.
    OrphanFile = Compat 0x1000, "orphan_file";
    /// File types in directory entries.
    Filetype = Incompat 0x2, "filetype";
    /// The image is an external journal and holds no files.
    JournalDev = Incompat 0x8, "journal_dev";
    /// Descriptors kept beside the groups that they describe.
    MetaBg = Incompat 0x10, "meta_bg";
    /// Extent trees in place of block maps.
    Extent = Incompat 0x40, "extent" | "extents";
    /// Block numbers of more than 32 bits.
    Bit64 = Incompat 0x80, "64bit";
    /// Protection against being mounted twice.
    Mmp = Incompat 0x100, "mmp";
    /// Bitmaps and inode tables of several groups kept together.
    FlexBg = Incompat 0x200, "flex_bg";
    /// Large extended attribute values in inodes of their own.
    EaInode = Incompat 0x400, "ea_inode";
    /// The checksum seed is stored, so the UUID can change.
    MetadataCsumSeed = Incompat 0x2000, "metadata_csum_seed";
    /// Directory indexes of three levels.
    LargeDir = Incompat 0x4000, "large_dir";
    /// Small files, directories and symlinks inside their inodes.
    InlineData = Incompat 0x8000, "inline_data";
    /// Directories may be encrypted once mounted.
    Encrypt = Incompat 0x10000, "encrypt";
    /// Directories may ignore the case of names.
    Casefold = Incompat 0x20000, "casefold" | "fname_encoding";
    /// Superblock backups in a few groups only.
    SparseSuper = RoCompat 0x1, "sparse_super";
    /// Files of 2 GiB and more.
    LargeFile = RoCompat 0x2, "large_file";
    /// Files of 2 TiB and more.
    HugeFile = RoCompat 0x8, "huge_file";
    /// CRC-16 on descriptors, and groups that need no initialising.
    UninitBg = RoCompat 0x10, "uninit_bg" | "uninit_groups" | "gdt_csum";
    /// More than 64,998 subdirectories.
    DirNlink = RoCompat 0x20, "dir_nlink";
    /// Inodes have room for nanoseconds and creation times.
    ExtraIsize = RoCompat 0x40, "extra_isize";
    /// Quota files that the kernel keeps up to date.
    Quota = RoCompat 0x100, "quota";
    /// Allocation in clusters of several blocks.
    Bigalloc = RoCompat 0x200, "bigalloc";
    /// CRC-32C on all metadata.
    MetadataCsum = RoCompat 0x400, "metadata_csum";
    /// The kernel mounts the filesystem read-only.
    ReadOnly = RoCompat 0x1000, "read-only" | "read_only";
    /// Project ids.
    Project = RoCompat 0x2000, "project";
    /// Files may carry an fs-verity Merkle tree.
    Verity = RoCompat 0x8000, "verity";
}

impl fmt::Display for Feature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// In the incompatible word: the journal holds transactions to replay.
pub(crate) const NEEDS_RECOVERY: u32 = 0x4;
/// In the read-only word: the orphan file lists inodes.
pub(crate) const ORPHAN_PRESENT: u32 = 0x1_0000;

/// The name of a flag that is not a [`Feature`], if it is one that stops a reader or a checker.
pub(crate) fn foreign_name(word: Word, bit: u32) -> Option<&'static str> {
    match (word, bit) {
        (Word::Incompat, 0x1) => Some("compression"),
        (Word::Incompat, 0x1000) => Some("dirdata"),
        (Word::RoCompat, 0x4000) => Some("shared_blocks"),
        _ => None,
    }
}

/// The word and the bit of a name such as `feature_c12`, which is how e2fsprogs spells a flag that
/// it may not know: `c`, `i` or `r` for the word, and then the bit's number.
fn numbered(name: &str) -> Option<(usize, u32)> {
    let (letter, number) = name.strip_prefix("feature_")?.split_at_checked(1)?;
    let word = match letter {
        "c" => Word::Compat,
        "i" => Word::Incompat,
        "r" => Word::RoCompat,
        _ => return None,
    };
    Some((word as usize, 1u32.checked_shl(number.parse().ok()?)?))
}

/// The usual name of the [`Feature`] that a name such as `feature_c12` stands for.
pub(crate) fn numbered_name(name: &str) -> Option<&'static str> {
    let place = numbered(name)?;
    Feature::ALL.iter().find(|feature| feature.place() == place).map(|feature| feature.name())
}

/// Why a flag that has a name is never written.
pub(crate) fn refusal(name: &str) -> Option<&'static str> {
    Some(match name {
        "compression" | "dirdata" | "replica" | "snapshot" | "has_snapshot" | "snapshot_bitmap"
        | "exclude_bitmap" | "exclude_inode" | "btree_dir" | "imagic_inodes" | "dir_prealloc"
        | "lazy_bg" => "no Linux kernel implements it",
        "shared_blocks" => "Linux mounts such a filesystem read-only and gains nothing from it",
        "needs_recovery" | "orphan_present" => "it marks a filesystem that was not unmounted",
        _ if numbered(name).is_some() => "that bit is no feature of a new filesystem",
        _ => return None,
    })
}

/// A set of [`Feature`]s.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Features([u32; 3]);

impl Features {
    /// Whether the set holds `feature`.
    pub fn has(self, feature: Feature) -> bool {
        let (word, bit) = feature.place();
        self.0[word] & bit != 0
    }

    /// Adds a feature.
    pub fn insert(&mut self, feature: Feature) {
        let (word, bit) = feature.place();
        self.0[word] |= bit;
    }

    /// Removes a feature.
    pub fn remove(&mut self, feature: Feature) {
        let (word, bit) = feature.place();
        self.0[word] &= !bit;
    }

    /// The features in the set.
    pub fn iter(self) -> impl Iterator<Item = Feature> {
        Feature::ALL.iter().copied().filter(move |&feature| self.has(feature))
    }

    /// The known features among a superblock's words.
    pub(crate) fn decode(words: [u32; 3]) -> Self {
        let stored = Self(words);
        stored.iter().collect()
    }

    pub(crate) fn word(self, word: Word) -> u32 {
        self.0[word as usize]
    }

    /// Whether descriptors carry a checksum, which the flags for uninitialised groups depend on.
    pub(crate) fn has_group_checksums(self) -> bool {
        self.has(Feature::MetadataCsum) || self.has(Feature::UninitBg)
    }
}

impl FromIterator<Feature> for Features {
    fn from_iter<I: IntoIterator<Item = Feature>>(features: I) -> Self {
        let mut set = Self::default();
        features.into_iter().for_each(|feature| set.insert(feature));
        set
    }
}

impl fmt::Debug for Features {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter().map(Feature::name)).finish()
    }
}
