//! One side of a comparison: a node of a tree, or an inode of an image.

use super::{Error, File, FileType, Image, Inode, Result};
use crate::ext::format::{acl, xattr};
use crate::ext::inode_kind::file_type;
use crate::util::num::fit;
use crate::{Attributes, Content, Device, Flags, Kind, Node, Timestamp, Xattrs};
use rayon::prelude::*;
use std::borrow::Cow;
use std::ops::Range;

/// How many bytes are compared at a time.
pub(crate) const PIECE: u64 = 256 << 10;

/// What one side of a comparison has at a path.
#[expect(clippy::large_enum_variant, reason = "only one batch of these is held at a time")]
pub(crate) enum Subject<'a> {
    Stored(&'a Image, Inode),
    /// A node of a tree, with the mtime that a build would give it.
    Source(&'a Node, Timestamp),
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
    pub(crate) fn first_difference(&self, other: &Self) -> Result<Option<u64>> {
        let mut ranges = [self.data_ranges(), other.data_ranges()].concat();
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
            Self::Source(node, mtime) => Ok(Facts::source(node, mtime)),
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

    fn source(node: &'a Node, mtime: Timestamp) -> Self {
        let Attributes { mode, uid, gid, flags, project, .. } = node.attributes;
        let (file_type, xattrs) = (file_type(&node.kind), as_read_back(&node.attributes.xattrs));
        let (mut device, mut target, mut bytes) = (None, Cow::default(), None);
        match &node.kind {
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
