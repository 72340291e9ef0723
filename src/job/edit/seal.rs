//! The hash tree of an edited filesystem: whether the old one stays, what a new one is like, and
//! what else a change makes stale.

use super::slot::{Room, Slot};
use crate::block::BlockDevice;
use crate::ext::read::Image;
use crate::partition::{Table, gpt};
use crate::util::{hex, overlaps};
use crate::vdisk::Disk;
use crate::verity::fec::Fec;
use crate::verity::foreign;
use crate::verity::stored::StoredTree;
use crate::{
    BaseConcern, Concern, DiskConcern, DiskProblem, DmVerity, HashTree, OptionError, OptionName,
    Partition, Result, TreePlace,
};
use std::ops::Range;
use uuid::Uuid;

/// What vouches for the blocks of the old filesystem.
pub(super) enum Seal {
    None,
    /// A tree with the superblock of `veritysetup`.
    Tree(Box<StoredTree>),
    /// The footer of Android Verified Boot.
    Avb,
    /// A tree with no superblock, in this partition or else after the filesystem.
    BareTree(Option<u32>),
}

/// The hash tree that an edit writes.
pub(super) enum NewTree {
    /// The old one, byte for byte.
    Kept(HashTree),
    Made(HashTree),
}

impl NewTree {
    pub(super) fn get(&self) -> &HashTree {
        let (Self::Kept(tree) | Self::Made(tree)) = self;
        tree
    }

    pub(super) fn made(&self) -> Option<&HashTree> {
        if let Self::Made(tree) = self { Some(tree) } else { None }
    }
}

impl Seal {
    /// Looks for what has no superblock, around the filesystem that is at `data`.
    pub(super) fn foreign(image: &Image, slot: &Slot, data: &Range<u64>) -> Self {
        let (disk, tail) = (image.disk(), data.end..slot.reach().max(data.end));
        if foreign::has_avb_footer(disk, &tail) {
            Self::Avb
        } else if foreign::is_bare_tree(disk, &tail, data) {
            Self::BareTree(None)
        } else {
            image.partition_of_bare_tree().map_or(Self::None, |it| Self::BareTree(Some(it)))
        }
    }

    pub(super) fn tree(&self) -> Option<&StoredTree> {
        if let Self::Tree(stored) = self { Some(stored) } else { None }
    }

    /// The old tree, if that follows the filesystem.
    pub(super) fn appended(&self) -> Option<&StoredTree> {
        self.tree().filter(|old| old.tree.place == TreePlace::Appended)
    }

    /// The tree for a filesystem of `size` bytes with this UUID. It has the parameters of the old
    /// one, unless others are asked for.
    pub(super) fn tree_for(
        &self,
        image: &Image,
        asked: Option<&DmVerity>,
        (size, uuid): (u64, Uuid),
        is_resized: bool,
    ) -> Result<Option<HashTree>> {
        let (old, default) = (self.tree().map(|old| &old.tree), DmVerity::default());
        let Some(asked) = asked.or(old.map(|_| &default)) else { return Ok(None) };
        let place = match (old.map(|old| old.place), &asked.file) {
            (Some(TreePlace::Partition(number)), Some(_)) => {
                let reason = format!("partition {number} holds the hash tree");
                Err(OptionError::unsuitable(OptionName::DmVerityFile, reason))?
            }
            (_, Some(_)) => TreePlace::File,
            (place, None) => place.unwrap_or(TreePlace::Appended),
        };
        let mut tree = HashTree::planned(asked, size, uuid, place);
        let in_file = in_file(image, asked).map(|stored| stored.tree);
        let Some(old) = old.or(in_file.as_ref()) else { return Ok(Some(tree)) };
        tree.salt = asked.salt.clone().unwrap_or_else(|| old.salt.clone());
        tree.uuid = asked.uuid.unwrap_or(old.uuid);
        (tree.data_block_size, tree.hash_block_size) = (old.data_block_size, old.hash_block_size);
        if old.function().is_some() {
            (tree.algorithm, tree.hash_type) = (old.algorithm.clone(), old.hash_type);
        }
        let least = size.div_ceil(tree.data_block_size.into()).max(2);
        let has_room = |own: &Partition| old.data_bytes() <= own.range.end - own.range.start;
        let is_same_data =
            !is_resized && old.place != TreePlace::File && image.partition().is_none_or(has_room);
        tree.data_blocks = if is_same_data { old.data_blocks.max(least) } else { least };
        if place == TreePlace::Appended {
            let next = tree.data_bytes().next_multiple_of(tree.hash_block_size.into());
            let stays = (!is_resized || has_gap(old)) && tree.data_bytes() <= old.hash_offset;
            tree.hash_offset = if stays { old.hash_offset } else { next };
        }
        Ok(Some(tree))
    }

