//! Everything that a tree holds, in a form that can be compared.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;

use serde::{Deserialize, Serialize};

/// The entries of a tree by absolute path. The root is `b"/"`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Listing(pub BTreeMap<Vec<u8>, Entry>);

/// What stands at one path.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    /// The type and the content.
    pub kind: Kind,
    /// The `0o7777` bits of the mode.
    pub mode: u16,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// Seconds since 1970, and nanoseconds after that second.
    pub mtime: (i64, u32),
    /// Extended attributes as `getxattr` gives them, ACLs included.
    pub xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
    /// For a non-directory with several names, the smallest of its paths. That path has it too.
    pub first_name: Option<Vec<u8>>,
}

/// The type of an entry, with its content.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Kind {
    /// A directory.
    Dir,
    /// A regular file.
    File {
        /// Its length in bytes.
        len: u64,
        /// The [`Digest`](crate::Digest) of its content.
        digest: u64,
    },
    /// A symbolic link, with its target.
    Symlink(Vec<u8>),
    /// A character device, with its major and minor numbers.
    Char(u32, u32),
    /// A block device, with its major and minor numbers.
    Block(u32, u32),
    /// A named pipe.
    Fifo,
    /// A socket.
    Socket,
}

impl Listing {
    /// One line for each difference, with `self` as what is expected and `other` as what is found.
    pub fn differences(&self, other: &Listing) -> Vec<String> {
        let mut lines = Vec::new();
        for (path, expected, found) in mismatches(&self.0, &other.0) {
            let faults = match (expected, found) {
                (Some(expected), Some(found)) => expected.differences(found),
                (Some(_), None) => vec!["missing".into()],
                (None, _) => vec!["not expected".into()],
            };
            lines.extend(faults.iter().map(|fault| format!("{}: {fault}", printable(path))));
        }
        lines
    }
}

impl Entry {
    fn differences(&self, other: &Entry) -> Vec<String> {
        let optional = |bytes: Option<&Vec<u8>>| match bytes {
            Some(bytes) => format!("\"{}\"", printable(bytes)),
            None => "none".into(),
        };
        let kind = |kind: &Kind| match kind {
            Kind::Symlink(target) => format!("Symlink({})", printable(target)),
            kind => format!("{kind:?}"),
        };
        let fields = [
            contrast("content", &self.kind, &other.kind, kind),
            contrast("mode", self.mode, other.mode, |mode| format!("{mode:04o}")),
            contrast("uid", self.uid, other.uid, debug),
            contrast("gid", self.gid, other.gid, debug),
            contrast("mtime", self.mtime, other.mtime, debug),
            contrast("hard link", self.first_name.as_ref(), other.first_name.as_ref(), optional),
        ];
        let xattrs = mismatches(&self.xattrs, &other.xattrs).map(|(name, expected, found)| {
            contrast(&format!("xattr {}", printable(name)), expected, found, optional)
        });
        fields.into_iter().chain(xattrs).flatten().collect()
    }
}

/// The keys, in order, that two maps do not agree on.
fn mismatches<'a, K: Ord, V: PartialEq>(
    left: &'a BTreeMap<K, V>,
    right: &'a BTreeMap<K, V>,
) -> impl Iterator<Item = (&'a K, Option<&'a V>, Option<&'a V>)> {
    let keys: BTreeSet<_> = left.keys().chain(right.keys()).collect();
    keys.into_iter().map(|key| (key, left.get(key), right.get(key))).filter(|(_, l, r)| l != r)
}

fn contrast<T: PartialEq>(
    what: &str,
    expected: T,
    found: T,
    show: impl Fn(T) -> String,
) -> Option<String> {
    (expected != found)
        .then(|| format!("{what}: expected {}, found {}", show(expected), show(found)))
}

fn debug(value: impl Debug) -> String {
    format!("{value:?}")
}

/// Any bytes as one line of bounded length.
pub(crate) fn printable(bytes: &[u8]) -> String {
    const END: usize = 80;
    if bytes.len() <= 3 * END {
        return bytes.escape_ascii().to_string();
    }
    let (head, tail) = (&bytes[..END], &bytes[bytes.len() - END..]);
    format!("{}[{} bytes]{}", head.escape_ascii(), bytes.len() - 2 * END, tail.escape_ascii())
}
