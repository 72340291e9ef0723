//! The second stage: every inode of the image, with its number and the blocks that it needs.
//! Nothing here depends on the size of the image.
//!
//! It has two steps, because the order of an htree depends on the hash seed, which is derived from
//! the tree on another thread meanwhile. [`number`] lists the inodes, and [`measure`] does the rest.

pub(crate) mod carry;
pub(crate) mod demand;
pub(crate) mod directory;
mod kept_directory;
pub(crate) mod measure;
mod node;
mod walk;
pub(crate) mod xattrs;

pub(crate) use demand::Fill;
pub(super) use measure::measure;
pub(crate) use node::NamedInode;
pub(super) use walk::number;

use crate::ext::deferred::DeferredFiles;
use crate::ext::format::geometry::Tables;
use crate::ext::format::quota::Limits;
use crate::ext::format::{Block, InodeNumber};
use crate::ext::old::{OldImage, OldInode};
use crate::ext::plan::settings::Settings;
use crate::ext::survey::{BaseInode, BaseInodeId};
use crate::tree::NodeId;
use crate::util::{fit, merged, shifted};
use crate::{Error, Limit, QuotaKind, Timestamp};
use carry::{Carried, Same};
use demand::Demand;
use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::LazyLock;
use uuid::Uuid;
use xattrs::Store;

/// What an inode is for.
#[derive(Debug)]
pub(crate) enum Role<'t> {
    /// A reserved inode that nothing uses. The bitmap still marks it as in use.
    Unused,
    Node(NamedInode<'t>),
    Resize,
    Journal,
    Quota(QuotaKind),
    OrphanFile,
    /// With `ea_inode`, it holds the attribute value that has this index in [`Store::values`].
    XattrValue(usize),
}

#[derive(Debug, Default)]
pub(crate) struct Inventory<'t> {
    pub numbers: Numbers,
    /// Those and the numbers of the deferred files, if there are any.
    with_deferred: Option<Numbers>,
    /// One for each [`Row`].
    pub roles: Vec<Role<'t>>,
    /// One for each [`Row`]. Those of the journal and the orphan file are empty until the size of
    /// the image is known.
    pub demands: Vec<Demand>,
    /// For each [`Row`], the inode of the base that it takes over. It is empty for a new image.
    pub base_inodes: Vec<Option<BaseInodeId>>,
    pub overrides: Option<&'t Overrides>,
    /// The image that is edited.
    pub old: Option<&'t OldImage>,
    /// For each [`Row`] of an edit, the old inode that it is written over. It is empty otherwise.
    pub carried: Vec<Option<Carried>>,
    /// The new number of each old inode of an edit that has another.
    pub renumbered: HashMap<InodeNumber, InodeNumber>,
    /// Whether an old inode whose blocks do not move can keep its extent tree or block map.
    pub keeps_maps: bool,
    /// Whether the settings allow all that the old image held.
    pub has_old_limits: bool,
    pub quota_limits: BTreeMap<QuotaKind, Limits>,
    pub xattrs: Store<'t>,
    pub hash_seed: Uuid,
    /// An edit adds none to an image that had none.
    pub lost_found: Option<InodeNumber>,
    /// The time of `lost+found`, if the tree has none.
    pub own_lost_found_time: Option<Timestamp>,
    pub project_quota: Option<InodeNumber>,
    pub orphan_file: Option<InodeNumber>,
    /// The inode that holds each of [`Store::values`].
    pub value_inodes: Vec<InodeNumber>,
}

impl<'t> Inventory<'t> {
    /// The number of inodes in use.
    pub(crate) fn len(&self) -> u32 {
        fit(self.roles.len() + self.deferred().count)
    }

    /// The numbers of the inodes in use. Its rows are the inventory's only if no file is deferred.
    pub(crate) fn used(&self) -> &Numbers {
        self.with_deferred.as_ref().unwrap_or(&self.numbers)
    }

