//! Finds the dm-verity hash tree of a filesystem, and checks the filesystem against it from the root
//! hash down, as the kernel would.

use super::check::MOST_FINDINGS;
use super::{Damage, Error, Image, Result, Structure, Unsupported};
use crate::block::{BlockDevice, BlockDeviceExt};
use crate::partition::{Table, signatures};
use crate::util::{Escaped, fit, hex, is_zero};
use crate::vdisk::Disk;
use crate::verity::stored::StoredTree;
use crate::verity::{MAGIC, foreign};
use crate::{HashTree, Partition, TreePlace};
use rayon::prelude::*;
use std::collections::HashMap;
use std::path::Path;

/// A filesystem may end before its image does, by a block group that is too short to be used. So
/// this many bytes after it are searched for a tree, not counting holes.
const MOST_SEARCHED: u64 = 64 << 20;
const SECTOR: usize = 512;

/// How many blocks of hashes are checked before the findings are counted.
const ROUND: usize = 1024;

/// Blocks that follow each other in a disk, and whose hashes one level of the tree holds.
struct Hashed<'a> {
    disk: &'a Disk,
    start: u64,
    block_size: u64,
    blocks: u64,
}

fn of_the_tree(block: u64, problem: String) -> Vec<Damage> {
    vec![Damage { structure: Structure::HashTree, block, inode: None, problem }]
}

/// What a hash tree may cover: a filesystem of any kind, or all that a partition holds.
pub(crate) struct Covered<'a> {
    pub disk: &'a Disk,
    /// Where it starts in the disk.
    pub start: u64,
    /// Its length, or 0 if that is not known.
    pub len: u64,
    /// How many bytes there are from `start` to the end of the partition or the disk.
    pub room: u64,
    pub partition: Option<&'a Partition>,
    /// The filesystem, if it can say which file owns a block.
    pub image: Option<&'a Image>,
}

impl<'a> Covered<'a> {
    /// A partition that holds neither ext nor FAT.
    pub(crate) fn of_partition(disk: &'a Disk, partition: &'a Partition) -> Self {
        let start = partition.range.start;
        let room = partition.range.end.min(disk.size()).saturating_sub(start);
        let len = signatures::read_only_len(disk, start).unwrap_or(0).min(room);
        Self { disk, start, len, room, partition: Some(partition), image: None }
    }

    /// The tree that follows it, or that has a partition in `table`.
    pub(crate) fn stored_tree(&self, table: &Table) -> Result<Option<StoredTree>> {
        Ok(self.appended_tree()?.or_else(|| self.tree_in_a_partition(table)))
    }

    /// The tree at the start of a file.
    pub(crate) fn tree_in_a_file(file: &Path) -> Result<Option<StoredTree>> {
        StoredTree::in_file(file)
            .map_err(|cause| Error::Source(crate::Error::read(file, cause).into()))
    }

