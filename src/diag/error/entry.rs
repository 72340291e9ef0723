//! Why an entry cannot be in a tree or a filesystem: its path cannot be used, or the format or the
//! chosen features cannot hold it.

use super::fat_limit::FatLimit;
use super::remedy::{Lift, OptionName, Remedy};
use super::wording::{Explain, Vocabulary, explained};
use crate::Feature;
use crate::util::{Escaped, HumanSize};

/// How many directories deep a path may lead.
pub const MAX_DEPTH: usize = 4096;
/// Linux follows this many symlinks in one path.
pub(crate) const MAX_SYMLINKS: usize = 40;

/// Why a path cannot be used in a tree.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PathProblem {
    /// Nothing has this name.
    Missing,
    /// The parent with this name is not a directory.
    NotADirectory(Vec<u8>),
    /// The root was to be removed, or replaced by something other than a directory.
    Root,
    /// A directory was to get a second name.
    LinkToDirectory,
    /// Its symlinks lead in a circle.
    SymlinkLoop,
    /// It is deeper than [`MAX_DEPTH`].
    TooDeep,
    /// It holds a zero byte.
    ZeroByte,
    /// Something other than a directory was to be copied onto a directory.
    DirectoryNotReplaced,
    /// A directory was to be copied onto something that neither is one nor leads to one.
    NotReplacedByDirectory,
    /// A file was to be written, and the path names a directory.
    NamesDirectory,
    /// A container layer was to add or remove a name that starts with `.wh.`.
    Whiteout,
}

impl Explain for PathProblem {
    fn problem_in(&self, _: &dyn Vocabulary) -> String {
        match self {
            Self::Missing => "there is no such entry".into(),
            Self::NotADirectory(name) => {
                format!("its parent `{}` is not a directory", Escaped(name))
            }
            Self::Root => "the root must stay a directory".into(),
            Self::LinkToDirectory => "a directory cannot have hard links".into(),
            Self::SymlinkLoop => format!("it leads through more than {MAX_SYMLINKS} symlinks"),
            Self::TooDeep => format!("it lies more than {MAX_DEPTH} directories deep"),
            Self::ZeroByte => "a name cannot hold a zero byte".into(),
            Self::DirectoryNotReplaced => {
                "it is a directory, and only a directory can be copied onto one".into()
            }
            Self::NotReplacedByDirectory => {
                "it is not a directory, so a directory cannot be copied onto it".into()
            }
            Self::NamesDirectory => "it names a directory".into(),
            Self::Whiteout => {
                "a container layer cannot add or remove a name that starts with `.wh.`".into()
            }
        }
    }

    fn ways_out(&self) -> Vec<Remedy> {
        let advice: &[&'static str] = match self {
            Self::Whiteout => return vec![Remedy::Exclude],
            Self::NamesDirectory => &["give the file's own name too"],
            Self::Missing => &["add it first"],
            Self::NotADirectory(_) => &["remove or replace that first"],
            Self::Root | Self::ZeroByte => &[],
            Self::LinkToDirectory => &["use a symlink"],
            Self::SymlinkLoop => &["break the loop"],
            Self::TooDeep => &["flatten the tree", "take that part out of it"],
            Self::DirectoryNotReplaced | Self::NotReplacedByDirectory => {
                &["leave it out of the earlier source", "copy to another path"]
            }
        };
        advice.iter().copied().map(Remedy::other).collect()
    }
}

explained!(PathProblem);

impl std::error::Error for PathProblem {}

/// A limit that an entry of the tree meets.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Limit {
    /// The name has this many bytes.
    NameLength(usize),
    /// The link target is longer than a block.
    #[non_exhaustive]
    TargetLength {
        /// The target's length.
        len: usize,
        /// The block size.
        block_size: u64,
    },
    /// The link target is one that Linux would never make.
    Target,
    /// The time is out of range.
    #[non_exhaustive]
    Time {
        /// The time.
        seconds: i64,
        /// The last year that the inodes hold.
        last_year: u16,
        /// What lifts the limit, in a few words.
        remedy: &'static str,
        /// What lifts the limit, as data.
        remedies: &'static [Remedy],
    },
    /// The file is too long.
    #[non_exhaustive]
    FileSize {
        /// The file's length.
        len: u64,
        /// The longest file.
        max: u64,
        /// What lifts the limit, in a few words.
        remedy: &'static str,
        /// What lifts the limit, as data.
        remedies: &'static [Remedy],
    },
    /// The file has this many names.
    Links(u32),
    /// A number is out of range.
    #[non_exhaustive]
    Number {
        /// What the number is.
        what: &'static str,
        /// The number.
        value: u32,
        /// The largest that there can be.
        max: u32,
    },
    /// Something about the entry needs a feature that is off.
    Needs(&'static str, Feature),
    /// The first string names a property, and the second a kind of entry that cannot have it.
    Misplaced(&'static str, &'static str),
    /// The directory has more entries than the deepest htree can index.
    DirectorySize,
    /// Two names are the same in a directory that ignores case.
    CaseCollision(Vec<u8>, Vec<u8>),
    /// A name in a directory that ignores case is not UTF-8.
    NotUtf8(Vec<u8>),
    /// An extended attribute cannot be stored.
    #[non_exhaustive]
    Xattr {
        /// Its name.
        name: Vec<u8>,
        /// Why not.
        reason: &'static str,
        /// What lifts the limit, in a few words, if anything does.
        lift: Option<&'static str>,
        /// What lifts the limit, as data. It is empty if nothing does.
        remedies: &'static [Remedy],
    },
    /// With this file, the files would have more than this many extents or indirect blocks.
    MapTotal(u64),
    /// With this file, the verity files would have more than this many bytes.
    VerityTotal(u64),
    /// `/lost+found` is not a directory.
    LostFound,
    /// An edit would have to change the names or the content of an encrypted file or directory.
    Encrypted,
    /// The inode with this number has lost its names, and an edit cannot keep it with these options.
    Nameless(u32),
    /// FAT cannot hold the entry.
    Fat(FatLimit),
}

