//! Compares the names, attributes and bytes of an image with a tree, or with another image.

use super::subject::Subject;
use super::{FileType, Image, Result};
use crate::text::Escaped;
use crate::{Timestamp, Tree};
use rayon::prelude::*;
use std::cmp::Ordering;
use std::collections::{BTreeSet, HashMap};
use std::fmt::Display;

/// How many names are held and compared at a time.
const BATCH: usize = 4096;

/// The kind of a [`Difference`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Cause {
    /// Features, geometry or another setting.
    Options,
    /// The UUID or the hash seed.
    Identity,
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
    /// Words such as `mode 0644 -> 0600`, from the first to the second, with names escaped.
    pub detail: String,
}

/// Collects the differences at one path.
pub(super) struct Notes<'a> {
    pub path: Option<&'a [u8]>,
    pub found: Vec<Difference>,
}

impl Notes<'_> {
    pub fn add(&mut self, cause: Cause, detail: impl Display) {
        self.found.push(Difference {
            cause,
            path: self.path.map(Vec::from),
            detail: detail.to_string(),
        });
    }

    pub fn contrast<T: PartialEq, D: Display>(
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

pub(super) struct Name<'a> {
    path: Vec<u8>,
    /// The first path of the same file, if this is a later one.
    link: Option<Vec<u8>>,
    subject: Subject<'a>,
}

pub(super) fn show_time(time: Timestamp) -> String {
    match (time.seconds(), time.nanoseconds()) {
        (seconds, 0) => seconds.to_string(),
        (seconds @ ..0, nanos) => format!("-{}.{:09}", -(seconds + 1), 1_000_000_000 - nanos),
        (seconds, nanos) => format!("{seconds}.{nanos:09}"),
    }
}

fn compare_names(first: &Name<'_>, second: &Name<'_>) -> Result<Vec<Difference>> {
    use Cause::{Attributes, Content, Times};
    let mut notes = Notes { path: Some(&first.path), found: Vec::new() };
    notes.contrast(Attributes, "hard link to", [&first.link, &second.link], |link| {
        Escaped(link.as_deref().unwrap_or(b"nothing")).to_string()
    });
    if first.link.is_some() && first.link == second.link {
        return Ok(notes.found);
    }
    let (a, b) = (first.subject.facts()?, second.subject.facts()?);
    if a.file_type != b.file_type {
        notes.contrast(Content, "type", [a.file_type, b.file_type], FileType::name);
        return Ok(notes.found);
    }
    notes.contrast(Content, "target", [&*a.target, &*b.target], Escaped);
    if let (Some(a), Some(b)) = (a.device, b.device) {
        notes.contrast(Content, "device", [a, b], |d| format!("{}:{}", d.major, d.minor));
    }
    if let (Some(a), Some(b)) = (&a.bytes, &b.bytes) {
        notes.contrast(Content, "size", [a.len(), b.len()], |len| len);
        if a.len() == b.len()
            && let Some(at) = a.first_difference(b)?
        {
            notes.add(Content, format_args!("content differs at byte {at}"));
        }
    }
    notes.contrast(Attributes, "mode", [a.mode, b.mode], |mode| format!("{mode:04o}"));
    notes.contrast(Attributes, "owner", [a.owner, b.owner], |(uid, gid)| format!("{uid}:{gid}"));
    notes.contrast(Attributes, "project", [a.project, b.project], |id| id);
    notes.contrast(Attributes, "flags", [a.flags, b.flags], |flags| {
        format!("[{}]", flags.iter().map(crate::Flag::name).collect::<Vec<_>>().join(" "))
    });
    for name in
        a.xattrs.iter().chain(b.xattrs.iter()).map(|(name, _)| name).collect::<BTreeSet<_>>()
    {
        let change = match (a.xattrs.get(name), b.xattrs.get(name)) {
            (None, _) => "added",
            (_, None) => "removed",
            (a, b) if a != b => "changed",
            _ => continue,
        };
        notes.add(Attributes, format_args!("xattr {} {change}", Escaped(name)));
    }
    let mut mtimes = [a.mtime, b.mtime];
    if let (Subject::Source(..), Subject::Stored(_, inode)) = (&first.subject, &second.subject)
        && inode.crtime.is_none()
    {
        // An inode with no room for a time of creation has none for nanoseconds.
        mtimes = mtimes.map(|time| Timestamp::new(time.seconds(), 0));
    }
    notes.contrast(Times, "mtime", mtimes, show_time);
    if let (Subject::Stored(left, a), Subject::Stored(right, b)) = (&first.subject, &second.subject)
    {
        super::diff::inodes(&mut notes, [(left, a), (right, b)])?;
    }
    Ok(notes.found)
}

