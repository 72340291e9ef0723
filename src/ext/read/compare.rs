//! Compares the names, attributes and bytes of an image with a tree, or with another image.

use super::difference::Differences;
use super::{Difference, Error, Field, File, FileType, Image, Inode, Result};
use crate::ext::format::{acl, xattr};
use crate::ext::inode_kind::file_type;
use crate::util::{Escaped, fit};
use crate::{Attributes, Content, Device, Flag, Flags, Kind, NodeId, Timestamp, Tree, Xattrs};
use rayon::prelude::*;
use std::borrow::Cow;
use std::cmp::Ordering;
use std::collections::{BTreeSet, HashMap};
use std::iter::Peekable;
use std::ops::Range;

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
            (Some(Ok(a)), Some(Ok(b))) if a.path != b.path => {
                a.path.split(slash).cmp(b.path.split(slash))
            }
            // The paths are equal, or one side has ended or failed, so whatever stands on either comes next.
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

    fn differences(&self, ignored: &[Field]) -> Result<Vec<Difference>> {
        let (field, name) = match self {
            Self::Both(a, b) => return contrast_names(a, b, ignored),
            Self::First(name) => (Field::Removed, name),
            Self::Second(name) => (Field::Added, name),
        };
        let mut differences = Differences { path: Some(&name.path), found: Vec::new() };
        differences.add(field, field.name());
        Ok(differences.found)
    }
}

/// Joins two lists of names that are in the order of a walk, and compares each pair.
///
/// One difference can hide the next, as an mtime hides an atime. Those in the `ignored` fields hide
/// none. They are still reported, so that the caller knows that something accounts for other bytes.
pub(super) fn compare<'a>(
    first: impl Iterator<Item = Result<Name<'a>>>,
    second: impl Iterator<Item = Result<Name<'a>>>,
    ignored: &[Field],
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
        let results: Vec<_> = batch.par_iter().map(|pair| pair.differences(ignored)).collect();
        for result in results {
            found.extend(result?);
        }
    }
}

/// A tree, and what gives the attributes by which each of its nodes is compared.
pub(crate) type Seen<'a> = (&'a Tree, &'a dyn Fn(&Attributes) -> Attributes);

/// Compares two trees as FAT would hold them, where the root has no attributes and a hard link is a
/// copy.
pub(crate) fn compare_as_fat(sides: [Seen<'_>; 2], ignored: &[Field]) -> Result<Vec<Difference>> {
    let [first, second] = sides.map(|(tree, seen)| {
        tree.entries().skip(1).map(move |crate::Entry { path, node, .. }| {
            let subject = Subject::Source(&node.kind, Cow::Owned(seen(&node.attributes)), None);
            Ok(Name { path, link: None, subject })
        })
    });
    compare(first, second, ignored)
}

/// Compares every name, attribute and byte of two trees.
pub(crate) fn compare_trees(trees: [&Tree; 2], ignored: &[Field]) -> Result<Vec<Difference>> {
    let [first, second] = trees.map(|tree| tree_names(tree, |attributes| attributes.mtime));
    compare(first, second, ignored)
}

/// Which side of a comparison a tree is, where the other is a filesystem.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Order {
    TreeFirst,
    TreeSecond,
}

