//! What the format, or the chosen features of it, cannot hold.

use crate::Feature;
use crate::text::{Escaped, HumanSize};

/// A limit that an entry of the tree meets.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Limit {
    /// The name has this many bytes.
    #[error("the name is {0} bytes, and ext4 holds 255; rename it")]
    NameLength(usize),
    /// The link target is longer than a block.
    #[error("link target is {len} bytes, and {} blocks hold {}; use -b {} or larger",
        HumanSize(*block_size), block_size - 1, (len + 1).next_power_of_two())]
    #[non_exhaustive]
    TargetLength {
        /// The target's length.
        len: usize,
        /// The block size.
        block_size: u64,
    },
    /// The link target is one that Linux would never make.
    #[error("a link target must be 1 to 4095 bytes, none of them zero; change it, or --exclude it")]
    Target,
    /// The time is out of range.
    #[error(
        "its time is {seconds} seconds from 1970, and these inodes hold 1901 to {last_year}; {remedy}"
    )]
    #[non_exhaustive]
    Time {
        /// The time.
        seconds: i64,
        /// The last year that the inodes hold.
        last_year: u16,
        /// What lifts the limit.
        remedy: &'static str,
    },
    /// The file is too long.
    #[error("the file is {len} bytes, and these options hold {max}; {remedy}")]
    #[non_exhaustive]
    FileSize {
        /// The file's length.
        len: u64,
        /// The longest file.
        max: u64,
        /// What lifts the limit.
        remedy: &'static str,
    },
    /// The file has this many names.
    #[error("it has {0} names, and ext4 holds 65000; make some of them copies")]
    Links(u32),
    /// A number is out of range.
    #[error(
        "its {what} is {value}, and the largest is {max}; change it in the source, or in an entry of a --manifest"
    )]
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
    #[error("{0} needs feature {1}; use -O {1}")]
    Needs(&'static str, Feature),
    /// The first text names a property, the second an entry that cannot have it.
    #[error("{0} cannot be set on {1}; take it off")]
    Misplaced(&'static str, &'static str),
    /// The directory has more entries than the largest index reaches.
    #[error("the directory has too many entries for an index; use a larger -b, or split it")]
    DirectorySize,
    /// Two names are the same in a directory that ignores case.
    #[error("`{}` and `{}` are one name once case is folded; rename one, or leave casefold off",
        Escaped(.0), Escaped(.1))]
    CaseCollision(Vec<u8>, Vec<u8>),
    /// A name in a directory that ignores case is not UTF-8.
    #[error("the name `{}` is not UTF-8; rename it, or leave out --casefold-strict", Escaped(.0))]
    NotUtf8(Vec<u8>),
    /// An extended attribute cannot be stored.
    #[error("xattr {name} cannot be stored: {reason}; use {lift}--drop-xattr '{name}'",
        name = Escaped(name), lift = lift.map_or(String::new(), |option| format!("{option}, or ")))]
    #[non_exhaustive]
    Xattr {
        /// Its name.
        name: Vec<u8>,
        /// Why not.
        reason: &'static str,
        /// The option that lifts the limit, if one does.
        lift: Option<&'static str>,
    },
    /// With this file, the files would have more than this many extents or indirect blocks.
    #[error(
        "with it, the files need more than {0} extents or indirect blocks, the most that are \
         planned; use -O extent or a larger -b, or leave more of them as holes"
    )]
    MapTotal(u64),
    /// With this file, the verity files would have more than this many bytes.
    #[error(
        "with it, the verity files come to more than {}, the most that is hashed with these \
         blocks; use a larger -b, or take verity off", HumanSize(*.0)
    )]
    VerityTotal(u64),
    /// `/lost+found` is not a directory.
    #[error("e2fsck needs a directory of this name; rename it, or --exclude it")]
    LostFound,
}
