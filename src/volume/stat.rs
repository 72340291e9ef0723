//! What `stat` tells of a file, in one form for every filesystem.

use crate::ext::inode_kind::file_type;
use crate::ext::read::{FileType, Inode};
use crate::fat::read::Entry;
use crate::{Attributes, Device, Flags, Kind, Node, Timestamp};

/// The fields are those of an [`Inode`].
pub(crate) struct Stat {
    pub number: u64,
    pub file_type: FileType,
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub links: u16,
    pub size: u64,
    pub atime: Timestamp,
    pub mtime: Timestamp,
    pub ctime: Timestamp,
    pub crtime: Option<Timestamp>,
    pub flags: Flags,
    pub project: u32,
    pub device: Option<Device>,
}

impl Stat {
    pub(crate) fn of_inode(inode: &Inode) -> Self {
        let Inode { file_type, mode, uid, gid, links, size, flags, project, device, .. } = *inode;
        let (number, Inode { atime, mtime, ctime, crtime, .. }) = (inode.number.into(), inode);
        Self {
            number,
            file_type,
            mode,
            uid,
            gid,
            links,
            size,
            atime: *atime,
            mtime: *mtime,
            ctime: *ctime,
            crtime: *crtime,
            flags,
            project,
            device,
        }
    }

    /// A file or a directory of FAT, which has no inodes. The place of its entry stands for a number.
    pub(crate) fn of_fat(entry: &Entry) -> Self {
        let file_type = if entry.is_directory() { FileType::Directory } else { FileType::Regular };
        Self {
            number: entry.offset / crate::fat::format::ENTRY_LEN,
            atime: entry.atime(),
            crtime: entry.crtime(),
            ..Self::plain(file_type, entry.mode(), entry.size(), entry.mtime())
        }
    }

    /// A node of a tree, which has no number and does not know its links.
    pub(crate) fn of_node(node: &Node) -> Self {
        let Attributes { mode, uid, gid, mtime, flags, project, .. } = node.attributes;
        let (size, device) = match &node.kind {
            Kind::File(content) => (content.len(), None),
            Kind::Symlink(target) => (target.len() as u64, None),
            Kind::CharDevice(device) | Kind::BlockDevice(device) => (0, Some(*device)),
            Kind::Directory | Kind::Fifo | Kind::Socket => (0, None),
        };
        let plain = Self::plain(file_type(&node.kind), mode, size, mtime);
        Self { uid, gid, flags, project, device, ..plain }
    }

    fn plain(file_type: FileType, mode: u16, size: u64, mtime: Timestamp) -> Self {
        Self {
            number: 0,
            file_type,
            mode,
            uid: 0,
            gid: 0,
            links: 1,
            size,
            atime: mtime,
            mtime,
            ctime: mtime,
            crtime: None,
            flags: Flags::default(),
            project: 0,
            device: None,
        }
    }
}
