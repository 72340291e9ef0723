//! One file, directory, link or device, and its attributes.

use super::{Content, Flag, Flags, Timestamp, Xattrs};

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