    pub(crate) fn appended_tree(&self) -> Result<Option<StoredTree>> {
        const STEP: u64 = 256 << 10;
        let (disk, start, room) = (self.disk, self.start, self.room);
        // An image that was found by its offset has all the rest of the disk as its room.
        let room = self.partition.map_or(room, |own| room.min(own.range.end - start));
        let (mut at, mut buf) = (self.len, Vec::new());
        for _ in 0..MOST_SEARCHED / STEP {
            at = at.max(
                (disk.next_data(start.saturating_add(at)) - start) / SECTOR as u64 * SECTOR as u64,
            );
            if at >= room {
                break;
            }
            buf.resize(fit(STEP.min(room - at)), 0);
            disk.read_at(start + at, &mut buf)?;
            let sectors = (at..).step_by(SECTOR).zip(buf.chunks(SECTOR));
            let found = sectors
                .filter(|(_, sector)| sector.starts_with(MAGIC))
                .filter_map(|(at, _)| {
                    StoredTree::read(disk, start..start + room, at, TreePlace::Appended)
                })
                .find(|StoredTree { tree, .. }| {
                    // If the length is not known, a tree that is only part of a file must not count.
                    let least = if self.len == 0 { tree.hash_offset } else { self.len };
                    (least..=tree.hash_offset).contains(&tree.data_bytes())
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
    fn tree_in_a_partition(&self, table: &Table) -> Option<StoredTree> {
        let (disk, own) = (self.disk, self.partition?);
        let holds_data = |it: &&Partition| !matches!(it.holds, None | Some(signatures::HASH_TREE));
        let is_only = table.partitions.iter().filter(holds_data).count() == 1;
        let lengths = self.len..=own.range.end - own.range.start;
        let named_for = |stored: &StoredTree, number| {
            let half = stored.tree.root_hash.as_deref().map(|hash| &hash[..16]);
            table.guid_of(number).is_some_and(|guid| half == Some(guid.as_bytes()))
        };
        let trees = table.partitions.iter().filter_map(|partition| {
            let place = TreePlace::Partition(partition.number);
            let stored = StoredTree::read(disk, partition.range.clone(), 0, place)?;
            let is_named = |it: &Partition| named_for(&stored, it.number);
            let is_hashed = |it: &Partition| stored.starts_like(disk, it.range.start);
            let is_own = if table.partitions.iter().any(is_named) {
                is_named(own)
            } else {
                let fits =
                    is_only && holds_data(&own) && lengths.contains(&stored.tree.data_bytes());
                is_hashed(own) || fits && !table.partitions.iter().any(is_hashed)
            };
            let rank = (!is_named(own), partition.range.start.wrapping_sub(own.range.start));
            is_own.then_some((rank, stored))
        });
        trees.min_by_key(|(rank, _)| *rank).map(|(_, stored)| stored)
    }

    /// See [`Image::check_hash_tree`].
    pub(crate) fn check_root_hash(
        &self,
        root_hash: &[u8],
        file: Option<&Path>,
    ) -> Result<Vec<Damage>> {
        let stored =
            file.map_or_else(|| self.stored_tree(&Table::of(self.disk)), Self::tree_in_a_file)?;
        self.check(&stored.ok_or(Error::NoHashTree)?, root_hash)
    }

    /// Checks every block against this tree, and the tree against `root_hash`.
    pub(crate) fn check(&self, stored: &StoredTree, root_hash: &[u8]) -> Result<Vec<Damage>> {
        let tree = &stored.tree;
        let found = tree.root_hash.as_deref().ok_or(Error::Unsupported(Unsupported::HashTree))?;
        if found != root_hash {
            let problem = format!("its root hash is {}, not {}", hex(found), hex(root_hash));
            return Ok(of_the_tree(0, problem));
        } else if !(self.len..=self.room).contains(&tree.data_bytes()) {
            let (covered, len) = (tree.data_bytes(), self.len);
            let problem = format!("it covers {covered} bytes, and the filesystem has {len}");
            return Ok(of_the_tree(0, problem));
        }
        let levels = tree.levels();
        for pair in levels.windows(2).rev() {
            let (level, above) = (&pair[0], &pair[1]);
            let (start, blocks) = (stored.offset_of(level.start), level.end - level.start);
            let block_size = tree.hash_block_size.into();
            let hashed = Hashed { disk: &stored.disk, start, block_size, blocks };
            let bad = mismatches(stored, above.start, &hashed)?;
            // Nothing below a damaged block of the tree can be judged.
            if !bad.is_empty() {
                let problem = "it does not match its hash in the level above";
                let damage = |index| of_the_tree(level.start + index, problem.into());
                return Ok(bad.into_iter().flat_map(damage).collect());
            }
        }
        let (block_size, blocks) = (tree.data_block_size.into(), tree.data_blocks);
        let data = Hashed { disk: self.disk, start: self.start, block_size, blocks };
        let bad = mismatches(stored, levels[0].start, &data)?;
        let problem = || "it does not match the hash tree".into();
        let unowned = |&block: &u64| Damage {
            structure: Structure::Data,
            block,
            inode: None,
            problem: problem(),
        };
        Ok(self
            .image
            .map_or_else(|| bad.iter().map(unowned).collect(), |it| it.blame(&bad, block_size)))
    }
}

impl Image {
    /// The dm-verity hash tree that follows the filesystem, or that has a partition on the same
    /// disk. Its root hash is that of its top block, and nothing has been checked against it.
    ///
    /// # Errors
    /// The image must be readable.
    pub fn hash_tree(&self) -> Result<Option<HashTree>> {
        Ok(self.stored_tree()?.map(|stored| stored.tree))
    }

    pub(crate) fn covered(&self) -> Covered<'_> {
        let (disk, start, partition) = (self.disk(), self.start(), self.partition());
        let (len, room) = (self.filesystem_bytes(), self.storage.room);
        Covered { disk, start, len, room, partition, image: Some(self) }
    }

    pub(crate) fn stored_tree(&self) -> Result<Option<StoredTree>> {
        self.covered().stored_tree(&Table::of(self.disk()))
    }

    pub(crate) fn appended_tree(&self) -> Result<Option<StoredTree>> {
        self.covered().appended_tree()
    }

    /// The partition that holds a tree of this filesystem with no superblock.
    pub(crate) fn partition_of_bare_tree(&self) -> Option<u32> {
        let (own, disk) = (&self.partition()?.range, self.disk());
        let lengths = [own.clone(), own.start..own.start + self.filesystem_bytes()];
        let is_tree = |it: &&Partition| {
            it.holds.is_none()
                && lengths.iter().any(|data| foreign::is_bare_tree(disk, &it.range, data))
        };
        Table::of(disk).partitions.iter().find(is_tree).map(|partition| partition.number)
    }

    /// Whether every block matches a tree whose hash function is known here.
    pub(crate) fn matches_tree(&self, tree: &HashTree) -> Result<Option<bool>> {
        let check = |root_hash| Ok(self.check_hash_tree(root_hash, None)?.is_empty());
        tree.root_hash.as_deref().map(check).transpose()
    }

    /// Checks every block against the dm-verity hash tree, and the tree against `root_hash`. The
    /// tree is in `file`, or else where [`Image::hash_tree`] finds it. A finding names the file that
    /// owns the block. There are at most 100, and none if the kernel could read every block.
    ///
    /// # Errors
    /// There must be a tree, of SHA-1 or SHA-2, and the image must be readable.
    pub fn check_hash_tree(&self, root_hash: &[u8], file: Option<&Path>) -> Result<Vec<Damage>> {
        self.covered().check_root_hash(root_hash, file)
    }

    /// Says what owns each of these blocks of data, as far as the filesystem can still be read.
    fn blame(&self, bad: &[u64], size: u64) -> Vec<Damage> {
        if bad.is_empty() {
            return Vec::new();
        }
        let unit = self.geometry.block_size.bytes();
        let blocks = |index: &u64| index * size / unit..((index + 1) * size).div_ceil(unit);
        let owners = self.owners_of(&Vec::from_iter(bad.iter().map(blocks)));
        let mut paths: HashMap<_, _> =
            owners.iter().flatten().filter_map(|(_, inode)| Some(((*inode)?, None))).collect();
        for entry in self.walk("/").map_while(Result::ok) {
            if let Some(path) = paths.get_mut(&entry.inode.number) {
                path.get_or_insert(entry.path);
            }
        }
        let damage = |(index, owners): (&u64, &Vec<_>)| {
            let name = |&(purpose, inode): &(crate::Purpose, Option<u32>)| {
                let path = inode.and_then(|inode| paths[&inode].as_deref());
                path.map_or(format!("the {}", purpose.words()), |path| Escaped(path).to_string())
            };
            let mut names: Vec<_> = owners.iter().map(name).collect();
            names.dedup();
            let owner = if names.is_empty() { "nothing".into() } else { names.join(" and ") };
            Damage {
                structure: Structure::Data,
                block: blocks(index).start,
                inode: owners.iter().find_map(|(_, inode)| *inode),
                problem: format!("it does not match the hash tree, and belongs to {owner}"),
            }
        };
        bad.iter().zip(&owners).map(damage).collect()
    }
}

/// The first of the blocks that differ from their hashes, which start in block `first` of the tree.
fn mismatches(stored: &StoredTree, first: u64, hashed: &Hashed<'_>) -> Result<Vec<u64>> {
    let (per_block, len) = (stored.tree.hashes_per_block(), fit(hashed.block_size));
    let function = stored.function.as_ref().ok_or(Error::Unsupported(Unsupported::HashTree))?;
    let hash_of_zeros = function.hash(&vec![0; len]);
    let check = |buf: &mut Vec<u8>, parent: u64| -> Result<Vec<u64>> {
        let (hashes, mut bad) = (stored.block(first + parent)?, Vec::new());
        let children = parent * per_block..hashed.blocks.min((parent + 1) * per_block);
        let offset_of = |child: u64| hashed.start + child * hashed.block_size;
        let first_data = hashed.disk.next_data(offset_of(children.start));
        buf.resize(len, 0);
        for (child, expected) in children.zip(hashes.chunks(fit(stored.tree.hash_stride()))) {
            let is_hole = first_data >= offset_of(child + 1);
            if !is_hole {
                hashed.disk.read_at(offset_of(child), buf)?;
            }
            let hash = if is_hole || is_zero(buf) { &hash_of_zeros } else { &function.hash(buf) };
            bad.extend((!expected.starts_with(hash)).then_some(child));
        }
        Ok(bad)
    };
    let (parents, mut bad) = (hashed.blocks.div_ceil(per_block), Vec::new());
    for start in (0..parents).step_by(ROUND) {
        let round = (start..parents.min(start + ROUND as u64)).into_par_iter();
        bad.extend(round.map_init(Vec::new, check).collect::<Result<Vec<_>>>()?.concat());
        if bad.len() >= MOST_FINDINGS {
            break;
        }
    }
    bad.truncate(MOST_FINDINGS);
    Ok(bad)
}
