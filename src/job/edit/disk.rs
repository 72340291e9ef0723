//! The disk around an edited filesystem: the room that the filesystem has in it, the bytes that stay,
//! and the hash tree that is made anew.

use super::base::has_only_zeros;
use crate::block::concat::{Concat, Window, Writes};
use crate::block::{BlockDevice, BlockDeviceExt, Shared, Span};
use crate::ext::read::{self, Image};
use crate::partition::{Table, gpt};
use crate::vdisk::Disk;
use crate::verity::Hasher;
use crate::verity::stored::StoredTree;
use crate::{
    BaseConcern, DiskProblem, HashTree, OptionError, OptionName, Partition, Result, Summary,
    TreePlace, WriteOptions, verity as dm_verity,
};
use std::io;
use std::ops::Range;
use std::sync::Arc;

/// What an edit replaces: a partition, a whole file, or just the filesystem if it was found by an
/// offset at which no partition starts.
pub(crate) struct Slot {
    pub range: Range<u64>,
    /// Whether nothing but a partition table follows it.
    pub is_last: bool,
    /// The length of the image in it.
    size: u64,
}

/// The new length of a place, and what must be written to the partition table for that.
pub(crate) struct Room {
    pub len: u64,
    pub patches: Writes,
}

impl Slot {
    pub(crate) fn of(image: &Image, size: u64) -> Self {
        let (start, disk_len) = (image.start(), image.disk().size());
        match image.partition() {
            Some(partition) => Self {
                // A table may be wrong about where a filesystem or its disk ends.
                range: start..partition.range.end.clamp(start + size, disk_len),
                is_last: Table::of(image.disk()).is_last(partition.number),
                size,
            },
            None => Self { range: start..start + size, is_last: start + size == disk_len, size },
        }
    }

    pub(crate) fn len(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// A place that is last follows the size of its image. Any other stays as it is.
    pub(crate) fn room_for(&self, image: &Image, size: u64) -> Result<Room> {
        let (len, patches) = match image.partition() {
            _ if size == self.size || (!self.is_last && size <= self.len()) => (self.len(), vec![]),
            Some(partition) if partition.range.end >= self.range.end => {
                let resized = Table::of(image.disk()).resized(partition.number, size)?;
                (resized.partition.end - resized.partition.start, resized.writes)
            }
            Some(_) => Err(DiskProblem::FixedSize("its filesystem is longer than it"))?,
            None if self.is_last => (size, Vec::new()),
            None => Err(DiskProblem::FixedSize("other bytes follow it"))?,
        };
        Ok(Room { len, patches })
    }

    /// Whether anything but zeros lies between the end of the filesystem and that of the place.
    pub(crate) fn has_tail(&self, image: &Image, filesystem_bytes: u64) -> Result<bool> {
        const STEP: u64 = 1 << 20;
        let (disk, mut at) = (image.disk(), self.range.start + filesystem_bytes);
        let read = |at, buf: &mut [u8]| Ok(disk.read_at(at, buf).map_err(read::Error::Io)?);
        while at < self.range.end {
            let start = disk.next_data(at).min(self.range.end);
            at = (start + STEP).min(self.range.end);
            if !has_only_zeros(start..at, read)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// Outside the filesystem, holes shorter than this may be written as zeros.
const STEP: u64 = 64 << 10;

/// The disk with `filesystem` in `place`, which gets a new length.
pub(crate) fn with_filesystem<'a>(
    disk: &'a Disk,
    place: Range<u64>,
    room: &Room,
    filesystem: Shared<'a>,
) -> Concat<'a> {
    let (after, len) = (place.start + room.len, disk.size() - (place.end - place.start) + room.len);
    let kept = |range| Arc::new(Kept(Window { device: disk.shared(), range }, disk));
    Concat::new(len)
        .with_zeros(0..len)
        .with(0, kept(0..place.start))
        .with(after, kept(place.end..disk.size()))
        .with(place.start, filesystem)
        .with_writes(room.patches.clone())
}

/// A part of the old disk.
struct Kept<'a>(Window<'static>, &'a Disk);

impl BlockDevice for Kept<'_> {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        Ok(self.0.read_at(offset, buf).map_err(|cause| self.1.read_error(cause))?)
    }