impl Limit {
    pub(crate) fn time(seconds: i64, last_year: u16, lift: Lift) -> Self {
        Self::Time { seconds, last_year, remedy: lift.summary(), remedies: lift.remedies() }
    }

    pub(crate) fn file_size(len: u64, max: u64, lift: Lift) -> Self {
        Self::FileSize { len, max, remedy: lift.summary(), remedies: lift.remedies() }
    }

    pub(crate) fn xattr(name: &[u8], reason: &'static str, lift: Option<Lift>) -> Self {
        let remedies = lift.map_or(&[][..], Lift::remedies);
        Self::Xattr { name: name.into(), reason, lift: lift.map(Lift::summary), remedies }
    }
}

impl Explain for Limit {
    fn problem_in(&self, words: &dyn Vocabulary) -> String {
        match self {
            Self::NameLength(len) => format!("the name is {len} bytes, and ext4 holds 255"),
            Self::TargetLength { len, block_size } => {
                let (blocks, max) = (HumanSize(*block_size), block_size - 1);
                format!("link target is {len} bytes, and {blocks} blocks hold {max}")
            }
            Self::Target => "a link target must be 1 to 4095 bytes, none of them zero".into(),
            Self::Time { seconds, last_year, .. } => format!(
                "its time is {seconds} seconds from 1970, and these inodes hold 1901 to {last_year}"
            ),
            Self::FileSize { len, max, .. } => {
                format!("the file is {len} bytes, and these options hold {max}")
            }
            Self::Links(count) => format!("it has {count} names, and ext4 holds 65000"),
            Self::Number { what, value, max } => {
                format!("its {what} is {value}, and the largest is {max}")
            }
            Self::Needs(what, feature) => format!("{what} needs feature {feature}"),
            Self::Misplaced(property, entry) => format!("{property} cannot be set on {entry}"),
            Self::DirectorySize => "the directory has too many entries for an index".into(),
            Self::CaseCollision(first, second) => {
                let (first, second) = (Escaped(first), Escaped(second));
                format!("`{first}` and `{second}` are one name once case is folded")
            }
            Self::NotUtf8(name) => format!("the name `{}` is not UTF-8", Escaped(name)),
            Self::Xattr { name, reason, .. } => {
                format!("xattr {} cannot be stored: {reason}", Escaped(name))
            }
            Self::MapTotal(max) => format!(
                "with it, the files need more than {max} extents or indirect blocks, the most \
                 that are planned"
            ),
            Self::VerityTotal(max) => format!(
                "with it, the verity files come to more than {}, the most that is hashed with \
                 these blocks",
                HumanSize(*max)
            ),
            Self::LostFound => "e2fsck needs a directory of this name".into(),
            Self::Encrypted => {
                "it is encrypted, so it can only stay as it is or be removed whole".into()
            }
            Self::Nameless(number) => {
                format!("inode {number} has lost its names, and cannot be kept with these options")
            }
            Self::Fat(limit) => limit.problem_in(words),
        }
    }

    fn ways_out(&self) -> Vec<Remedy> {
        let other = Remedy::other;
        let larger_blocks = Remedy::Increase(OptionName::BlockSize);
        match self {
            Self::NameLength(_) => vec![other("rename it")],
            Self::TargetLength { len, .. } => {
                let block_size = (*len as u64 + 1).next_power_of_two();
                vec![Remedy::SetAtLeast(OptionName::BlockSize, block_size)]
            }
            Self::Target => vec![other("change it"), Remedy::Exclude],
            Self::Time { remedies, .. } | Self::FileSize { remedies, .. } => remedies.to_vec(),
            Self::Links(_) => vec![other("make some of them copies")],
            Self::Number { .. } => vec![other("change it in the source"), Remedy::ChangeInManifest],
            Self::Needs(_, feature) => vec![Remedy::EnableFeature(*feature)],
            Self::Misplaced(..) => vec![other("take it off")],
            Self::DirectorySize => vec![larger_blocks, other("split it")],
            Self::CaseCollision(..) => vec![other("rename one"), other("leave casefold off")],
            Self::NotUtf8(_) => vec![other("rename it"), Remedy::Unset(OptionName::CasefoldStrict)],
            Self::Xattr { name, remedies: [], .. } => {
                vec![other("remove it"), Remedy::DropXattr(name.clone())]
            }
            Self::Xattr { name, remedies, .. } => {
                [remedies, &[Remedy::DropXattr(name.clone())][..]].concat()
            }
            Self::MapTotal(_) => vec![
                Remedy::EnableFeature(Feature::Extent),
                larger_blocks,
                other("leave more of them as holes"),
            ],
            Self::VerityTotal(_) => vec![larger_blocks, other("take verity off")],
            Self::LostFound => vec![other("rename it"), Remedy::Exclude],
            Self::Encrypted => vec![
                other("leave its names and content, the block size and the features alone"),
                other("remove the encrypted directory"),
            ],
            Self::Nameless(_) => vec![other("run e2fsck first, which puts it in lost+found")],
            Self::Fat(limit) => limit.ways_out(),
        }
    }
}

explained!(Limit);

impl std::error::Error for Limit {}
