//! Finds the dm-verity hash tree of a filesystem.

mod check;
mod stored;

pub(crate) use stored::StoredTree;

use super::{Error, Image, Result};
use crate::disk::{Disk, Table};
use crate::ext::format::dm_verity::MAGIC;
use crate::partition::signatures;
use crate::util::num::fit;
use crate::{HashTree, Partition, TreePlace};
use std::path::Path;

/// A filesystem may end before its image does, by a block group that is too short to be used. So
/// this many bytes after it are searched for a tree, not counting holes.
const MOST_SEARCHED: u64 = 64 << 20;
const SECTOR: usize = 512;

impl Image {
    /// The dm-verity hash tree that follows the filesystem, or that has a partition on the same
    /// disk. Its root hash is that of its top block, and nothing has been checked against it.
    ///
    /// # Errors
    /// The image must be readable.
    pub fn hash_tree(&self) -> Result<Option<HashTree>> {
        Ok(self.stored_tree()?.map(|stored| stored.tree))
    }

    pub(crate) fn stored_tree(&self) -> Result<Option<StoredTree>> {
        match self.appended_tree()? {
            Some(stored) => Ok(Some(stored)),
            None => Ok(self.partition().and_then(|own| self.tree_in_a_partition(own))),
        }
    }

    /// The tree at the start of a file.
    fn tree_in_a_file(file: &Path) -> Result<Option<StoredTree>> {
        let disk = Disk::open(file)
            .map_err(|cause| Error::Source(crate::Error::read(file, cause).into()))?;
        Ok(StoredTree::read(&disk, 0..disk.len(), 0, TreePlace::File))
    }

    pub(crate) fn appended_tree(&self) -> Result<Option<StoredTree>> {
        const STEP: u64 = 256 << 10;
        let (disk, start, room) = (self.disk(), self.start(), self.storage.room);
        let (mut at, mut buf) = (self.filesystem_bytes(), Vec::new());
        for _ in 0..MOST_SEARCHED / STEP {
            at = at.max((disk.next_data(start + at) - start) / SECTOR as u64 * SECTOR as u64);
            if at >= room {
                break;
            }
            buf.resize(fit(STEP.min(room - at)), 0);
            disk.read(start + at, &mut buf)?;
            let sectors = (at..).step_by(SECTOR).zip(buf.chunks(SECTOR));
            let found = sectors
                .filter(|(_, sector)| sector.starts_with(MAGIC))
                .filter_map(|(at, _)| {
                    StoredTree::read(disk, start..start + room, at, TreePlace::Appended)
                })
                .find(|StoredTree { tree, .. }| {
                    (self.filesystem_bytes()..=tree.hash_offset).contains(&tree.data_bytes())
                });
            if found.is_some() {
                return Ok(found);
            }
            at += buf.len() as u64;
        }
        Ok(None)
    }

    /// A tree belongs to the partition whose GUID is the first half of its root hash. Failing that,
    /// it belongs to one whose start it has hashed, or else to the only filesystem if it has that
    /// length. Of several that would do, the nearest that follows is taken.
    fn tree_in_a_partition(&self, own: &Partition) -> Option<StoredTree> {
        let (disk, table) = (self.disk(), Table::of(self.disk()));
        let holds_data = |it: &&Partition| !matches!(it.holds, None | Some(signatures::HASH_TREE));
        let is_only = table.partitions.iter().filter(holds_data).count() == 1;
        let lengths = self.filesystem_bytes()..=own.range.end - own.range.start;
        let named_for = |stored: &StoredTree, number| {
            let half = stored.tree.root_hash.as_deref().map(|hash| &hash[..16]);
            table.guid_of(number).is_some_and(|guid| half == Some(guid.as_bytes()))
        };
        let trees = table.partitions.iter().filter_map(|partition| {
            let place = TreePlace::Partition(partition.number);
            let stored = StoredTree::read(disk, partition.range.clone(), 0, place)?;
            let is_named = |it: &Partition| named_for(&stored, it.number);
            let is_hashed = |it: &Partition| stored.starts_like(it.range.start);
            let is_own = if table.partitions.iter().any(is_named) {
                is_named(own)
            } else if table.partitions.iter().any(is_hashed) {
                is_hashed(own)
            } else {
                is_only && lengths.contains(&stored.tree.data_bytes())
            };
            let rank = (!is_named(own), partition.range.start.wrapping_sub(own.range.start));
            is_own.then(|| (rank, stored.in_partition(partition.clone())))
        });
        trees.min_by_key(|(rank, _)| *rank).map(|(_, stored)| stored)
    }
}
