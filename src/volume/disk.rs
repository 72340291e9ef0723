//! A disk as a whole: its table, what each partition holds, and the hash trees over those.

use super::Volume;
use crate::block::{BlockDevice, BlockDeviceExt};
use crate::ext::read::{
    Covered, Damage, Error, Examination, Result, Structure, Unsupported, lost_superblock,
};
use crate::partition::{Table, signatures};
use crate::util::{hex, overlaps};
use crate::vdisk::Disk;
use crate::verity::stored::StoredTree;
use crate::{Location, Partition, PartitionType, TreePlace};
use std::path::Path;

/// The most partitions whose content is read. Linux gives a disk no more.
pub(super) const MAX_PARTITIONS: usize = 256;

/// A disk that has a partition table.
pub(crate) struct WholeDisk {
    pub disk: Disk,
    pub table: Table,
    /// Whether its ext filesystems are seen as after their recovery.
    pub(super) replay: bool,
}

/// Something unusual that is not damage.
pub(crate) struct Remark {
    /// A name for programs to match on.
    pub kind: &'static str,
    pub message: String,
}

/// What a check has found, each thing with the partition that it is about.
#[derive(Default)]
pub(crate) struct Findings {
    pub damage: Vec<(Option<u32>, Damage)>,
    pub remarks: Vec<(Option<u32>, Remark)>,
}

impl Findings {
    pub(crate) fn add(&mut self, partition: Option<u32>, damage: impl IntoIterator<Item = Damage>) {
        self.damage.extend(damage.into_iter().map(|damage| (partition, damage)));
    }

    pub(crate) fn add_examination(&mut self, partition: Option<u32>, found: Examination) {
        self.add(partition, found.damage);
        found.notes.iter().for_each(|note| self.remark(partition, note.kind(), note));
    }

    fn remark(&mut self, partition: Option<u32>, kind: &'static str, message: impl ToString) {
        self.remarks.push((partition, Remark { kind, message: message.to_string() }));
    }
}

/// A root hash that one tree must have, and the file that holds that tree if the disk does not.
#[derive(Clone, Copy)]
pub(crate) struct RootHash<'a> {
    pub hash: &'a [u8],
    pub file: Option<&'a Path>,
}

/// A partition, with its filesystem if it holds ext or FAT, and the hash tree that covers it.
pub(crate) struct Content<'a> {
    disk: &'a Disk,
    pub partition: &'a Partition,
    pub volume: Option<Result<Volume>>,
    pub tree: Option<StoredTree>,
}

impl Content<'_> {
    pub(crate) fn covered(&self) -> Covered<'_> {
        match &self.volume {
            Some(Ok(volume)) => volume.covered(),
            _ => Covered::of_partition(self.disk, self.partition),
        }
    }
}

fn damage(structure: Structure, problem: impl ToString) -> Damage {
    Damage { structure, block: 0, inode: None, problem: problem.to_string() }
}

impl WholeDisk {
    /// The partition that stands for the disk where one filesystem is wanted: the only one with ext,
    /// or else a FAT partition that has the disk to itself.
    pub(crate) fn main_partition(&self) -> Option<&Partition> {
        match &self.table.partitions[..] {
            [only] if only.holds_fat() => self.table.choose_fat(&Location::Auto).ok(),
            _ => self.table.choose(&Location::Auto).ok(),
        }
    }

    /// The filesystem of [`WholeDisk::main_partition`], or an error that lists the partitions.
    pub(crate) fn main_volume(&self) -> Result<Volume> {
        let location =
            self.main_partition().map_or(Location::Auto, |it| Location::Partition(it.number));
        self.volume_at(&location)
    }

    pub(crate) fn volume_at(&self, location: &Location) -> Result<Volume> {
        Volume::in_disk(&self.disk, &self.table, location, self.replay)
    }

