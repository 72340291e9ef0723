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

/// One way in which two things differ.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Difference {
    /// Its kind.
    pub cause: Cause,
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
    pub(crate) fn add(&mut self, cause: Cause, detail: impl Display) {
        self.found.push(Difference {
            cause,
            path: self.path.map(Vec::from),
            detail: detail.to_string(),
        });
    }

    /// Adds a difference of the form `what a -> b`, unless the two values are equal.
    pub(crate) fn contrast<T: PartialEq, D: Display>(
        &mut self,
        cause: Cause,
        what: &str,
        [a, b]: [T; 2],
        show: impl Fn(T) -> D,
    ) {
        if a != b {
            self.add(cause, format_args!("{what} {} -> {}", show(a), show(b)));
        }
    }
}
