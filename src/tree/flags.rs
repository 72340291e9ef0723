//! The flags of one node.

/// A property of a file or directory that `chattr` would set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Flag {
    /// It cannot be changed, renamed or deleted.
    Immutable,
    /// It can only be added to.
    Append,
    /// Backups pass over it.
    NoDump,
    /// Reading it leaves its access time alone.
    NoAtime,
    /// Writes to it are synchronous.
    Sync,
    /// Changes to the directory are synchronous.
    DirSync,
    /// The directory's subdirectories are spread over the disk.
    TopDir,
    /// Its data goes through the journal.
    JournalData,
    /// It is accessed without the page cache where the device allows.
    Dax,
    /// What is made in the directory takes its project id.
    ProjectInherit,
    /// The directory ignores the case of names.
    Casefold,
    /// The file is read-only and checked against a Merkle tree.
    Verity,
}

impl Flag {
    /// Every flag.
    pub const ALL: &[Flag] = &[
        Self::Immutable,
        Self::Append,
        Self::NoDump,
        Self::NoAtime,
        Self::Sync,
        Self::DirSync,
        Self::TopDir,
        Self::JournalData,
        Self::Dax,
        Self::ProjectInherit,
        Self::Casefold,
        Self::Verity,
    ];

    /// The flag's name in a manifest.
    pub fn name(self) -> &'static str {
        match self {
            Self::Immutable => "immutable",
            Self::Append => "append",
            Self::NoDump => "nodump",
            Self::NoAtime => "noatime",
            Self::Sync => "sync",
            Self::DirSync => "dirsync",
            Self::TopDir => "topdir",
            Self::JournalData => "journal_data",
            Self::Dax => "dax",
            Self::ProjectInherit => "project_inherit",
            Self::Casefold => "casefold",
            Self::Verity => "verity",
        }
    }
}

/// A set of [`Flag`]s.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Flags(u16);

impl Flags {
    /// Whether the set holds `flag`.
    pub fn has(self, flag: Flag) -> bool {
        self.0 & 1 << flag as u16 != 0
    }

    /// Adds or removes a flag.
    pub fn set(&mut self, flag: Flag, on: bool) {
        self.0 = self.0 & !(1 << flag as u16) | u16::from(on) << flag as u16;
    }

    /// The flags in the set.
    pub fn iter(self) -> impl Iterator<Item = Flag> {
        // Nearly every node has none, and the planner asks each several times.
        let candidates = if self.0 == 0 { &[] } else { Flag::ALL };
        candidates.iter().copied().filter(move |&flag| self.has(flag))
    }
}