    /// Whether a new tree fits in the old one's partition, if that has one.
    pub(super) fn has_room_for(&self, tree: &HashTree) -> bool {
        let own = self.tree().filter(|old| old.partition().is_some());
        own.is_none_or(|old| {
            tree.hash_bytes() <= old.range.end.min(old.disk.size()) - old.range.start
        })
    }

    /// Where a new tree goes in the disk, unless it has a file of its own.
    pub(super) fn place_of(&self, tree: &HashTree, slot: &Slot) -> Result<Option<Range<u64>>> {
        let start = match (tree.place, self.tree()) {
            (TreePlace::Appended, _) => slot.range.start + tree.hash_offset,
            (TreePlace::Partition(own), Some(old)) => {
                let place = old.range.start..old.range.start + tree.hash_bytes();
                if !slot.table.is_clear(&place, Some(own)) || overlaps(&place, &slot.range) {
                    Err(DiskProblem::Damaged("the place of its hash tree's partition"))?;
                }
                place.start
            }
            _ => return Ok(None),
        };
        Ok(Some(start..start + tree.hash_bytes()))
    }

    /// The partitions of the data and of the tree, if their GUIDs are the halves of the root hash.
    pub(super) fn discoverable_pair(&self, image: &Image, table: &Table) -> Option<[u32; 2]> {
        let old = self.tree()?;
        let numbers = [image.partition()?.number, old.partition()?];
        let halves = gpt::halves_of(old.tree.root_hash.as_deref()?);
        (halves.map(Some) == numbers.map(|number| table.guid_of(number))).then_some(numbers)
    }

    /// What a change to the filesystem makes stale, if it is in no tree that is made anew.
    pub(super) fn foreign_concern(
        &self,
        slot: &Slot,
        room: &Room,
        end: u64,
    ) -> Option<DiskConcern> {
        match *self {
            Self::Avb => {
                let is_erased = room.place.end > end && room.place.end >= slot.reach();
                Some(DiskConcern::StaleAvb { is_erased })
            }
            Self::BareTree(partition) => Some(DiskConcern::TreeWithoutSuperblock(partition)),
            Self::None | Self::Tree(_) => None,
        }
    }

    /// What a new tree makes out of date, besides the root hash, and the FEC data that is made anew.
    pub(super) fn consequences(
        &self,
        image: &Image,
        (slot, room): (&Slot, &Room),
        new: &HashTree,
        asked: Option<&DmVerity>,
    ) -> Result<(Vec<Concern>, Option<Fec>)> {
        let in_file = asked.and_then(|asked| in_file(image, asked));
        let Some(old) = self.tree().or(in_file.as_ref()) else { return Ok(Default::default()) };
        let is_moved = new.place == TreePlace::Appended && new.hash_offset != old.tree.hash_offset;
        let pair = self.discoverable_pair(image, &slot.table);
        let (fec, stale_fec) = match OldFec::of(old, slot)? {
            Some(found) if found.can_be_made_for(old, new, room) => (found.fec, None),
            found => (None, found.map(|found| found.concern(old, new, room))),
        };
        let concerns: [Option<Concern>; 5] = [
            signature_partition(image.disk(), &slot.table, old)
                .map(|number| BaseConcern::StaleSignature(number).into()),
            old.function.is_none().then(|| BaseConcern::ChangedHashTree.into()),
            (is_moved && has_gap(&old.tree))
                .then(|| DiskConcern::MovedHashTree(new.hash_offset).into()),
            pair.map(|[data, tree]| DiskConcern::ChangedPartitionUuids(data, tree).into()),
            stale_fec.map(Into::into),
        ];
        Ok((concerns.into_iter().flatten().collect(), fec))
    }
}

