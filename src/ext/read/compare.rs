//! Compares the names, attributes and bytes of an image with a tree, or with another image.

use super::difference::Differences;
use super::subject::{Facts, Subject};
use super::{Cause, Difference, FileType, Image, Inode, Result};
use crate::util::text::Escaped;
use crate::{Flag, Timestamp, Tree};
use rayon::prelude::*;
use std::cmp::Ordering;
use std::collections::{BTreeSet, HashMap};
use std::iter::Peekable;

/// How many names are held and compared at a time.
const BATCH: usize = 4096;
/// A batch also ends once its paths have this many bytes, as those of a very deep tree soon do.
const BATCH_PATH_BYTES: usize = 16 << 20;

/// A path, and the sides that have it.
#[expect(clippy::large_enum_variant, reason = "only one batch of these is held at a time")]
enum Pair<'a> {
    First(Name<'a>),
    Second(Name<'a>),
    Both(Name<'a>, Name<'a>),
}

impl<'a> Pair<'a> {
    /// Takes the next path of two lists that are in the order of a walk.
    fn next(
        first: &mut Peekable<impl Iterator<Item = Result<Name<'a>>>>,
        second: &mut Peekable<impl Iterator<Item = Result<Name<'a>>>>,
    ) -> Result<Option<Self>> {
        let slash = |byte: &u8| *byte == b'/';
        let order = match (first.peek(), second.peek()) {
            (Some(Ok(a)), Some(Ok(b))) => a.path.split(slash).cmp(b.path.split(slash)),
            // One side has ended or failed, so whatever stands on either comes next.
            _ => Ordering::Equal,
        };
        let a = first.next_if(|_| order.is_le()).transpose()?;
        let b = second.next_if(|_| order.is_ge()).transpose()?;
        Ok(match (a, b) {
            (Some(a), Some(b)) => Some(Self::Both(a, b)),
            (Some(a), None) => Some(Self::First(a)),
            (None, b) => b.map(Self::Second),
        })
    }

    fn differences(&self) -> Result<Vec<Difference>> {
        let (cause, name) = match self {
            Self::Both(a, b) => return contrast_names(a, b),
            Self::First(name) => (Cause::Removed, name),
            Self::Second(name) => (Cause::Added, name),
        };
        Ok(vec![Difference { cause, path: Some(name.path.clone()), detail: cause.name().into() }])
    }
}

/// Joins two lists of names that are in the order of a walk, and compares each pair.
pub(super) fn compare<'a>(
    first: impl Iterator<Item = Result<Name<'a>>>,
    second: impl Iterator<Item = Result<Name<'a>>>,
) -> Result<Vec<Difference>> {
    let (mut first, mut second) = (first.peekable(), second.peekable());
    let mut pairs = std::iter::from_fn(|| Pair::next(&mut first, &mut second).transpose());
    let mut found = Vec::new();
    loop {
        let (mut batch, mut path_bytes) = (Vec::new(), 0);
        while batch.len() < BATCH
            && path_bytes < BATCH_PATH_BYTES
            && let Some(pair) = pairs.next().transpose()?
        {
            let (Pair::First(name) | Pair::Second(name) | Pair::Both(name, _)) = &pair;
            path_bytes += name.path.len();
            batch.push(pair);
        }
        if batch.is_empty() {
            return Ok(found);
        }
        // The results are collected in order first, so that the error reported does not depend on
        // the threads.
        let results: Vec<_> = batch.par_iter().map(Pair::differences).collect();
        for result in results {
            found.extend(result?);
        }
    }
}

