//! Feature flags, under the names that `mke2fs` and `dumpe2fs` use.

use std::fmt;

/// Which of the superblock's three flag words holds a feature.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Word {
    /// `s_feature_compat`: a kernel that does not know the feature may still read and write.
    Compat,
    /// `s_feature_incompat`: a kernel that does not know the feature must not mount.
    Incompat,
    /// `s_feature_ro_compat`: a kernel that does not know the feature may only read.
    RoCompat,
}

/// Each feature has two lines of comment. The first is the kernel's name for it, and the second is
/// what `ext4img inspect` prints beside it.
macro_rules! features {
    ($(#[doc = $kernel_name:literal] #[doc = $doc:literal] $variant:ident = $word:ident $bit:literal, $name:literal $(| $alias:literal)*;)*) => {
        /// A feature of the on-disk format that can be written.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Feature {
            $(#[doc = $kernel_name] #[doc = $doc] $variant,)*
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

            fn word_and_bit(self) -> (usize, u32) {
                match self { $(Self::$variant => (Word::$word as usize, $bit),)* }
            }
        }
    };
}

features! {
    /// `EXT4_FEATURE_COMPAT_HAS_JOURNAL`:
    /// A journal, inside the filesystem or on another device.
    HasJournal = Compat 0x4, "has_journal";
    /// `EXT4_FEATURE_COMPAT_EXT_ATTR`:
    /// Extended attributes, and with them ACLs and capabilities.
    ExtAttr = Compat 0x8, "ext_attr";
    /// `EXT4_FEATURE_COMPAT_RESIZE_INODE`:
    /// Descriptor blocks held in reserve for growth.
    ResizeInode = Compat 0x10, "resize_inode";
    /// `EXT4_FEATURE_COMPAT_DIR_INDEX`:
    /// Hashed indexes for directories of more than one block.
    DirIndex = Compat 0x20, "dir_index";
    /// `EXT4_FEATURE_COMPAT_SPARSE_SUPER2`:
    /// At most two backups of the superblock.
    SparseSuper2 = Compat 0x200, "sparse_super2";
    /// `EXT4_FEATURE_COMPAT_FAST_COMMIT`:
    /// An area for fast commits at the end of the journal.
    FastCommit = Compat 0x400, "fast_commit";
    /// `EXT4_FEATURE_COMPAT_STABLE_INODES`:
    /// Tools must keep inode numbers and the UUID.
    StableInodes = Compat 0x800, "stable_inodes";
    /// `EXT4_FEATURE_COMPAT_ORPHAN_FILE`:
    /// A file that lists open, deleted inodes.
    OrphanFile = Compat 0x1000, "orphan_file";
    /// `EXT4_FEATURE_INCOMPAT_FILETYPE`:
    /// File types in directory entries.
    Filetype = Incompat 0x2, "filetype";
    /// `EXT4_FEATURE_INCOMPAT_JOURNAL_DEV`:
    /// The image is an external journal and holds no files.
    JournalDev = Incompat 0x8, "journal_dev";
    /// `EXT4_FEATURE_INCOMPAT_META_BG`:
    /// Descriptors kept beside the groups that they describe.
    MetaBg = Incompat 0x10, "meta_bg";
    /// `EXT4_FEATURE_INCOMPAT_EXTENTS`:
    /// Extent trees in place of block maps.
    Extent = Incompat 0x40, "extent" | "extents";
    /// `EXT4_FEATURE_INCOMPAT_64BIT`:
    /// Block numbers of more than 32 bits.
    Bit64 = Incompat 0x80, "64bit";
    /// `EXT4_FEATURE_INCOMPAT_MMP`:
    /// Protection against being mounted twice.
    Mmp = Incompat 0x100, "mmp";
    /// `EXT4_FEATURE_INCOMPAT_FLEX_BG`:
    /// Bitmaps and inode tables of several groups kept together.
    FlexBg = Incompat 0x200, "flex_bg";
    /// `EXT4_FEATURE_INCOMPAT_EA_INODE`:
    /// Large extended attribute values in inodes of their own.
    EaInode = Incompat 0x400, "ea_inode";
    /// `EXT4_FEATURE_INCOMPAT_CSUM_SEED`:
    /// The checksum seed is stored, so the UUID can change.
    MetadataCsumSeed = Incompat 0x2000, "metadata_csum_seed";
    /// `EXT4_FEATURE_INCOMPAT_LARGEDIR`:
    /// Directory indexes of three levels.
    LargeDir = Incompat 0x4000, "large_dir";
    /// `EXT4_FEATURE_INCOMPAT_INLINE_DATA`:
    /// Small files, directories and symlinks inside their inodes.
    InlineData = Incompat 0x8000, "inline_data";
    /// `EXT4_FEATURE_INCOMPAT_ENCRYPT`:
    /// Directories may be encrypted once mounted.
    Encrypt = Incompat 0x10000, "encrypt";
    /// `EXT4_FEATURE_INCOMPAT_CASEFOLD`:
    /// Directories may ignore the case of names.
    Casefold = Incompat 0x20000, "casefold" | "fname_encoding";
    /// `EXT4_FEATURE_RO_COMPAT_SPARSE_SUPER`:
    /// Superblock backups in a few groups only.
    SparseSuper = RoCompat 0x1, "sparse_super";
    /// `EXT4_FEATURE_RO_COMPAT_LARGE_FILE`:
    /// Files of 2 GiB and more.
    LargeFile = RoCompat 0x2, "large_file";
    /// `EXT4_FEATURE_RO_COMPAT_HUGE_FILE`:
    /// Files of 2 TiB and more.
    HugeFile = RoCompat 0x8, "huge_file";
    /// `EXT4_FEATURE_RO_COMPAT_GDT_CSUM`:
    /// CRC-16 on descriptors, and groups that need no initialising.
    UninitBg = RoCompat 0x10, "uninit_bg" | "uninit_groups" | "gdt_csum";
    /// `EXT4_FEATURE_RO_COMPAT_DIR_NLINK`:
    /// More than 64,998 subdirectories.
    DirNlink = RoCompat 0x20, "dir_nlink";
    /// `EXT4_FEATURE_RO_COMPAT_EXTRA_ISIZE`:
    /// Inodes have room for nanoseconds and creation times.
    ExtraIsize = RoCompat 0x40, "extra_isize";
    /// `EXT4_FEATURE_RO_COMPAT_QUOTA`:
    /// Quota files that the kernel keeps up to date.
    Quota = RoCompat 0x100, "quota";
    /// `EXT4_FEATURE_RO_COMPAT_BIGALLOC`:
    /// Allocation in clusters of several blocks.
    Bigalloc = RoCompat 0x200, "bigalloc";
    /// `EXT4_FEATURE_RO_COMPAT_METADATA_CSUM`:
    /// CRC-32C on all metadata.
    MetadataCsum = RoCompat 0x400, "metadata_csum";
    /// `EXT4_FEATURE_RO_COMPAT_READONLY`:
    /// The kernel mounts the filesystem read-only.
    ReadOnly = RoCompat 0x1000, "read-only" | "read_only";
    /// `EXT4_FEATURE_RO_COMPAT_PROJECT`:
    /// Project ids.
    Project = RoCompat 0x2000, "project";
    /// `EXT4_FEATURE_RO_COMPAT_VERITY`:
    /// Files may carry an fs-verity Merkle tree.
    Verity = RoCompat 0x8000, "verity";
}

impl fmt::Display for Feature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// `EXT4_FEATURE_INCOMPAT_RECOVER`: the journal may hold transactions to replay. The kernel sets it
/// while the filesystem is mounted.
pub(crate) const NEEDS_RECOVERY: u32 = 0x4;
/// `EXT4_FEATURE_RO_COMPAT_ORPHAN_PRESENT`: the orphan file may list inodes.
pub(crate) const ORPHAN_PRESENT: u32 = 0x1_0000;

/// `EXT4_FEATURE_RO_COMPAT_SHARED_BLOCKS` in e2fsprogs: files with the same data share their blocks.
pub(crate) const SHARED_BLOCKS: u32 = 0x4000;

/// `EXT4_FEATURE_COMPAT_IMAGIC_INODES`: an AFS server keeps inodes that no directory names.
pub(crate) const IMAGIC_INODES: u32 = 0x2;

/// The compatible features that Linux ignores and e2fsck accepts: `EXT4_FEATURE_COMPAT_DIR_PREALLOC`
/// and [`IMAGIC_INODES`].
pub(crate) const HARMLESS_COMPATIBLE: u32 = 0x1 | IMAGIC_INODES;

/// The name of a flag that is not a [`Feature`], if it is one that stops a reader or a checker.
pub(crate) fn foreign_name(word: Word, bit: u32) -> Option<&'static str> {
    match (word, bit) {
        // `EXT4_FEATURE_INCOMPAT_COMPRESSION`
        (Word::Incompat, 0x1) => Some("compression"),
        // `EXT4_FEATURE_INCOMPAT_DIRDATA`
        (Word::Incompat, 0x1000) => Some("dirdata"),
        (Word::RoCompat, SHARED_BLOCKS) => Some("shared_blocks"),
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
    let wanted = numbered(name)?;
    Feature::ALL
        .iter()
        .find(|feature| feature.word_and_bit() == wanted)
        .map(|feature| feature.name())
}

/// Why this crate never writes a feature, if `name` is one that e2fsprogs knows but is no
/// [`Feature`].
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
    /// What blkid calls a filesystem with these features: `ext2`, `ext3` or `ext4`.
    pub(crate) fn filesystem_type(self) -> &'static str {
        use Feature::{Filetype, LargeFile, MetaBg, SparseSuper};
        let needs_ext4 = |feature: Feature| {
            feature.word_and_bit().0 != Word::Compat as usize
                && !matches!(feature, Filetype | MetaBg | SparseSuper | LargeFile)
        };
        match (self.iter().any(needs_ext4), self.has(Feature::HasJournal)) {
            (true, _) => "ext4",
            (false, true) => "ext3",
            (false, false) => "ext2",
        }
    }

    /// Whether the set holds `feature`.
    pub fn has(self, feature: Feature) -> bool {
        let (word, bit) = feature.word_and_bit();
        self.0[word] & bit != 0
    }

    /// Adds a feature.
    pub fn insert(&mut self, feature: Feature) {
        let (word, bit) = feature.word_and_bit();
        self.0[word] |= bit;
    }

    /// Removes a feature.
    pub fn remove(&mut self, feature: Feature) {
        let (word, bit) = feature.word_and_bit();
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
