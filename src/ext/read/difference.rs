//! The ways in which two images, or a tree and an image, can differ.

use std::fmt::Display;

/// The kind of a [`Difference`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Cause {
    /// Features, geometry or another setting.
    Options,
    /// Only the second has the path.
    Added,
    /// Only the first has the path.
    Removed,
    /// The type, the bytes, a link's target or a device's number.
    Content,
    /// The mode, owner, flags, project, extended attributes or hard links.
    Attributes,
    /// Times.
    Times,
    /// The UUID or the hash seed, which by default change whenever the tree or the options do.
    Identity,
    /// Inode numbers or blocks, and nothing else.
    Placement,
    /// Bytes that no file or setting accounts for.
    Other,
}

impl Cause {
    /// Its name in lower case.
    pub fn name(self) -> &'static str {
        match self {
            Self::Options => "options",
            Self::Identity => "identity",
            Self::Added => "added",
            Self::Removed => "removed",
            Self::Content => "content",
            Self::Attributes => "attributes",
            Self::Times => "times",
            Self::Placement => "placement",
            Self::Other => "other",
        }
    }
}

macro_rules! fields {
    ($($(#[$doc:meta])* $variant:ident = $name:literal, $cause:ident;)*) => {
        /// What a [`Difference`] is in. It is finer than its [`Cause`].
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[non_exhaustive]
        pub enum Field {
            $($(#[$doc])* $variant,)*
        }

        impl Field {
            /// Every field.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// Its name in lower case, such as `atime` or `hash_seed`.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            /// The cause of a difference in it.
            pub fn cause(self) -> Cause {
                match self {
                    $(Self::$variant => Cause::$cause,)*
                }
            }
        }
    };
}

fields! {
    /// The family of a filesystem, or the kind of thing that a partition holds.
    Filesystem = "filesystem", Options;
    /// A feature.
    Features = "features", Options;
    /// A size or a count, of a filesystem or a disk.
    Geometry = "geometry", Options;
    /// Another setting in the superblock.
    Settings = "settings", Options;
    /// The label of a filesystem.
    Label = "label", Options;
    /// A partition table, or an entry of it.
    Table = "table", Options;
    /// A path that only the second has.
    Added = "added", Added;
    /// A path that only the first has.
    Removed = "removed", Removed;
    /// The type of a file.
    Type = "type", Content;
    /// The length of a regular file.
    Size = "size", Content;
    /// The bytes of a regular file, or of a partition that holds no filesystem.
    Content = "content", Content;
    /// The target of a symlink.
    Target = "target", Content;
    /// The number of a device.
    Device = "device", Content;
    /// The permissions, set-id and sticky bits.
    Mode = "mode", Attributes;
    /// The owner or the group.
    Owner = "owner", Attributes;
    /// The project id.
    Project = "project", Attributes;
    /// The inode flags.
    Flags = "flags", Attributes;
    /// An extended attribute or an ACL.
    Xattrs = "xattrs", Attributes;
    /// Which names are hard links to one file.
    Links = "links", Attributes;
    /// The time of the last change of content.
    Mtime = "mtime", Times;
    /// The time of the last access.
    Atime = "atime", Times;
    /// The time of the last change of the inode.
    Ctime = "ctime", Times;
    /// The time of creation.
    Crtime = "crtime", Times;
    /// When the filesystem was made, written, mounted or checked.
    SuperblockTimes = "superblock_times", Times;
    /// The UUID of a filesystem or a partition, or the GUID or signature of a disk.
    Uuid = "uuid", Identity;
    /// The seed of directory hashes.
    HashSeed = "hash_seed", Identity;
    /// The root hash of a dm-verity tree.
    RootHash = "root_hash", Identity;
    /// The number of an inode.
    Inode = "inode", Placement;
    /// The blocks that a file lies in.
    Blocks = "blocks", Placement;
    /// Whether the filesystem is clean.
    State = "state", Other;
    /// Bytes that no file or setting accounts for.
    Bytes = "bytes", Other;
}

/// One way in which two things differ.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Difference {
    /// Its kind.
    pub cause: Cause,
    /// What it is in.
    pub field: Field,
    /// The path, unless it concerns the whole filesystem.
    pub path: Option<Vec<u8>>,
    /// Words such as `mode 0644 -> 0600`, from the first to the second, for people: names are
    /// escaped, and the wording may change.
    pub detail: String,
}

/// Collects the differences at one path, or those of the whole filesystem.
pub(crate) struct Differences<'a> {
    pub path: Option<&'a [u8]>,
    pub found: Vec<Difference>,
}

impl Differences<'_> {
    pub(crate) fn add(&mut self, field: Field, detail: impl Display) {
        self.found.push(Difference {
            cause: field.cause(),
            field,
            path: self.path.map(Vec::from),
            detail: detail.to_string(),
        });
    }

    /// Adds a difference of the form `what a -> b`, unless the two values are equal.
    pub(crate) fn contrast<T: PartialEq, D: Display>(
        &mut self,
        field: Field,
        what: &str,
        [a, b]: [T; 2],
        show: impl Fn(T) -> D,
    ) {
        if a != b {
            self.add(field, format_args!("{what} {} -> {}", show(a), show(b)));
        }
    }
}