/// Joins two lists of names that are in the order of a walk.
pub(super) fn compare<'a>(
    first: impl Iterator<Item = Result<Name<'a>>>,
    second: impl Iterator<Item = Result<Name<'a>>>,
) -> Result<Vec<Difference>> {
    let (mut first, mut second) = (first.peekable(), second.peekable());
    let slash = |byte: &u8| *byte == b'/';
    let mut pairs = std::iter::from_fn(|| {
        let order = match (first.peek(), second.peek()) {
            (None, None) => return None,
            (Some(Ok(a)), Some(Ok(b))) => a.path.split(slash).cmp(b.path.split(slash)),
            (Some(Err(_)), _) | (_, None) => Ordering::Less,
            _ => Ordering::Greater,
        };
        let (a, b) = (first.next_if(|_| order.is_le()), second.next_if(|_| order.is_ge()));
        Some(a.transpose().and_then(|a| Ok((a, b.transpose()?))))
    });
    let alone = |cause, name: &Name<'_>, detail: &str| Difference {
        cause,
        path: Some(name.path.clone()),
        detail: detail.into(),
    };
    let mut found = Vec::new();
    loop {
        let batch: Vec<_> = pairs.by_ref().take(BATCH).collect::<Result<_>>()?;
        if batch.is_empty() {
            return Ok(found);
        }
        let results = batch.par_iter().map(|pair| match pair {
            (Some(a), Some(b)) => compare_names(a, b),
            (a, b) => Ok(a
                .iter()
                .map(|a| alone(Cause::Removed, a, "removed"))
                .chain(b.iter().map(|b| alone(Cause::Added, b, "added")))
                .collect()),
        });
        for result in results.collect::<Vec<_>>() {
            found.extend(result?);
        }
    }
}

/// The first path that was seen for `key`, unless this is it.
fn earlier<K: Eq + std::hash::Hash>(
    seen: &mut HashMap<K, Vec<u8>>,
    key: K,
    path: &[u8],
) -> Option<Vec<u8>> {
    let first = seen.entry(key).or_insert_with(|| path.into());
    (first != path).then(|| first.clone())
}

impl Image {
    pub(super) fn names(&self) -> impl Iterator<Item = Result<Name<'_>>> {
        let mut seen = HashMap::new();
        self.walk("/").map(move |entry| {
            let super::Entry { path, inode } = entry?;
            let linked = inode.links > 1 && inode.file_type != FileType::Directory;
            let link = linked.then(|| earlier(&mut seen, inode.number, &path)).flatten();
            Ok(Name { path, link, subject: Subject::Stored(self, inode) })
        })
    }

    /// Compares every name, attribute and byte, in parallel, with the tree as the first side.
    ///
    /// What a build does to a tree is no difference: times clamped to `source_date_epoch`, a
    /// `/lost+found` that the tree lacks, and the nanoseconds that 128-byte inodes lose.
    ///
    /// # Errors
    /// Both must be readable.
    pub fn compare(&self, tree: &Tree, source_date_epoch: Option<u64>) -> Result<Vec<Difference>> {
        const LOST_FOUND: &[u8] = b"/lost+found";
        let latest =
            source_date_epoch.and_then(|epoch| Some(Timestamp::new(epoch.try_into().ok()?, 0)));
        let (mut counts, mut seen) = (HashMap::new(), HashMap::new());
        tree.entries().for_each(|entry| *counts.entry(entry.id).or_insert(0u32) += 1);
        let source = tree.entries().map(|crate::Entry { path, id, node }| {
            let link = (counts[&id] > 1).then(|| earlier(&mut seen, id, &path)).flatten();
            let mtime =
                latest.map_or(node.attributes.mtime, |latest| latest.min(node.attributes.mtime));
            Ok(Name { path, link, subject: Subject::Source(node, mtime) })
        });
        let generated = |name: &Name<'_>| {
            name.path == LOST_FOUND
                && tree.get(LOST_FOUND).is_none()
                && matches!(&name.subject, Subject::Stored(_, inode) if inode.file_type == FileType::Directory)
        };
        compare(source, self.names().filter(|name| !name.as_ref().is_ok_and(generated)))
    }
}
