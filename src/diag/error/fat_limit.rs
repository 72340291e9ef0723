//! Why an entry cannot be in a FAT volume.

use super::remedy::Remedy;
use super::wording::{Explain, Vocabulary, explained};
use crate::util::Escaped;

/// A limit of FAT that an entry of the tree meets.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FatLimit {
    /// It is neither a regular file nor a directory, but this, such as `symlink`.
    FileType(&'static str),
    /// The file has this many bytes, which is 4 GiB or more.
    FileSize(u64),
    /// The name is not UTF-8.
    NotUtf8,
    /// The name has this character.
    Character(char),
    /// The name ends in a dot or a space.
    NameEnding,
    /// The name has this many UTF-16 code units.
    NameLength(usize),
    /// The path differs only in case from this one.
    CaseCollision(Vec<u8>),
    /// The names in the directory take this many entries.
    DirectorySize(u64),
    /// The root directory has more entries than FAT12 and FAT16 can give it.
    #[non_exhaustive]
    RootSize {
        /// How many entries its names take.
        entries: u64,
        /// The most that there can be.
        max: u64,
    },
    /// The time, in seconds since 1970, is after 2107.
    Time(i64),
}

impl Explain for FatLimit {
    fn problem_in(&self, _: &dyn Vocabulary) -> String {
        match self {
            Self::FileType(kind) => format!("FAT cannot hold a {kind}"),
            Self::FileSize(len) => format!("the file is {len} bytes, and FAT holds {}", u32::MAX),
            Self::NotUtf8 => "the name is not UTF-8, and FAT stores names in Unicode".into(),
            Self::Character(c) if c.is_ascii_graphic() => {
                format!("a name in FAT cannot hold `{c}`")
            }
            Self::Character(c) => format!("a name in FAT cannot hold U+{:04X}", u32::from(*c)),
            Self::NameEnding => "a name in FAT cannot end in a dot or a space".into(),
            Self::NameLength(units) => {
                format!("the name is {units} UTF-16 code units, and FAT holds 255")
            }
            Self::CaseCollision(other) => {
                format!("it differs from {} only in case, which FAT ignores", Escaped(other))
            }
            Self::DirectorySize(entries) => format!(
                "its names take {entries} entries, and a directory of FAT holds 65536 (a long name \
                 takes one, and one more for every 13 characters)"
            ),
            Self::RootSize { entries, max } => format!(
                "its names take {entries} entries, and the root of FAT12 or FAT16 holds {max}"
            ),
            Self::Time(seconds) => {
                format!("its time is {seconds} seconds from 1970, and FAT holds none after 2107")
            }
        }
    }

    fn ways_out(&self) -> Vec<Remedy> {
        let other = Remedy::other;
        match self {
            Self::FileType("symlink") => vec![other("replace it with a copy"), Remedy::Exclude],
            Self::FileType(_) => vec![Remedy::Exclude],
            Self::FileSize(_) => vec![other("split it"), Remedy::Exclude],
            Self::NotUtf8
            | Self::Character(_)
            | Self::NameEnding
            | Self::NameLength(_)
            | Self::CaseCollision(_) => vec![other("rename it"), Remedy::Exclude],
            Self::DirectorySize(_) => vec![other("split it")],
            Self::RootSize { .. } => vec![other("move some into a directory"), other("use FAT32")],
            Self::Time(_) => vec![Remedy::ClampTimes],
        }
    }
}

explained!(FatLimit);

impl std::error::Error for FatLimit {}