    /// Opens every partition and finds its hash tree. One that overlaps an earlier one is not read,
    /// so that no table can have the same bytes read many times.
    pub(crate) fn contents(&self) -> Result<Vec<Content<'_>>> {
        let (disk, all) = (&self.disk, &self.table.partitions);
        if all.len() > MAX_PARTITIONS {
            return Err(Error::of_disk(self.table.too_many(MAX_PARTITIONS)));
        }
        let mut contents = Vec::<Content<'_>>::new();
        for (index, partition) in all.iter().enumerate() {
            let mut content = Content { disk, partition, volume: None, tree: None };
            let is_shared = all[..index].iter().any(|it| overlaps(&it.range, &partition.range));
            if !is_shared && partition.holds != Some(signatures::HASH_TREE) {
                let location = Location::Partition(partition.number);
                let open = || Volume::in_disk(disk, &self.table, &location, self.replay);
                content.volume = (partition.holds_ext() || partition.holds_fat()).then(open);
                content.tree = content.covered().stored_tree(&self.table)?;
            }
            contents.push(content);
        }
        for own in all.iter().filter(|it| it.holds == Some(signatures::HASH_TREE)) {
            self.assign_tree(own, &mut contents);
        }
        Ok(contents)
    }

    /// Leaves the tree in the partition `own` to the nearest partition before it that seems to have
    /// it. If none does, it goes to the filesystem directly before it, whose start may have changed.
    fn assign_tree(&self, own: &Partition, contents: &mut [Content<'_>]) {
        let distance = |it: &Content<'_>| own.range.start.wrapping_sub(it.partition.range.start);
        let has_it = |it: &&mut Content<'_>| {
            it.tree.as_ref().is_some_and(|tree| tree.partition() == Some(own.number))
        };
        let mut owners = Vec::from_iter(contents.iter_mut().filter(has_it));
        owners.sort_by_key(|it| distance(it));
        owners.iter_mut().skip(1).for_each(|it| it.tree = None);
        if owners.is_empty()
            && let Some(stored) = self.tree_in(own)
            && let Some(before) =
                contents.iter_mut().filter(|it| distance(it) > 0).min_by_key(|it| distance(it))
            && (before.partition.holds.is_some() && before.partition.holds != own.holds)
            && (before.covered().len..=before.covered().room).contains(&stored.tree.data_bytes())
        {
            before.tree.get_or_insert(stored);
        }
    }

    /// The tree that a partition starts with.
    pub(super) fn tree_in(&self, partition: &Partition) -> Option<StoredTree> {
        StoredTree::read(
            &self.disk,
            partition.range.clone(),
            0,
            TreePlace::Partition(partition.number),
        )
    }

    /// What is wrong with the table.
    pub(crate) fn table_damage(&self) -> impl Iterator<Item = Damage> {
        self.table.faults(&self.disk).into_iter().map(|it| damage(Structure::PartitionTable, it))
    }

    /// The damage that keeps a partition from being known as what it was.
    pub(crate) fn lost_content(&self, partition: &Partition) -> Result<Option<Damage>> {
        let (entry, range) = (self.table.entry_of(partition.number), &partition.range);
        let is_for_fat = entry.type_guid == PartitionType::ESP.guid()
            || matches!(entry.mbr_type, Some(0x01 | 0x04 | 0x06 | 0x0B | 0x0C | 0x0E | 0xEF));
        Ok(match partition.holds {
            Some(signatures::HASH_TREE) if self.tree_in(partition).is_none() => {
                Some(damage(Structure::HashTree, "its superblock is wrong, or it is cut short"))
            }
            None | Some(signatures::TABLE) if is_for_fat && !self.starts_blank(partition)? => Some(
                damage(Structure::BootSector, "the partition's type is for FAT, and it has none"),
            ),
            None => lost_superblock(&self.disk, range).map(|it| damage(Structure::Superblock, it)),
            Some(_) => None,
        })
    }

    fn starts_blank(&self, Partition { range, .. }: &Partition) -> Result<bool> {
        let start = range.start..range.end.min(range.start.saturating_add(1 << 20));
        Ok(self.disk.first_nonzero(start).map_err(Error::of_disk)?.is_none())
    }

    /// Checks the table, every ext and FAT partition, and every hash tree. An error comes with the
    /// partition that it is about.
    pub(crate) fn verify(
        &self,
        root_hash: Option<RootHash<'_>>,
    ) -> Result<Findings, (Option<u32>, Error)> {
        let mut findings = Findings::default();
        findings.add(None, self.table_damage());
        if self.table.require_intact().is_err() {
            return Ok(findings);
        } else if self.table.backup().is_some_and(|backup| backup.end < self.disk.size()) {
            let message = "the backup of its GPT is not at its end; `sgdisk -e` moves it there";
            findings.remark(None, "gpt_not_at_end", message);
        }
        let mut contents = self.contents().map_err(|error| (None, error))?;
        if let Some(root_hash) = root_hash {
            findings.add(
                None,
                self.require_root_hash(root_hash, &mut contents).map_err(|it| (None, it))?,
            );
        }
        let used = Vec::from_iter(contents.iter().filter_map(|it| it.tree.as_ref()?.partition()));
        for content in contents {
            let number = content.partition.number;
            let checked = self.verify_partition(content, used.contains(&number), &mut findings);
            checked.map_err(|error| (Some(number), error))?;
        }
        self.disk.finish().map_err(|error| (None, Error::of_disk(error)))?;
        Ok(findings)
    }

    /// Finds the tree that has this root hash. One in a file is given to its partition.
    fn require_root_hash(
        &self,
        wanted: RootHash<'_>,
        contents: &mut [Content<'_>],
    ) -> Result<Option<Damage>> {
        if let Some(file) = wanted.file {
            let stored = Covered::tree_in_a_file(file)?.ok_or(Error::NoHashTree)?;
            let partitions = self.table.partitions.iter();
            let hashed =
                partitions.clone().find(|it| stored.starts_like(&self.disk, it.range.start));
            let own = hashed
                .map_or_else(|| self.table.choose(&Location::Auto), Ok)
                .map_err(Error::of_disk)?;
            let found = stored.tree.root_hash.clone();
            contents.iter_mut().find(|it| it.partition == own).ok_or(Error::NoHashTree)?.tree =
                Some(stored);
            return mismatch(wanted.hash, &[found]);
        }
        let trees = contents.iter().filter_map(|it| Some(it.tree.as_ref()?.tree.root_hash.clone()));
        mismatch(wanted.hash, &Vec::from_iter(trees))
    }

    /// `is_used` says that the partition holds the hash tree of another.
    fn verify_partition(
        &self,
        content: Content<'_>,
        is_used: bool,
        findings: &mut Findings,
    ) -> Result<()> {
        let (partition, number) = (content.partition, Some(content.partition.number));
        if let Some(stored) = &content.tree {
            let damage = match &stored.tree.root_hash {
                Some(own) => content.covered().check(stored, own)?,
                None => {
                    let message = "its hash tree is of a kind that is not checked";
                    findings.remark(number, "not_checked", message);
                    Vec::new()
                }
            };
            if !damage.is_empty() {
                findings.add(number, damage);
                return Ok(());
            }
        }
        match content.volume.map(|volume| volume?.examine()) {
            Some(Ok(found)) => findings.add_examination(number, found),
            Some(Err(Error::Damaged(damage))) => findings.add(number, [damage]),
            Some(Err(error)) => return Err(error),
            None => match (self.lost_content(partition)?, partition.holds) {
                (Some(damage), _) => findings.add(number, [damage]),
                _ if is_used || content.tree.is_some() => {}
                (None, Some(signatures::HASH_TREE)) => {
                    let message =
                        "it holds a hash tree that covers no partition, and is not checked";
                    findings.remark(number, "not_checked", message);
                }
                (None, None) if self.starts_blank(partition)? => {}
                (None, holds) => {
                    let holds = holds.unwrap_or("nothing known");
                    findings.remark(
                        number,
                        "not_checked",
                        format!("it holds {holds}, and is not checked"),
                    );
                }
            },
        }
        Ok(())
    }
}

/// The damage if none of the trees has the root hash. A tree of an unknown kind has none at all.
fn mismatch(wanted: &[u8], trees: &[Option<Vec<u8>>]) -> Result<Option<Damage>> {
    let found = Vec::from_iter(trees.iter().flatten().map(|hash| hex(hash)));
    let problem = match &found[..] {
        _ if found.contains(&hex(wanted)) => return Ok(None),
        _ if found.len() < trees.len() => return Err(Error::Unsupported(Unsupported::HashTree)),
        [] => return Err(Error::NoHashTree),
        [only] => format!("its root hash is {only}, not {}", hex(wanted)),
        all => format!("the disk's root hashes are {}, not {}", all.join(" and "), hex(wanted)),
    };
    Ok(Some(damage(Structure::HashTree, problem)))
}