    /// The files of an edit that have no rows.
    pub(crate) fn deferred(&self) -> &'t DeferredFiles {
        static NONE: LazyLock<DeferredFiles> = LazyLock::new(DeferredFiles::default);
        self.old.map_or(&NONE, |old| &old.deferred)
    }

    pub(crate) fn row(&self, number: InodeNumber) -> Row {
        self.numbers.row(number)
    }

    pub(crate) fn role(&self, number: InodeNumber) -> &Role<'t> {
        &self.roles[self.row(number)]
    }

    pub(crate) fn demand(&self, number: InodeNumber) -> &Demand {
        &self.demands[self.row(number)]
    }

    /// The old inode that a row is written over, and the parts of it that stay.
    pub(crate) fn carried(&self, row: Row) -> Option<(Same, &'t BaseInode, &'t OldInode)> {
        let (old, Carried { id, same }) = (self.old?, self.carried[row]?);
        Some((same, old.survey.inode(id), old.inode(id)))
    }

    pub(crate) fn same(&self, row: Row) -> Same {
        self.carried.get(row).copied().flatten().map(|it| it.same).unwrap_or_default()
    }

    /// The number that an inode of the edited image has now.
    pub(crate) fn new_number(&self, old: InodeNumber) -> InodeNumber {
        self.renumbered.get(&old).copied().unwrap_or(old)
    }

    pub(crate) fn mtime(
        &self,
        settings: &Settings,
        number: InodeNumber,
        named: &NamedInode<'_>,
    ) -> Timestamp {
        let own = self.own_lost_found_time.filter(|_| Some(number) == self.lost_found);
        own.unwrap_or_else(|| settings.mtime_of(&named.node.attributes))
    }

    /// Adds a row with the next number, while the numbers still have no gaps.
    fn push(&mut self, role: Role<'t>) -> InodeNumber {
        self.roles.push(role);
        let number = InodeNumber(fit(self.roles.len()));
        self.numbers.push(number);
        number
    }

    /// Every inode in use, in order of number.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (InodeNumber, &Role<'t>)> {
        self.numbers.iter().zip(&self.roles)
    }

    pub(crate) fn nodes(&self) -> impl Iterator<Item = (InodeNumber, &NamedInode<'t>)> {
        self.iter().filter_map(|(number, role)| match role {
            Role::Node(named) => Some((number, named)),
            _ => None,
        })
    }

    /// The fewest clusters that any placement needs, not counting the journal and the orphan file.
    pub(crate) fn least_clusters(&self) -> u64 {
        let data = self.demands.iter().map(Demand::least_clusters).fold(0, u64::saturating_add);
        data.saturating_add(self.xattrs.blocks.len() as u64 + self.deferred().block_count)
    }

    /// The first path that leads to an inode.
    pub(crate) fn path(&self, mut number: InodeNumber) -> Vec<u8> {
        let mut names = Vec::new();
        while number != InodeNumber::ROOT
            && let Role::Node(named) = self.role(number)
        {
            let Role::Node(parent) = self.role(named.parent) else { break };
            let entries = parent.directory().into_iter().flat_map(|it| &it.entries);
            names.extend(entries.filter(|entry| entry.inode == number).map(|it| it.name()).min());
            number = named.parent;
        }
        names.reverse();
        [b"/".as_slice(), &names.join(&b'/')].concat()
    }

    fn error(&self, number: InodeNumber, limit: Limit) -> Error {
        Error::Entry { path: self.path(number), limit }
    }
}

/// What a fixture asks for in the place of the planner's own choices. An ordinary build has none.
#[derive(Clone, Debug, Default)]
pub(crate) struct Overrides {
    pub nodes: HashMap<NodeId, Override>,
    /// The bitmaps and the inode table of the first groups. Block 0 stands for any place.
    pub tables: Vec<Tables>,
}

impl Overrides {
    /// Every block that something is to start at.
    pub(crate) fn goals(&self) -> impl Iterator<Item = Block> {
        let goals = self.nodes.values().map(|it| &it.goals);
        goals.flat_map(|it| it.data.iter().chain(&it.map).chain(&it.xattrs)).copied()
    }
}

/// Where a node's blocks are to lie. Each takes the first free blocks from there on.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Goals {
    /// The data is shared out evenly among these.
    pub data: Vec<Block>,
    /// The extent tree or the indirect blocks.
    pub map: Option<Block>,
    pub xattrs: Option<Block>,
}

/// Blocks of a file, in order, with what they hold.
pub(crate) type Runs = Vec<(Range<u64>, Fill)>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Override {
    /// The blocks that a file has. Otherwise they follow from the holes in its content.
    pub runs: Option<Runs>,
    /// Cuts a file's data into pieces, with a free cluster after each. It lists the pieces in the
    /// order in which they lie on disk, each by its index in the file.
    pub pieces: Option<Box<[usize]>>,
    /// The least depth of a file's extent tree, or the least number of htree levels below a
    /// directory's root.
    pub depth: Option<usize>,
    pub xattrs: Option<XattrLocation>,
    /// `i_generation`.
    pub generation: u32,
    pub goals: Goals,
    pub inode: Option<InodeNumber>,
    /// The number of the first inode that holds a value of its extended attributes.
    pub value_inode: Option<InodeNumber>,
    /// How many leaves with no entries come first in a directory's htree.
    pub empty_leaves: usize,
}

/// Where all the extended attributes of a node must go.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum XattrLocation {
    Inode,
    Block,
    OwnInode,
}

/// An inode's position among the inodes in use, in order of number. Tables are indexed by this, so
/// that their memory follows the number of inodes and not the highest inode number.
pub(crate) type Row = usize;

