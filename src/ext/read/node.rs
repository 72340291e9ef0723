//! An inode of an image as a node of a tree, with its content by reference.

use super::file::VerityFile;
use super::map::Map;
use super::{FileType, Image, Inode, Result};
use crate::ext::format::features::SHARED_BLOCKS;
use crate::ext::format::inode::flag;
use crate::ext::format::{LogicalBlock, Word};
use crate::ext::old::Losses;
use crate::tree::mapped::{Mapped, Run};
use crate::util::{fit, join64};
use crate::{Allocation, Content, Feature, Flag, Kind, Node, Timestamp};
use std::sync::Arc;

/// A node, and what else was learnt in making it.
pub(crate) struct Converted {
    pub node: Node,
    pub losses: Losses,
    /// The names of the extended attributes that Linux does not list.
    pub unlisted_xattrs: Vec<Vec<u8>>,
}

/// It is told how many blocks a regular file has, and in how many runs, before any is read.
pub(crate) type Claim<'a> = &'a (dyn Fn(&Inode, u64, usize) -> Result<()> + Sync);

impl Image {
    pub(crate) fn node_of(self: &Arc<Self>, inode: &Inode, claim: Claim<'_>) -> Result<Converted> {
        let is_file = inode.file_type == FileType::Regular;
        let map = if is_file { self.open_file(inode)?.map } else { Map::default() };
        self.node_with(inode, &map, false, claim)
    }

    /// If `is_carried`, an encrypted inode is no error: a file has its ciphertext, and a symlink a
    /// target that stands in for its own.
    pub(super) fn node_with(
        self: &Arc<Self>,
        inode: &Inode,
        map: &Map,
        is_carried: bool,
        claim: Claim<'_>,
    ) -> Result<Converted> {
        let device = inode.device.unwrap_or(crate::Device { major: 0, minor: 0 });
        let (mut allocation, mut loses_preallocation) = (Allocation::Sparse, false);
        let is_opaque = is_carried && inode.has(flag::ENCRYPTED);
        let kind = match inode.file_type {
            FileType::Directory => Kind::Directory,
            FileType::Symlink if is_opaque => Kind::Symlink(b"(encrypted)".as_slice().into()),
            FileType::Symlink => Kind::Symlink(self.read_link(inode)?.into()),
            FileType::Char => Kind::CharDevice(device),
            FileType::Block => Kind::BlockDevice(device),
            FileType::Fifo => Kind::Fifo,
            FileType::Socket => Kind::Socket,
            FileType::Regular => {
                claim(
                    inode,
                    map.extents.iter().map(|e| u64::from(e.len)).sum(),
                    map.extents.len(),
                )?;
                let content = match inode.has(flag::INLINE_DATA) {
                    true => {
                        let file = self.content(inode)?;
                        let mut bytes =
                            vec![0; fit(file.data_ranges().map(|r| r.end).sum::<u64>())];
                        file.read_at(0, &mut bytes)?;
                        Content::sparse(inode.size, [(0, bytes.into())])
                    }
                    false if self.leaves_files_unread => {
                        Ok(Content::of_mapped_unread(inode.size, self.mapped(inode, map)))
                    }
                    false => Content::of_mapped(inode.size, self.mapped(inode, map)),
                };
                let content = content.map_err(super::Error::of_disk)?;
                (allocation, loses_preallocation) = self.allocation(&content, map);
                Kind::File(content)
            }
        };
        let mut node = Node::new(kind).with_mode(inode.mode).with_owner(inode.uid, inode.gid);
        let (xattrs, unlisted_xattrs) = self.all_xattrs(inode)?;
        let attributes = &mut node.attributes;
        (attributes.mtime, attributes.xattrs, attributes.allocation) =
            (inode.mtime, xattrs, allocation);
        if self.has(Feature::Project) {
            attributes.project = inode.project;
        }
        // Linux passes some flags from a directory to files of every kind, where they do nothing.
        for flag in inode.flags.iter().filter(|&flag| flag.suits(&node.kind) && self.heeds(flag)) {
            attributes.flags.set(flag, true);
        }
        let is_plain = || VerityFile::open(self, inode)?.is_plain();
        let changes_verity = attributes.flags.has(Flag::Verity)
            && !if is_carried { is_opaque || is_plain().unwrap_or(false) } else { is_plain()? };
        let losses = Losses { preallocation: loses_preallocation, verity: changes_verity };
        Ok(Converted { node, losses, unlisted_xattrs })
    }

    /// `chattr` can set these flags without the feature that gives them an effect.
    fn heeds(&self, flag: Flag) -> bool {
        match flag {
            Flag::ProjectInherit => self.has(Feature::Project),
            Flag::JournalData => self.has(Feature::HasJournal),
            _ => true,
        }
    }

    fn mapped(self: &Arc<Self>, inode: &Inode, map: &Map) -> Mapped {
        let block = self.geometry.block_size.bytes();
        let written = map.extents.iter().filter(|extent| !extent.unwritten);
        let runs =
            written.take_while(|extent| extent.logical.0 * block < inode.size).map(|extent| {
                let (offset, at) = (extent.logical.0 * block, extent.physical.0 * block);
                Run { offset, at, len: (u64::from(extent.len) * block).min(inode.size - offset) }
            });
        Mapped { volume: self.clone(), runs: runs.collect() }
    }

    /// How the image stores the zeros that a tree takes for holes, and whether that loses any
    /// unwritten extent. One allocation must do for the whole file.
    fn allocation(&self, content: &Content, map: &Map) -> (Allocation, bool) {
        let size = self.geometry.block_size;
        let end = size.blocks_for(content.len());
        let data = content.data_ranges().map(|r| r.start / size.bytes()..size.blocks_for(r.end));
        let (mut zeros, mut written, mut unwritten, mut from) = (0, 0, 0, 0);
        for next in data.chain(std::iter::once(end..end)) {
            zeros += next.start - from;
            let extents = map.after(LogicalBlock(from)).iter();
            for extent in extents.take_while(|extent| extent.logical.0 < next.start) {
                let shared = extent.logical_end().0.min(next.start) - extent.logical.0.max(from);
                *(if extent.unwritten { &mut unwritten } else { &mut written }) += shared;
            }
            from = next.end;
        }
        let past_the_end = map.after(LogicalBlock(end)).iter().any(|extent| extent.unwritten);
        // With `shared_blocks`, all the zeros of a filesystem may be one block.
        let allocation = match zeros > 0 && written + unwritten == zeros {
            true if unwritten > 0 => Allocation::Unwritten,
            true if !self.shares_blocks() => Allocation::Dense,
            _ => Allocation::Sparse,
        };
        (allocation, past_the_end || (unwritten > 0 && allocation == Allocation::Sparse))
    }

    /// Whether a block may belong to several files.
    pub(crate) fn shares_blocks(&self) -> bool {
        self.superblock.other_flags(Word::RoCompat) & SHARED_BLOCKS != 0
    }

    pub(crate) fn block_count(&self) -> u64 {
        self.geometry.blocks
    }

    /// When the filesystem was made.
    pub(crate) fn date(&self) -> Timestamp {
        let seconds = join64(self.superblock.mkfs_time, self.superblock.mkfs_time_hi);
        Timestamp::new(seconds.cast_signed(), 0)
    }
}
