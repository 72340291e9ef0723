//! One side of a comparison: a node of a tree, or an inode of an image.

use super::{Error, File, FileType, Image, Inode, Result};
use crate::format::acl;
use crate::num::fit;
use crate::{Content, Device, Flags, Kind, Node, Timestamp, Xattrs};
use rayon::prelude::*;
use std::borrow::Cow;
use std::ops::Range;

/// How many bytes are compared at a time.
pub const PIECE: u64 = 256 << 10;

#[expect(clippy::large_enum_variant, reason = "only one batch of these is held at a time")]
pub enum Subject<'a> {
    Stored(&'a Image, Inode),
    /// A node, with the time that a build would give it.
    Source(&'a Node, Timestamp),
}

pub struct Facts<'a> {
    pub file_type: FileType,
    pub mode: u16,
    pub owner: (u32, u32),
    pub mtime: Timestamp,
    pub flags: Flags,
    pub project: u32,
    pub xattrs: Xattrs,
    pub device: Option<Device>,
    pub target: Cow<'a, [u8]>,
    pub bytes: Option<Bytes<'a>>,
}

pub enum Bytes<'a> {
    Stored(File<'a>, u64),
    Source(&'a Content),
}

impl Bytes<'_> {
    pub fn len(&self) -> u64 {
        match self {
            Self::Stored(_, len) => *len,
            Self::Source(content) => content.len(),
        }
    }

    fn data_ranges(&self) -> Vec<Range<u64>> {
        match self {
            Self::Stored(file, _) => file.data_ranges().collect(),
            Self::Source(content) => content.data_ranges().collect(),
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

    /// Holes that both have are not read.
    pub fn first_difference(&self, other: &Self) -> Result<Option<u64>> {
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

pub fn mismatch(a: &[u8], b: &[u8]) -> Option<u64> {
    (a != b).then(|| a.iter().zip(b).take_while(|(a, b)| a == b).count() as u64)
}

impl<'a> Subject<'a> {
    pub fn facts(&self) -> Result<Facts<'a>> {
        Ok(match *self {
            Self::Stored(image, ref inode) => Facts {
                file_type: inode.file_type,
                mode: inode.mode,
                owner: (inode.uid, inode.gid),
                mtime: inode.mtime,
                flags: inode.flags,
                project: inode.project,
                xattrs: image.xattrs(inode)?,
                device: inode.device,
                target: match inode.file_type {
                    FileType::Symlink => image.read_link(inode)?.into(),
                    _ => Cow::default(),
                },
                bytes: match inode.file_type {
                    FileType::Regular => Some(Bytes::Stored(image.open_file(inode)?, inode.size)),
                    _ => None,
                },
            },
            Self::Source(node, mtime) => {
                let a = &node.attributes;
                let mut xattrs = a.xattrs.clone();
                // An ACL may come with any id in the entries that have no use for one.
                for name in ["system.posix_acl_access", "system.posix_acl_default"] {
                    if let Some(value) = xattrs
                        .get(name)
                        .and_then(|value| acl::from_disk(&acl::to_disk(value).ok()?))
                    {
                        xattrs.set(name, value);
                    }
                }
                let (file_type, device, target, bytes) = match &node.kind {
                    Kind::Directory => (FileType::Directory, None, None, None),
                    Kind::File(content) => {
                        (FileType::Regular, None, None, Some(Bytes::Source(content)))
                    }
                    Kind::Symlink(target) => (FileType::Symlink, None, Some(&**target), None),
                    Kind::CharDevice(device) => (FileType::Char, Some(*device), None, None),
                    Kind::BlockDevice(device) => (FileType::Block, Some(*device), None, None),
                    Kind::Fifo => (FileType::Fifo, None, None, None),
                    Kind::Socket => (FileType::Socket, None, None, None),
                };
                let (owner, target) = ((a.uid, a.gid), target.unwrap_or_default().into());
                Facts {
                    file_type,
                    mode: a.mode,
                    owner,
                    mtime,
                    flags: a.flags,
                    project: a.project,
                    xattrs,
                    device,
                    target,
                    bytes,
                }
            }
        })
    }
}