    fn span_at(&self, offset: u64) -> Span {
        match self.0.next_data(offset) {
            data if data > offset => Span::unused(offset..data),
            _ => Span::data(offset..self.size().min(offset + STEP)),
        }
    }

    fn check_unchanged(&self) -> io::Result<()> {
        self.0.check_unchanged()
    }
}

/// The tree that an edited filesystem gets: the one that is asked for, or else one like the old.
pub(crate) fn new_tree(
    old: Option<&StoredTree>,
    summary: &Summary,
    options: &WriteOptions,
) -> Result<Option<HashTree>> {
    if old.is_none() && options.dm_verity.is_none() {
        return Ok(None);
    }
    let mut asked = options.dm_verity.clone().unwrap_or_default();
    asked.salt = asked.salt.or_else(|| old.map(|old| old.tree.salt.clone()));
    asked.uuid = asked.uuid.or(old.map(|old| old.tree.uuid));
    let place = match (old.map(|old| old.tree.place), &asked.file) {
        (Some(TreePlace::Partition(number)), Some(file)) => {
            let expected = format!("none, since partition {number} holds the tree");
            Err(OptionError::invalid(OptionName::DmVerityFile, file.display(), &expected))?
        }
        (_, Some(_)) => TreePlace::File,
        (place, None) => place.unwrap_or(TreePlace::Appended),
    };
    let tree = HashTree::planned(&asked, summary.size_bytes, summary.uuid, place);
    let room = old.filter(|old| old.partition().is_some()).map(|it| it.range.end - it.range.start);
    if room.is_some_and(|room| tree.hash_bytes() > room) {
        Err(DiskProblem::FixedSize("the partition of its hash tree is too small for the new one"))?;
    }
    Ok(Some(tree))
}

/// Puts the new tree in the partition of the old one. If the GUIDs of that partition and of `data`
/// were the halves of the old root hash, they become those of the new one.
pub(crate) fn with_tree_partition<'a>(
    mut whole: Concat<'a>,
    disk: &Disk,
    (data, old): (&Partition, &StoredTree),
    hasher: &Arc<Hasher<'a>>,
) -> Result<Concat<'a>> {
    let Some(own) = old.partition() else { return Ok(whole) };
    let (table, numbers) = (Table::of(disk), [data.number, own]);
    if !table.is_clear(&old.range, Some(own)) {
        return Err(DiskProblem::Damaged("the place of its hash tree's partition").into());
    }
    let tree = Concat::new(old.range.end - old.range.start).with(0, hasher.tree());
    whole = whole.with(old.range.start, Arc::new(tree));
    let halves = old.tree.root_hash.as_deref().map(gpt::halves_of);
    let Some(halves) = halves.filter(|both| both.map(Some) == numbers.map(|n| table.guid_of(n)))
    else {
        return Ok(whole);
    };
    let (shape, hasher) = (table.with_guids(numbers, halves)?, hasher.clone());
    let make = move || Ok(table.with_guids(numbers, gpt::halves_of(&hasher.root_hash()?))?);
    Ok(whole.with_late_writes(&shape, make))
}

/// What the new tree makes out of date, besides the root hash.
pub(crate) fn concerns(disk: &Disk, old: &StoredTree) -> impl Iterator<Item = BaseConcern> {
    let HashTree { root_hash, algorithm, data_block_size, hash_block_size, .. } = &old.tree;
    // A tree of another `hash_type` has no root hash here.
    let is_alike = root_hash.is_some()
        && algorithm == dm_verity::ALGORITHM
        && [*data_block_size, *hash_block_size].map(u64::from) == [dm_verity::BLOCK; 2];
    let signature = signature_partition(disk, old).map(BaseConcern::StaleSignature);
    signature.into_iter().chain((!is_alike).then_some(BaseConcern::ChangedHashTree))
}

/// The number of a partition that holds a signature of the old root hash, as systemd stores it.
fn signature_partition(disk: &Disk, old: &StoredTree) -> Option<u32> {
    let root_hash = crate::util::text::hex(old.tree.root_hash.as_deref()?);
    let is_signature = |partition: &&Partition| {
        let mut head = [0; 4096];
        disk.read_at(partition.range.start, &mut head).is_ok()
            && head[0] == b'{'
            && memchr::memmem::find(&head, root_hash.as_bytes()).is_some()
    };
    Table::of(disk).partitions.iter().find(is_signature).map(|partition| partition.number)
}