fn tree_names(
    tree: &Tree,
    mtime: impl Fn(&Attributes) -> Timestamp,
) -> impl Iterator<Item = Result<Name<'_>>> {
    let (mut counts, mut seen) = (vec![0u8; tree.id_limit()], HashMap::new());
    for id in tree.nodes_from(&[NodeId::ROOT]) {
        counts[id.index()] = counts[id.index()].saturating_add(1);
    }
    tree.entries().map(move |crate::Entry { path, id, node }| {
        let link = (counts[id.index()] > 1).then(|| earlier(&mut seen, id, &path)).flatten();
        let (attributes, mtime) = (Cow::Borrowed(&node.attributes), mtime(&node.attributes));
        Ok(Name { path, link, subject: Subject::Source(&node.kind, attributes, Some(mtime)) })
    })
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
        self.compare_in_order((tree, Order::TreeFirst), source_date_epoch, &[])
    }

    pub(crate) fn compare_in_order(
        &self,
        (tree, order): (&Tree, Order),
        source_date_epoch: Option<u64>,
        ignored: &[Field],
    ) -> Result<Vec<Difference>> {
        const LOST_FOUND: &[u8] = b"/lost+found";
        let latest =
            source_date_epoch.and_then(|epoch| Some(Timestamp::new(epoch.try_into().ok()?, 0)));
        // The options of the build are not known here, so the date that it gave to a generated
        // `lost+found` is taken from the image.
        let date = self.lookup(LOST_FOUND).map(|inode| inode.mtime).unwrap_or_default();
        let source = tree_names(tree, |attributes| {
            let mtime = attributes.mtime_given(date);
            latest.map_or(mtime, |latest| latest.min(mtime))
        });
        let generated = |name: &Name<'_>| {
            name.path == LOST_FOUND
                && tree.get(LOST_FOUND).is_none()
                && matches!(&name.subject, Subject::Stored(_, inode) if inode.file_type == FileType::Directory)
        };
        let own = self.names().filter(|name| !name.as_ref().is_ok_and(generated));
        match order {
            Order::TreeFirst => compare(source, own, ignored),
            Order::TreeSecond => compare(own, source, ignored),
        }
    }
}

/// A path, and what one side has there.
pub(crate) struct Name<'a> {
    pub path: Vec<u8>,
    /// If the path is a hard link to a file that was seen earlier, the first path of that file.
    pub link: Option<Vec<u8>>,
    pub subject: Subject<'a>,
}

fn contrast_names(
    first: &Name<'_>,
    second: &Name<'_>,
    ignored: &[Field],
) -> Result<Vec<Difference>> {
    let mut differences = Differences { path: Some(&first.path), found: Vec::new() };
    differences.contrast(Field::Links, "hard link to", [&first.link, &second.link], |link| {
        Escaped(link.as_deref().unwrap_or(b"nothing")).to_string()
    });
    // The file was compared under its first name.
    if first.link.is_some() && first.link == second.link {
        return Ok(differences.found);
    }
    let (a, b) = (first.subject.facts()?, second.subject.facts()?);
    if a.file_type != b.file_type {
        differences.contrast(Field::Type, "type", [a.file_type, b.file_type], FileType::name);
        return Ok(differences.found);
    }
    content(&mut differences, &a, &b, ignored)?;
    attributes(&mut differences, &a, &b);
    let mtimes = [a.mtime, b.mtime];
    match (&first.subject, &second.subject) {
        (Subject::Stored(left, a), Subject::Stored(right, b)) => {
            times_or_placement(&mut differences, [(left, a), (right, b)], ignored)?;
        }
        // An inode that has no room for `i_crtime` has none for nanoseconds either.
        (_, Subject::Stored(_, inode)) | (Subject::Stored(_, inode), _)
            if inode.crtime.is_none() =>
        {
            differences.contrast(
                Field::Mtime,
                "mtime",
                mtimes.map(|time| time.seconds()),
                |time| time,
            );
        }
        _ => differences.contrast(Field::Mtime, "mtime", mtimes, show_time),
    }
    Ok(differences.found)
}

fn content(
    differences: &mut Differences<'_>,
    a: &Facts<'_>,
    b: &Facts<'_>,
    ignored: &[Field],
) -> Result<()> {
    differences.contrast(Field::Target, "target", [&*a.target, &*b.target], Escaped);
    if let (Some(a), Some(b)) = (a.device, b.device) {
        differences.contrast(Field::Device, "device", [a, b], |device| {
            format!("{}:{}", device.major, device.minor)
        });
    }
    if let (Some(a), Some(b)) = (&a.bytes, &b.bytes) {
        differences.contrast(Field::Size, "size", [a.len(), b.len()], |len| len);
        let end = (a.len() != b.len()).then(|| a.len().min(b.len()));
        if (end.is_none() || ignored.contains(&Field::Size))
            && let Some(at) = a.first_difference(b)?.or(end)
        {
            differences.add(Field::Content, format_args!("content differs at byte {at}"));
        }
    }
    Ok(())
}

