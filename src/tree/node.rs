//! One file, directory, link or device, and its attributes: mode, owner, time, flags and xattrs.

use super::Content;

/// What becomes of a file's long runs of zeros.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Allocation {
    /// They are holes, and take no space.
    #[default]
    Sparse,
    /// They are stored like any other data, as a swap file needs.
    Dense,
    /// They have space set aside but not written, as after `fallocate`.
    Unwritten,
}

/// What is known about a node besides its kind and content.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attributes {
    /// The permission, set-id and sticky bits: at most `0o7777`.
    pub mode: u16,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// The time of the last change, which also serves as every other time.
    pub mtime: Timestamp,
    /// Extended attributes, among them ACLs and capabilities.
    pub xattrs: Xattrs,
    /// Inode flags.
    pub flags: Flags,
    /// The project id.
    pub project: u32,
    /// How a regular file's zeros are stored.
    pub allocation: Allocation,
    /// The node was made for the filesystem and by no source, so it takes the filesystem's date,
    /// unless `mtime` has been changed from [`Timestamp::DEFAULT_DATE`].
    pub(crate) made_for_filesystem: bool,
}

impl Attributes {
    /// The time of the node in a filesystem with this date.
    pub(crate) fn mtime_given(&self, filesystem_date: Timestamp) -> Timestamp {
        let follows = self.made_for_filesystem && self.mtime == Timestamp::DEFAULT_DATE;
        if follows { filesystem_date } else { self.mtime }
    }
}

/// A device's number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Device {
    /// The driver.
    pub major: u32,
    /// The driver's device.
    pub minor: u32,
}

/// What a node is.
#[derive(Clone, Debug)]
pub enum Kind {
    /// A directory. Its entries are kept by the [`Tree`](super::Tree).
    Directory,
    /// A regular file.
    File(Content),
    /// A symbolic link, with its target.
    Symlink(Box<[u8]>),
    /// A character device.
    CharDevice(Device),
    /// A block device.
    BlockDevice(Device),
    /// A named pipe.
    Fifo,
    /// A Unix socket.
    Socket,
}

impl Kind {
    /// Whether this is still `old`, which was read from an image. A directory's entries do not count.
    pub(crate) fn is_still(&self, old: &Self) -> bool {
        match (self, old) {
            (Self::File(own), Self::File(old)) => own.is_clone_of(old),
            (Self::Symlink(own), Self::Symlink(old)) => own == old,
            (Self::CharDevice(own), Self::CharDevice(old))
            | (Self::BlockDevice(own), Self::BlockDevice(old)) => own == old,
            (Self::Directory, Self::Directory) | (Self::Fifo, Self::Fifo) => true,
            (Self::Socket, Self::Socket) => true,
            _ => false,
        }
    }
}

impl Flag {
    /// Whether a node of this kind can have the flag.
    pub(crate) fn suits(self, kind: &Kind) -> bool {
        match self {
            Self::DirSync | Self::TopDir | Self::ProjectInherit | Self::Casefold => {
                matches!(kind, Kind::Directory)
            }
            Self::Verity => matches!(kind, Kind::File(_)),
            _ => matches!(kind, Kind::File(_) | Kind::Directory),
        }
    }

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

/// A file of any kind, without its names.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Node {
    /// What it is.
    pub kind: Kind,
    /// Its mode, owner, time and the rest.
    pub attributes: Attributes,
}

impl Node {
    /// A node owned by root and dated 1970, with mode 755 for a directory, 777 for a symlink and
    /// 644 for the rest.
    pub fn new(kind: Kind) -> Self {
        let mode = match kind {
            Kind::Directory => 0o755,
            Kind::Symlink(_) => 0o777,
            _ => 0o644,
        };
        Self { kind, attributes: Attributes { mode, ..Attributes::default() } }
    }

    /// A directory.
    pub fn directory() -> Self {
        Self::new(Kind::Directory)
    }

    /// A regular file.
    pub fn file(content: impl Into<Content>) -> Self {
        Self::new(Kind::File(content.into()))
    }

    /// A symbolic link.
    pub fn symlink(target: impl AsRef<[u8]>) -> Self {
        Self::new(Kind::Symlink(target.as_ref().into()))
    }

    /// Sets the permission bits.
    #[must_use]
    pub fn with_mode(mut self, mode: u16) -> Self {
        self.attributes.mode = mode;
        self
    }

    /// Sets the owner and group.
    #[must_use]
    pub fn with_owner(mut self, uid: u32, gid: u32) -> Self {
        (self.attributes.uid, self.attributes.gid) = (uid, gid);
        self
    }

    /// Sets the time.
    #[must_use]
    pub fn with_mtime(mut self, mtime: Timestamp) -> Self {
        self.attributes.mtime = mtime;
        self
    }

    /// Adds an extended attribute.
    #[must_use]
    pub fn with_xattr(mut self, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        self.attributes.xattrs.set(name, value);
        self
    }