/// The first path that was seen for `key`, or `None` if `path` is the first. This finds hard links.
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
    /// Fails if the image is damaged, or a file of the tree cannot be read.
    pub fn compare(&self, tree: &Tree, source_date_epoch: Option<u64>) -> Result<Vec<Difference>> {
        const LOST_FOUND: &[u8] = b"/lost+found";
        let latest =
            source_date_epoch.and_then(|epoch| Some(Timestamp::new(epoch.try_into().ok()?, 0)));
        // The options of the build are not known here, so the date that it gave to a generated
        // `lost+found` is taken from the image.
        let date = self.lookup(LOST_FOUND).map(|inode| inode.mtime).unwrap_or_default();
        let (mut counts, mut seen) = (HashMap::new(), HashMap::new());
        for entry in tree.entries() {
            *counts.entry(entry.id).or_insert(0u32) += 1;
        }
        let source = tree.entries().map(|crate::Entry { path, id, node }| {
            let link = (counts[&id] > 1).then(|| earlier(&mut seen, id, &path)).flatten();
            let mtime = node.attributes.mtime_given(date);
            let mtime = latest.map_or(mtime, |latest| latest.min(mtime));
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

/// A path, and what one side has there.
pub(crate) struct Name<'a> {
    pub path: Vec<u8>,
    /// If the path is a hard link to a file that was seen earlier, the first path of that file.
    pub link: Option<Vec<u8>>,
    pub subject: Subject<'a>,
}

pub(crate) fn contrast_names(first: &Name<'_>, second: &Name<'_>) -> Result<Vec<Difference>> {
    let mut differences = Differences { path: Some(&first.path), found: Vec::new() };
    differences.contrast(Cause::Attributes, "hard link to", [&first.link, &second.link], |link| {
        Escaped(link.as_deref().unwrap_or(b"nothing")).to_string()
    });
    // The file was compared under its first name.
    if first.link.is_some() && first.link == second.link {
        return Ok(differences.found);
    }
    let (a, b) = (first.subject.facts()?, second.subject.facts()?);
    if a.file_type != b.file_type {
        differences.contrast(Cause::Content, "type", [a.file_type, b.file_type], FileType::name);
        return Ok(differences.found);
    }
    content(&mut differences, &a, &b)?;
    attributes(&mut differences, &a, &b);
    let mtimes = [a.mtime, b.mtime];
    match (&first.subject, &second.subject) {
        (Subject::Stored(left, a), Subject::Stored(right, b)) => {
            times_or_placement(&mut differences, [(left, a), (right, b)])?;
        }
        // An inode that has no room for `i_crtime` has none for nanoseconds either.
        (_, Subject::Stored(_, inode)) if inode.crtime.is_none() => {
            differences.contrast(
                Cause::Times,
                "mtime",
                mtimes.map(|time| time.seconds()),
                |time| time,
            );
        }
        _ => differences.contrast(Cause::Times, "mtime", mtimes, show_time),
    }
    Ok(differences.found)
}

fn content(differences: &mut Differences<'_>, a: &Facts<'_>, b: &Facts<'_>) -> Result<()> {
    differences.contrast(Cause::Content, "target", [&*a.target, &*b.target], Escaped);
    if let (Some(a), Some(b)) = (a.device, b.device) {
        differences.contrast(Cause::Content, "device", [a, b], |device| {
            format!("{}:{}", device.major, device.minor)
        });
    }
    if let (Some(a), Some(b)) = (&a.bytes, &b.bytes) {
        differences.contrast(Cause::Content, "size", [a.len(), b.len()], |len| len);
        if a.len() == b.len()
            && let Some(at) = a.first_difference(b)?
        {
            differences.add(Cause::Content, format_args!("content differs at byte {at}"));
        }
    }
    Ok(())
}

fn attributes(differences: &mut Differences<'_>, a: &Facts<'_>, b: &Facts<'_>) {
    let cause = Cause::Attributes;
    differences.contrast(cause, "mode", [a.mode, b.mode], |mode| format!("{mode:04o}"));
    let owners = [(a.uid, a.gid), (b.uid, b.gid)];
    differences.contrast(cause, "owner", owners, |(uid, gid)| format!("{uid}:{gid}"));
    differences.contrast(cause, "project", [a.project, b.project], |id| id);
    differences.contrast(cause, "flags", [a.flags, b.flags], |flags| {
        format!("[{}]", flags.iter().map(Flag::name).collect::<Vec<_>>().join(" "))
    });
    let names: BTreeSet<_> = a.xattrs.iter().chain(b.xattrs.iter()).map(|(name, _)| name).collect();
    for name in names {
        let change = match (a.xattrs.get(name), b.xattrs.get(name)) {
            (None, _) => "added",
            (_, None) => "removed",
            (a, b) if a != b => "changed",
            _ => continue,
        };
        differences.add(cause, format_args!("xattr {} {change}", Escaped(name)));
    }
}

/// Compares the times, inode numbers and blocks of two stored inodes. A file that changed is
/// expected to differ in these too, so each is reported only if nothing else differs so far.
fn times_or_placement(
    differences: &mut Differences<'_>,
    [(left, a), (right, b)]: [(&Image, &Inode); 2],
) -> Result<()> {
    let times = [
        ("mtime", Some([a.mtime, b.mtime])),
        ("atime", Some([a.atime, b.atime])),
        ("ctime", Some([a.ctime, b.ctime])),
        ("crtime", a.crtime.zip(b.crtime).map(Into::into)),
    ];
    for (name, both) in times {
        if let Some(both) = both
            && differences.found.is_empty()
        {
            differences.contrast(Cause::Times, name, both, show_time);
        }
    }
    if differences.found.is_empty() {
        differences.contrast(Cause::Placement, "inode", [a.number, b.number], |number| number);
    }
    if differences.found.is_empty()
        && (left.map(a)?, a.xattr_block) != (right.map(b)?, b.xattr_block)
    {
        differences.add(Cause::Placement, "in other blocks");
    }
    Ok(())
}

/// A time as decimal seconds. Before 1970 the nanoseconds still count forward from a negative
/// second, so -2 seconds and 250,000,000 nanoseconds is shown as -1.750000000.
fn show_time(time: Timestamp) -> String {
    const SECOND: u32 = 1_000_000_000;
    match (time.seconds(), time.nanoseconds()) {
        (seconds, 0) => seconds.to_string(),
        (seconds @ ..0, nanos) => format!("-{}.{:09}", -(seconds + 1), SECOND - nanos),
        (seconds, nanos) => format!("{seconds}.{nanos:09}"),
    }
}