fn attributes(differences: &mut Differences<'_>, a: &Facts<'_>, b: &Facts<'_>) {
    differences.contrast(Field::Mode, "mode", [a.mode, b.mode], |mode| format!("{mode:04o}"));
    let owners = [(a.uid, a.gid), (b.uid, b.gid)];
    differences.contrast(Field::Owner, "owner", owners, |(uid, gid)| format!("{uid}:{gid}"));
    differences.contrast(Field::Project, "project", [a.project, b.project], |id| id);
    differences.contrast(Field::Flags, "flags", [a.flags, b.flags], |flags| {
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
        differences.add(Field::Xattrs, format_args!("xattr {} {change}", Escaped(name)));
    }
}

/// Compares the times, inode numbers and blocks of two stored inodes. A file that changed is
/// expected to differ in these too, so each is reported only if nothing else differs so far.
fn times_or_placement(
    differences: &mut Differences<'_>,
    [(left, a), (right, b)]: [(&Image, &Inode); 2],
    ignored: &[Field],
) -> Result<()> {
    let is_same_so_far =
        |it: &Differences<'_>| it.found.iter().all(|it| ignored.contains(&it.field));
    let times = [
        (Field::Mtime, Some([a.mtime, b.mtime])),
        (Field::Atime, Some([a.atime, b.atime])),
        (Field::Ctime, Some([a.ctime, b.ctime])),
        (Field::Crtime, a.crtime.zip(b.crtime).map(Into::into)),
    ];
    for (field, both) in times {
        if let Some(both) = both.filter(|_| is_same_so_far(differences)) {
            differences.contrast(field, field.name(), both, show_time);
        }
    }
    if is_same_so_far(differences) {
        differences.contrast(Field::Inode, "inode", [a.number, b.number], |number| number);
    }
    if is_same_so_far(differences)
        && (left.map(a)?, a.xattr_block) != (right.map(b)?, b.xattr_block)
    {
        differences.add(Field::Blocks, "in other blocks");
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

/// How many bytes are compared at a time.
pub(crate) const PIECE: u64 = 256 << 10;

/// What one side of a comparison has at a path.
pub(crate) enum Subject<'a> {
    Stored(&'a Image, Inode),
    /// A node of a tree, with the mtime that a build would give it if that is not its own.
    Source(&'a Kind, Cow<'a, Attributes>, Option<Timestamp>),
}

/// What is compared, in one form for both kinds of subject.
pub(crate) struct Facts<'a> {
    pub file_type: FileType,
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub mtime: Timestamp,
    pub flags: Flags,
    pub project: u32,
    pub xattrs: Xattrs,
    pub device: Option<Device>,
    pub target: Cow<'a, [u8]>,
    pub bytes: Option<Bytes<'a>>,
}

/// The content of a regular file. A stored one comes with its length.
pub(crate) enum Bytes<'a> {
    Stored(File<'a>, u64),
    Source(&'a Content),
}

impl Bytes<'_> {
    pub(crate) fn len(&self) -> u64 {
        match self {
            Self::Stored(_, len) => *len,
            Self::Source(content) => content.len(),
        }
    }

    fn data_ranges(&self) -> Vec<Range<u64>> {
        match self {
            Self::Stored(file, _) => file.data_ranges().collect(),
            Self::Source(content) => content.ranges_to_compare(),
        }
    }

    fn read(&self, range: Range<u64>) -> Result<Vec<u8>> {
        let mut buf = vec![0; fit(range.end - range.start)];
        match self {
            Self::Stored(file, _) => drop(file.read_at(range.start, &mut buf)?),
            Self::Source(content) => content
                .read_at(range.start, &mut buf)
                .map_err(|error| Error::Source(error.into()))?,
        }
        Ok(buf)
    }

    /// The offset of the first byte that differs. Ranges that are holes on both sides are not read.
    fn first_difference(&self, other: &Self) -> Result<Option<u64>> {
        let mut ranges = [self.data_ranges(), other.data_ranges()].concat();
        let len = self.len().min(other.len());
        ranges.iter_mut().for_each(|range| range.end = range.end.min(len));
        ranges.sort_unstable_by_key(|range| range.start);
        let mut done = 0;
        for range in ranges {
            let start = range.start.max(done);
            let differ = |piece: u64| {
                let at = start + piece * PIECE;
                let piece = at..range.end.min(at + PIECE);
                Ok(mismatch(&self.read(piece.clone())?, &other.read(piece)?).map(|n| at + n))
            };
            let pieces = 0..range.end.saturating_sub(start).div_ceil(PIECE);
            if let Some(found) =
                pieces.into_par_iter().find_map_first(|piece| differ(piece).transpose())
            {
                return found.map(Some);
            }
            done = done.max(range.end);
        }
        Ok(None)
    }
}

/// The offset of the first byte that differs.
pub(crate) fn mismatch(a: &[u8], b: &[u8]) -> Option<u64> {
    (a != b).then(|| a.iter().zip(b).take_while(|(a, b)| a == b).count() as u64)
}

impl<'a> Subject<'a> {
    pub(crate) fn facts(&self) -> Result<Facts<'a>> {
        match *self {
            Self::Stored(image, ref inode) => Facts::stored(image, inode),
            Self::Source(kind, ref attributes, mtime) => {
                Ok(Facts::source(kind, attributes, mtime.unwrap_or(attributes.mtime)))
            }
        }
    }
}

impl<'a> Facts<'a> {
    fn stored(image: &'a Image, inode: &Inode) -> Result<Self> {
        let Inode { file_type, mode, uid, gid, mtime, flags, project, device, .. } = *inode;
        let xattrs = image.xattrs(inode)?;
        let (mut target, mut bytes) = (Cow::default(), None);
        match file_type {
            FileType::Symlink => target = image.read_link(inode)?.into(),
            FileType::Regular => bytes = Some(Bytes::Stored(image.open_file(inode)?, inode.size)),
            FileType::Directory
            | FileType::Char
            | FileType::Block
            | FileType::Fifo
            | FileType::Socket => {}
        }
        Ok(Self { file_type, mode, uid, gid, mtime, flags, project, xattrs, device, target, bytes })
    }

    fn source(kind: &'a Kind, attributes: &Attributes, mtime: Timestamp) -> Self {
        let Attributes { mode, uid, gid, flags, project, .. } = *attributes;
        let (file_type, xattrs) = (file_type(kind), as_read_back(&attributes.xattrs));
        let (mut device, mut target, mut bytes) = (None, Cow::default(), None);
        match kind {
            Kind::File(content) => bytes = Some(Bytes::Source(content)),
            Kind::Symlink(path) => target = Cow::Borrowed(&**path),
            Kind::CharDevice(number) | Kind::BlockDevice(number) => device = Some(*number),
            Kind::Directory | Kind::Fifo | Kind::Socket => {}
        }
        Self { file_type, mode, uid, gid, mtime, flags, project, xattrs, device, target, bytes }
    }
}

/// The attributes as `getxattr` would return them from an image. Only ACLs change: an empty one is
/// dropped, and ext4 does not store the ids of entries that name no user or group.
pub(crate) fn as_read_back(xattrs: &Xattrs) -> Xattrs {
    let mut xattrs = xattrs.clone();
    for name in [xattr::ACCESS_ACL_NAME, xattr::DEFAULT_ACL_NAME] {
        if xattrs.get(name).is_some_and(|value| acl::is_empty(name, value)) {
            xattrs.remove(name);
        }
        let stored = xattrs.get(name).and_then(|value| acl::to_disk(value).ok());
        if let Some(value) = stored.as_deref().and_then(acl::from_disk) {
            xattrs.set(name, value);
        }
    }
    xattrs
}
