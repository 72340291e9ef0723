//! Compares the names, attributes and bytes of an image with a tree, or with another image.

use super::contrast::{Name, contrast_names};
use super::subject::Subject;
use super::{Cause, Difference, FileType, Image, Result};
use crate::{Timestamp, Tree};
use rayon::prelude::*;
use std::cmp::Ordering;
use std::collections::HashMap;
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
