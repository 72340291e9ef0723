//! Checks the small, ordinary files of an edited image without making their nodes, and reads those of
//! one directory if the edit turns out to need them.
//!
//! A file is deferred only if an edit that leaves it alone has no reason to change a byte of it, and
//! if reading it cannot fail. Any other is read with the rest, which also reports its damage.

use super::map::Map;
use super::old::named_inode;
use super::survey::{self, list};
use super::{FileType, Image, Inode, Result};
use crate::ext::deferred::DeferredFiles;
use crate::ext::format::block_map::DIRECT;
use crate::ext::format::inode::flag;
use crate::ext::format::{InodeNumber, LogicalBlock, Word, extent};
use crate::ext::old::{DeferredFile, OldInode, numbers};
use crate::ext::survey::{Listed, Listing};
use crate::util::{Le32, fit, is_zero, zero_extended};
use crate::{Feature, HOLE_SIZE, Timestamp};
use foldhash::HashSetExt;
use rayon::prelude::*;
use std::sync::Arc;

/// How many files of a directory one task checks.
const TASK: usize = 512;

impl Image {
    /// Whether the planner can do without some of the files. Quota, for one, needs every owner.
    pub(crate) fn can_defer_files(&self) -> bool {
        self.orphans.is_empty()
            && self.geometry.cluster_blocks == 1
            && !self.has(Feature::Quota)
            && !self.shares_blocks()
            && self.superblock.other_flags(Word::Compat) == 0
    }

    /// Takes the files that can be deferred out of a listing, which still has inode numbers.
    pub(super) fn defer_files(
        &self,
        directory: &OldInode,
        listing: &mut Listing,
        limit: Timestamp,
    ) -> Option<DeferredFiles> {
        let mut names = foldhash::HashSet::with_capacity(listing.names.len());
        if directory.flags() & (flag::ENCRYPTED | flag::CASEFOLD | flag::INLINE_DATA) != 0
            || !listing.names.iter().all(|it| names.insert(&*it.name))
        {
            return None;
        }
        let mut numbers = Vec::from_iter(listing.names.iter().map(|it| it.inode.0));
        numbers.sort_unstable();
        let parts: Vec<_> =
            numbers.par_chunks(TASK).map(|it| self.check_files(it, limit)).collect();
        let mut files = DeferredFiles::joined(parts.iter());
        let taken = listing.names.extract_if(.., |it| files.has(InodeNumber(it.inode.0)));
        files.name_bytes = taken.map(|it| it.name.len() as u64).sum();
        listing.names.shrink_to_fit();
        (files.count > 0).then_some(files)
    }

    /// Those of the inodes that can be deferred. The ranges of the result may be in any order.
    fn check_files(&self, inodes: &[u32], limit: Timestamp) -> DeferredFiles {
        let mut files = DeferredFiles::default();
        for inode in self.inodes(inodes).flatten() {
            let latest =
                [inode.atime, inode.ctime, inode.mtime].into_iter().chain(inode.crtime).max();
            let map = (latest <= Some(limit)).then(|| self.map_if_ordinary(&inode));
            let Some(map) = map.flatten() else { continue };
            let blocks = map.extents.iter().map(|it| numbers(it.span()));
            files.add(InodeNumber(inode.number), blocks, latest);
        }
        files
    }

    /// The blocks of a file that can be deferred. It has one name, is too short to have holes, and owns
    /// no block but those of its data.
    fn map_if_ordinary(&self, inode: &Inode) -> Option<Map> {
        let is_shallow = match inode.has(flag::EXTENTS) {
            true => zero_extended::<extent::Header>(&inode.map).depth == 0,
            false => is_zero(&inode.map[fit::<usize, _>(DIRECT) * size_of::<Le32>()..]),
        };
        let is_ordinary = (inode.file_type, inode.links) == (FileType::Regular, 1)
            && inode.size < HOLE_SIZE
            && is_shallow
            && inode.xattr_block.is_none()
            && !inode.has(flag::ENCRYPTED | flag::VERITY | flag::INLINE_DATA)
            && self.check_named(inode).is_ok()
            && inode.own_xattrs().is_ok_and(|xattrs| {
                xattrs.iter().all(|it| it.entry.value_inode == 0 && self.xattr_value(it).is_ok())
            });
        let end = LogicalBlock(self.geometry.block_size.blocks_for(inode.size));
        let map = is_ordinary.then(|| self.map(inode))?.ok()?;
        (map.end() <= end && map.extents.iter().all(|it| !it.unwritten)).then_some(map)
    }

    /// Reads the deferred files of the directory with this inode number, in the order of theirs. They
    /// stay in several lists, since one would take as much memory again while it is put together.
    pub(crate) fn read_deferred(
        self: &Arc<Self>,
        directory: u32,
        files: &DeferredFiles,
    ) -> Result<Vec<Vec<DeferredFile>>> {
        let directory = self.inode(directory)?;
        let names = list(self, &directory, &self.map(&directory)?)?.names.into_iter().enumerate();
        let mut names = Vec::from_iter(names.filter(|(_, it)| files.has(InodeNumber(it.inode.0))));
        names.sort_unstable_by_key(|(_, it)| it.inode.0);
        let numbers = Vec::from_iter(names.iter().map(|(_, it)| it.inode.0));
        let changed = || directory.damage("its files changed while they were read");
        if numbers.len() != files.count {
            return Err(changed());
        }
        let storer =
            |inode: &Inode, map: &Map| named_inode(self, inode, map, &|_| false, &|_, _, _| Ok(()));
        let file = |(inode, (position, listed)): (Result<Inode>, (usize, Listed))| {
            let inode = inode?;
            self.map_if_ordinary(&inode).ok_or_else(changed)?;
            let read = survey::read(self, &inode, Some(&storer))?;
            let old = OldInode { names: 1, ..read.old.expect("there is a storer") };
            Ok(DeferredFile { position, listed, base_inode: read.base_inode, old })
        };
        let task = |(numbers, names): (&[u32], Vec<_>)| {
            self.inodes(numbers).zip(names).map(file).collect::<Result<Vec<_>>>()
        };
        let parts = numbers.par_chunks(TASK).zip(names.into_par_iter().chunks(TASK));
        parts.map(task).collect::<Vec<_>>().into_iter().collect()
    }
}