/// Whether the offset of an appended tree was chosen, and is not just the end of its data.
fn has_gap(tree: &HashTree) -> bool {
    tree.hash_offset > tree.data_bytes().next_multiple_of(tree.hash_block_size.into())
}

/// The tree of the old filesystem, if that is in the file that the new one goes to.
fn in_file(image: &Image, asked: &DmVerity) -> Option<StoredTree> {
    let path = asked.file.as_deref().filter(|path| path.is_file())?;
    StoredTree::in_file(path).ok()?.filter(|old| old.starts_like(image.disk(), image.start()))
}

/// Data that follows a tree, or the FEC data of that tree in another partition.
struct OldFec {
    partition: Option<u32>,
    /// Its first byte that is not zero.
    first: u64,
    /// Its parameters, if it is the parity of the old blocks.
    fec: Option<Fec>,
}

impl OldFec {
    fn of(old: &StoredTree, slot: &Slot) -> Result<Option<Self>> {
        let end = if old.tree.place == TreePlace::Appended { slot.reach() } else { old.range.end };
        let is_in_disk = old.tree.place != TreePlace::File;
        let find = |place: &Range<u64>, first| {
            is_in_disk.then(|| Fec::find(old, slot.range.start, place, first))?
        };
        let after = old.disk.first_nonzero(old.extent().end..end)?.map(|first| {
            let place = old.extent().end..end.min(old.disk.size());
            Self { partition: None, first, fec: find(&place, first) }
        });
        if after.as_ref().is_some_and(|after| after.fec.is_some()) {
            return Ok(after);
        }
        let unknown = slot.table.partitions.iter().filter(|it| it.holds.is_none());
        let mut elsewhere = unknown.filter_map(|Partition { number, range, .. }| {
            let fec = find(&(range.start..range.end.min(old.disk.size())), range.start)?;
            Some(Self { partition: Some(*number), first: range.start, fec: Some(fec) })
        });
        Ok(elsewhere.next().or(after))
    }

    /// Whether it, and all that it covers, stay where they are.
    fn can_be_made_for(&self, old: &StoredTree, new: &HashTree, room: &Room) -> bool {
        let shape = |it: &HashTree| (it.place, it.hash_offset, it.data_blocks, it.hash_bytes());
        self.fec.is_some()
            && shape(&old.tree) == shape(new)
            && room.end() == room.place.end
            && !room.place.contains(&self.first)
    }

    fn concern(self, old: &StoredTree, new: &HashTree, room: &Room) -> DiskConcern {
        let Self { partition, first, fec } = self;
        let (mut options, mut is_erased) = (new.veritysetup_options(), false);
        if partition.is_none() {
            let (block, end) = (u64::from(new.hash_block_size), new.hash_offset + new.hash_bytes());
            let start = fec.as_ref().map_or(first, |fec| fec.start);
            let offset = (start - old.range.start) / block * block;
            is_erased = offset < end
                || new.place == TreePlace::File
                || (new.place == TreePlace::Appended && room.place.contains(&first));
            options += &format!(" --fec-offset {}", if is_erased { end } else { offset });
        }
        options.extend(fec.map(|fec| format!(" --fec-roots {}", fec.roots)));
        DiskConcern::StaleFec { partition, options, is_erased }
    }
}

/// The number of a partition that holds a signature of the old root hash, as systemd stores it.
fn signature_partition(disk: &Disk, table: &Table, old: &StoredTree) -> Option<u32> {
    let root_hash = hex(old.tree.root_hash.as_deref()?);
    let is_signature = |partition: &&Partition| {
        let mut head = [0; 4096];
        disk.read_at(partition.range.start, &mut head).is_ok()
            && head[0] == b'{'
            && memchr::memmem::find(&head, root_hash.as_bytes()).is_some()
    };
    table.partitions.iter().find(is_signature).map(|partition| partition.number)
}