/// Consecutive inode numbers.
#[derive(Debug)]
struct Run {
    first: InodeNumber,
    rows: Range<Row>,
}

/// Maps between inode numbers and rows. In a new image the numbers form a single run.
#[derive(Debug, Default)]
pub(crate) struct Numbers(Vec<Run>);

impl Numbers {
    /// Adds a number that is higher than all so far.
    pub(crate) fn push(&mut self, number: InodeNumber) {
        match self.0.last_mut() {
            Some(run) if (number - run.first) as usize == run.rows.len() => run.rows.end += 1,
            last => {
                let row = last.map_or(0, |run| run.rows.end);
                self.0.push(Run { first: number, rows: row..row + 1 });
            }
        }
    }

    /// These numbers and the `others`.
    fn with(&self, others: &[Range<u64>]) -> Self {
        let own = self.0.iter().map(|run| shifted(0..run.rows.len() as u64, run.first.0.into()));
        let mut rows = 0..0;
        let run = |numbers: Range<u64>| {
            rows = rows.end..rows.end + fit::<usize, _>(numbers.end - numbers.start);
            Run { first: InodeNumber(fit(numbers.start)), rows: rows.clone() }
        };
        Self(merged(own.chain(others.iter().cloned())).into_iter().map(run).collect())
    }

    pub(crate) fn highest(&self) -> InodeNumber {
        self.0.last().map_or(InodeNumber(0), |run| run.first + fit(run.rows.len() - 1))
    }

    /// How many numbers in use are `limit` or lower.
    fn count_up_to(&self, limit: u32) -> usize {
        let started = &self.0[..self.0.partition_point(|run| run.first.0 <= limit)];
        let count = |run: &Run| run.rows.start + (limit - run.first.0) as usize + 1;
        started.last().map_or(0, |run| count(run).min(run.rows.end))
    }

    /// The row of a number that is in use.
    pub(crate) fn row(&self, number: InodeNumber) -> Row {
        self.count_up_to(number.0) - 1
    }

    pub(crate) fn at(&self, row: Row) -> InodeNumber {
        let run = &self.0[self.0.partition_point(|run| run.rows.end <= row)];
        run.first + fit(row - run.rows.start)
    }

    /// The numbers in use, in order.
    pub(crate) fn iter(&self) -> impl Iterator<Item = InodeNumber> {
        self.0.iter().flat_map(|run| (0..fit(run.rows.len())).map(|offset: u32| run.first + offset))
    }

    /// The runs of free numbers among the `count` numbers that follow the first `skipped`. They are
    /// counted from the first of those, as the bits of a group's inode bitmap are.
    pub(crate) fn free_among(
        &self,
        skipped: u32,
        count: u32,
    ) -> impl Iterator<Item = Range<usize>> {
        let (start, end) = (skipped as usize, skipped as usize + count as usize);
        let after = |run: &Run| run.first.index() + run.rows.len();
        let runs = &self.0[self.0.partition_point(|run| after(run) <= start)..];
        let runs = &runs[..runs.partition_point(|run| run.first.index() < end)];
        let starts = [start].into_iter().chain(runs.iter().map(after));
        let ends = runs.iter().map(|run| run.first.index()).chain([end]);
        starts
            .zip(ends)
            .filter(|(from, to)| from < to)
            .map(move |(from, to)| from - start..to - start)
    }

    /// The rows of the numbers in use among the `count` numbers that follow the first `skipped`.
    pub(crate) fn rows_among(&self, skipped: u32, count: u32) -> Range<Row> {
        self.count_up_to(skipped)..self.count_up_to(skipped.saturating_add(count))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_and_rows_agree_across_gaps() {
        let used = [1, 2, 3, 7, 9, 10, u32::MAX];
        let mut numbers = Numbers::default();
        used.iter().for_each(|&number| numbers.push(InodeNumber(number)));
        assert_eq!((numbers.0.len(), numbers.highest().0), (4, u32::MAX));
        assert!(numbers.iter().eq(used.map(InodeNumber)));
        for (row, number) in used.map(InodeNumber).into_iter().enumerate() {
            assert_eq!((numbers.row(number), numbers.at(row)), (row, number));
        }
        for (skipped, count) in (0..12).flat_map(|skipped| (0..12).map(move |n| (skipped, n))) {
            let inside = used.iter().filter(|&&n| skipped < n && n <= skipped + count);
            assert!(inside.eq(&used[numbers.rows_among(skipped, count)]), "{skipped} {count}");
            let free =
                (0..count as usize).filter(|&n| !used.contains(&(skipped + fit::<u32, _>(n) + 1)));
            assert!(free.eq(numbers.free_among(skipped, count).flatten()), "{skipped} {count}");
        }
    }
}