    /// Adds an inode flag.
    #[must_use]
    pub fn with_flag(mut self, flag: Flag) -> Self {
        self.attributes.flags.set(flag, true);
        self
    }

    /// Sets the project id.
    #[must_use]
    pub fn with_project(mut self, project: u32) -> Self {
        self.attributes.project = project;
        self
    }

    /// Sets how zeros are stored.
    #[must_use]
    pub fn with_allocation(mut self, allocation: Allocation) -> Self {
        self.attributes.allocation = allocation;
        self
    }

    /// Whether it is a directory.
    pub fn is_directory(&self) -> bool {
        matches!(self.kind, Kind::Directory)
    }
}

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

/// A moment, as seconds since 1970 and a fraction that counts forward from them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(Rust, packed(4))]
pub struct Timestamp {
    seconds: i64,
    nanoseconds: u32,
}

impl Timestamp {
    /// The date of a filesystem that is built without `SOURCE_DATE_EPOCH`: the start of 2000.
    pub(crate) const DEFAULT_DATE: Self = Self { seconds: 946_684_800, nanoseconds: 0 };

    /// Whole seconds among the nanoseconds carry over.
    pub fn new(seconds: i64, nanoseconds: u32) -> Self {
        const SECOND: u32 = 1_000_000_000;
        let seconds = seconds.saturating_add((nanoseconds / SECOND).into());
        Self { seconds, nanoseconds: nanoseconds % SECOND }
    }

    pub(crate) fn of_host((seconds, nanoseconds): crate::host::Moment) -> Self {
        Self::new(seconds, nanoseconds)
    }

    /// Reads decimal seconds such as `-1.25`. Digits past the ninth place are dropped.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        if !fraction.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let (seconds, nanoseconds): (i64, u32) =
            (whole.parse().ok()?, format!("{fraction:0<9.9}").parse().ok()?);
        Some(match whole.starts_with('-') {
            true => Self::new(seconds.checked_sub(1)?, 1_000_000_000 - nanoseconds),
            false => Self::new(seconds, nanoseconds),
        })
    }

    /// Seconds since 1970; negative before it.
    pub fn seconds(self) -> i64 {
        self.seconds
    }

    /// Nanoseconds past the second.
    pub fn nanoseconds(self) -> u32 {
        self.nanoseconds
    }
}

/// Extended attributes, with names and values as `getxattr` gives them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Xattrs(Option<Box<List>>);

/// It is sorted and never empty. Most nodes have no attributes, and pay for one thin pointer.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct List(Box<[Xattr]>);

type Xattr = (Box<[u8]>, Box<[u8]>);

impl Xattrs {
    fn all(&self) -> &[Xattr] {
        self.0.as_ref().map_or(&[], |list| &list.0)
    }

    fn find(&self, name: &[u8]) -> Result<usize, usize> {
        self.all().binary_search_by(|(other, _)| (**other).cmp(name))
    }

    /// Changes the list as a vector. Most nodes have no attributes and few are changed, so the list
    /// is kept without spare capacity.
    fn edit(&mut self, change: impl FnOnce(&mut Vec<Xattr>)) {
        let mut all = self.0.take().map_or(Vec::new(), |list| list.0.into_vec());
        change(&mut all);
        self.0 = (!all.is_empty()).then(|| List(all.into()).into());
    }

    /// Adds an attribute, or replaces its value.
    pub fn set(&mut self, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        let (name, value) = (name.as_ref(), value.as_ref().into());
        match self.find(name) {
            Ok(at) => self.edit(|all| all[at].1 = value),
            Err(at) => self.edit(|all| all.insert(at, (name.into(), value))),
        }
    }

    /// The value of an attribute.
    pub fn get(&self, name: impl AsRef<[u8]>) -> Option<&[u8]> {
        self.find(name.as_ref()).ok().map(|at| &*self.all()[at].1)
    }

    /// Takes an attribute away, if it is there.
    pub fn remove(&mut self, name: impl AsRef<[u8]>) {
        self.retain(|other| other != name.as_ref());
    }

    /// Keeps the attributes whose names `keep` accepts.
    pub fn retain(&mut self, mut keep: impl FnMut(&[u8]) -> bool) {
        self.edit(|all| all.retain(|(name, _)| keep(name)));
    }

    /// Names and values, sorted by name.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&[u8], &[u8])> {
        self.all().iter().map(|(name, value)| (&**name, &**value))
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fraction_counts_forward_even_before_1970() {
        for (text, expected) in [
            ("5", Some((5, 0))),
            ("1.25", Some((1, 250_000_000))),
            ("-1.25", Some((-2, 750_000_000))),
            ("-0.5", Some((-1, 500_000_000))),
            ("-3", Some((-3, 0))),
            ("0.0000000019", Some((0, 1))),
            ("1.-5", None),
            ("", None),
        ] {
            let parsed = Timestamp::parse(text).map(|time| (time.seconds(), time.nanoseconds()));
            assert_eq!(parsed, expected, "{text}");
        }
    }
}
