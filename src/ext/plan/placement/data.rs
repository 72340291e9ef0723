//! Gives every inode its blocks.

use super::in_place::InPlace;
use super::{Claims, Owner};
use crate::Feature;
use crate::ext::format::{Block, Cluster, Extent, InodeNumber, LogicalBlock};
use crate::ext::plan::inventory::demand::Demand;
use crate::ext::plan::inventory::{Fill, Inventory, NamedInode, Override, Overrides, Role, Row};
use crate::ext::plan::policy::first_fit::Space;
use crate::ext::plan::policy::{BLOCK_ORDER, BlockUser};
use crate::ext::plan::settings::Settings;
use crate::util::{fit, join64, split64};
use std::collections::HashMap;
use std::num::NonZeroU16;
use std::ops::Range;

#[derive(Debug)]
pub(crate) struct Placement {
    pub space: Space,
    pub in_place: InPlace,
    extents: Vec<Extent>,
    map_blocks: Vec<Block>,
    /// One for each row of the inventory.
    spots: Vec<Spot>,
    /// For each [`Spot::Listed`], its part of `extents` and its part of `map_blocks`.
    parts: Vec<[Range<u32>; 2]>,
    pub xattr_blocks: Vec<Block>,
    /// The doubly indirect block of the resize inode.
    pub resize_block: Option<Block>,
    pub mmp_block: Option<Block>,
}

/// How the place of an inode's blocks is kept.
#[derive(Clone, Copy, Debug)]
enum Spot {
    /// One written extent from the start of the file, which is what nearly every inode has. Its
    /// first block is in two parts, as on disk.
    Whole { low: u32, high: u16, len: NonZeroU16 },
    /// The index in `parts`, the first of which is empty.
    Listed(u32),
}

/// A slice of extents.
#[derive(Clone, Copy)]
pub(crate) enum Extents<'a> {
    One(Extent),
    Listed(&'a [Extent]),
}

impl std::ops::Deref for Extents<'_> {
    type Target = [Extent];

    fn deref(&self) -> &[Extent] {
        match self {
            Self::One(extent) => std::slice::from_ref(extent),
            Self::Listed(extents) => extents,
        }
    }
}

/// Where an inode's blocks lie.
#[derive(Clone, Copy)]
pub(crate) struct Placed<'a> {
    /// Its extents, in the order of the file. A block map is written from these too. Those of
    /// an inode that stays in place may be longer than ext4 can store.
    pub extents: Extents<'a>,
    /// The blocks of its extent tree, lowest level first, or its indirect blocks in the order of
    /// [`Demand::indirect`].
    pub map_blocks: &'a [Block],
}

/// Gives everything its `claims`, and the rest of its blocks from `space`. It returns `None` if that
/// runs out. `sized` are the journal and the orphan file,
/// whose lengths follow from the size of the image.
pub(crate) fn place_data(
    settings: &Settings,
    inventory: &Inventory<'_>,
    sized: &[(InodeNumber, Demand)],
    has_resize_inode: bool,
    in_place: InPlace,
    (claims, space): (Claims, Vec<Range<Cluster>>),
) -> Option<Placement> {
    let journal_goal =
        settings.options.journal_location.map(|bytes| Cluster(bytes / settings.cluster_bytes()));
    let goals = inventory
        .overrides
        .into_iter()
        .flat_map(Overrides::goals)
        .map(|it| settings.cluster_of(it));
    let mut placement = Placement {
        space: Space::new(space, goals.chain(journal_goal)),
        in_place,
        extents: Vec::new(),
        map_blocks: Vec::new(),
        spots: vec![Spot::Listed(0); inventory.roles.len()],
        parts: vec![[0..0, 0..0]],
        xattr_blocks: Vec::new(),
        resize_block: None,
        mmp_block: None,
    };
    for row in 0..inventory.carried.len() {
        if let Some((_, old, _)) = inventory.carried(row).filter(|_| placement.in_place.has(row)) {
            let firsts = (placement.extents.len(), placement.map_blocks.len());
            placement.extents.extend(&old.extents);
            placement.map_blocks.extend(&old.map_blocks);
            placement.set_spot(row, firsts);
        }
    }
    for user in BLOCK_ORDER {
        match user {
            BlockUser::JournalAndOrphanFile => {
                for (number, demand) in sized {
                    let goal = journal_goal.filter(|_| *number == InodeNumber::JOURNAL);
                    let row = inventory.row(*number);
                    placement.add_inode(
                        settings,
                        &claims,
                        (row, demand),
                        (goal, None),
                        &mut Vec::new(),
                    )?;
                }
            }
            BlockUser::ResizeInode if has_resize_inode => {
                placement.resize_block =
                    Some(placement.take_block(settings, &claims, Owner::ResizeBlock)?);
            }
            BlockUser::Mmp if settings.has(Feature::Mmp) => {
                placement.mmp_block = Some(placement.take_block(settings, &claims, Owner::Mmp)?);
            }
            BlockUser::ResizeInode | BlockUser::Mmp => {}
            BlockUser::XattrBlocks => {
                let goals = xattr_goals(inventory);
                let blocks =
                    (0..inventory.xattrs.blocks.len()).map(|index| match goals.get(&index) {
                        Some(&goal) => {
                            let cluster =
                                placement.space.take_one_from(Some(settings.cluster_of(goal)))?;
                            Some(settings.first_block(cluster))
                        }
                        None => placement.take_block(settings, &claims, Owner::XattrBlock(index)),
                    });
                placement.xattr_blocks = blocks.collect::<Option<_>>()?;
            }
            BlockUser::Directories => placement.add_inodes(settings, inventory, &claims, true)?,
            BlockUser::OtherInodes => placement.add_inodes(settings, inventory, &claims, false)?,
        }
    }
    placement.space.release_gaps();
    Some(placement)
}

/// Where a fixture wants xattr blocks, by their indexes.
fn xattr_goals(inventory: &Inventory<'_>) -> HashMap<usize, Block> {
    if inventory.overrides.is_none_or(|it| it.nodes.is_empty()) {
        return HashMap::new();
    }
    let goal = |named: &NamedInode<'_>| {
        Some((named.xattrs()?.block? as usize, named.forced()?.goals.xattrs?))
    };
    inventory.nodes().filter_map(|(_, named)| goal(named)).collect()
}

impl Placement {
    pub(crate) fn of(&self, row: Row) -> Placed<'_> {
        match self.spots[row] {
            Spot::Whole { low, high, len } => {
                let (physical, len) = (Block(join64(low, high)), len.get().into());
                let extent = Extent { logical: LogicalBlock(0), physical, len, unwritten: false };
                Placed { extents: Extents::One(extent), map_blocks: &[] }
            }
            Spot::Listed(index) => {
                let parts = self.parts[index as usize].clone();
                let [extents, map] = parts.map(|part| part.start as usize..part.end as usize);
                let extents = Extents::Listed(&self.extents[extents]);
                Placed { extents, map_blocks: &self.map_blocks[map] }
            }
        }
    }

    fn take_block(&mut self, settings: &Settings, claims: &Claims, owner: Owner) -> Option<Block> {
        let claimed = claims.of(owner).first().map(|claim| claim.clusters.start);
        Some(settings.first_block(claimed.or_else(|| self.space.take_one())?))
    }

    /// Places either the directories or all the other inodes, in order of number.
    fn add_inodes(
        &mut self,
        settings: &Settings,
        inventory: &Inventory<'_>,
        claims: &Claims,
        directories: bool,
    ) -> Option<()> {
        let mut pieces = Vec::new();
        for (row, (role, demand)) in inventory.roles.iter().zip(&inventory.demands).enumerate() {
            let is_directory = matches!(role, Role::Node(named) if named.directory().is_some());
            if is_directory == directories
                && demand.clusters() > 0
                && !self.in_place.loses(inventory, row)
            {
                let forced = if let Role::Node(named) = role { named.forced() } else { None };
                self.add_inode(settings, claims, (row, demand), (None, forced), &mut pieces)?;
            }
        }
        Some(())
    }

    /// Places an inode's data, and then its extent tree or indirect blocks. With a `goal`, the data
    /// starts at the first free cluster from there on. `pieces` is a buffer that is reused from one
    /// inode to the next.
    fn add_inode(
        &mut self,
        settings: &Settings,
        claims: &Claims,
        (row, demand): (Row, &Demand),
        (goal, forced): (Option<Cluster>, Option<&Override>),
        pieces: &mut Vec<Range<Cluster>>,
    ) -> Option<()> {
        if self.in_place.has(row) {
            return Some(());
        }
        pieces.clear();
        let cluster_of = |&block: &Block| settings.cluster_of(block);
        let goals = forced.map_or(&[][..], |forced| &forced.goals.data);
        match (goal, demand.forced().and_then(|forced| forced.pieces.as_deref())) {
            (Some(goal), _) => self.space.take_from(goal, demand.clusters(), pieces)?,
            (None, order) if !goals.is_empty() => {
                let (goals, in_turn) =
                    (Vec::from_iter(goals.iter().map(cluster_of)), Vec::from_iter(0..goals.len()));
                self.space.take_at(
                    demand.clusters(),
                    (order.unwrap_or(&in_turn), &goals),
                    pieces,
                )?;
            }
            (None, Some(order)) => self.space.take_apart(demand.clusters(), order, pieces)?,
            (None, None) => {
                let mut placed = 0;
                for claim in claims.of(Owner::Data(row)) {
                    self.space.extend(claim.offset - placed, pieces)?;
                    pieces.push(claim.clusters.clone());
                    placed = claim.offset + (claim.clusters.end - claim.clusters.start);
                }
                self.space.extend(demand.clusters() - placed, pieces)?;
            }
        }
        let mut claimed_map = claims.of(Owner::Map(row)).iter().map(|claim| claim.clusters.start);
        let (first_extent, first_map) = (self.extents.len(), self.map_blocks.len());
        self.map_runs(settings.cluster_blocks(), demand, pieces);
        let map_blocks = match settings.has(Feature::Extent) {
            true => {
                demand.extent_tree(self.extents.len() - first_extent, settings.block_size).blocks()
            }
            false => demand.indirect().len(),
        };
        for _ in 0..map_blocks {
            let goal = forced.and_then(|forced| forced.goals.map.as_ref()).map(cluster_of);
            let cluster = claimed_map.next().or_else(|| self.space.take_one_from(goal))?;
            self.map_blocks.push(settings.first_block(cluster));
        }
        claimed_map.for_each(|unused| self.space.release_later(unused..unused + 1));
        self.set_spot(row, (first_extent, first_map));
        Some(())
    }

    /// Gives a row the extents and the map blocks from these on.
    fn set_spot(&mut self, row: Row, (first_extent, first_map): (usize, usize)) {
        let has_map = self.map_blocks.len() > first_map;
        self.spots[row] = match self.extents[first_extent..] {
            [] if !has_map => Spot::Listed(0),
            [Extent { logical: LogicalBlock(0), physical, len, unwritten: false }]
                if !has_map && len <= u16::MAX.into() =>
            {
                self.extents.pop();
                let (low, high) = split64(physical.0);
                let len = NonZeroU16::new(fit(len)).expect("no extent is empty");
                Spot::Whole { low, high: fit(high), len }
            }
            _ => {
                self.parts.push([
                    fit(first_extent)..fit(self.extents.len()),
                    fit(first_map)..fit(self.map_blocks.len()),
                ]);
                Spot::Listed(fit(self.parts.len() - 1))
            }
        };
    }

    /// Makes the extents that map a file's runs to the clusters in `pieces`. With `bigalloc`, a
    /// block must have the same offset in its cluster on disk as in the file, and two runs that
    /// meet inside a cluster share it.
    fn map_runs(
        &mut self,
        cluster_blocks: u64,
        demand: &Demand,
        mut pieces: &mut [Range<Cluster>],
    ) {
        let first_extent = self.extents.len();
        // The whole clusters of the file that were mapped last, and where they start on disk.
        let (mut mapped, mut physical) = (LogicalBlock(0)..LogicalBlock(0), Block(0));
        for run in demand.runs() {
            let mut at = run.blocks.start;
            while at < run.blocks.end {
                if at >= mapped.end {
                    let (piece, cluster) = (&mut pieces[0], at.0 / cluster_blocks);
                    let count = (run.blocks.end.0.div_ceil(cluster_blocks) - cluster)
                        .min(piece.end - piece.start);
                    mapped = LogicalBlock(cluster * cluster_blocks)
                        ..LogicalBlock((cluster + count) * cluster_blocks);
                    physical = Block(piece.start.0 * cluster_blocks);
                    piece.start = piece.start + count;
                    if piece.is_empty() {
                        pieces = &mut pieces[1..];
                    }
                }
                let (start, unwritten) =
                    (physical + (at - mapped.start), run.fill == Fill::Unwritten);
                let max = Extent::max_len(unwritten);
                let continues = self.extents[first_extent..].last().is_some_and(|last| {
                    (last.logical_end(), last.physical + last.len.into()) == (at, start)
                        && last.unwritten == unwritten
                        && u64::from(last.len) < max
                });
                if !continues {
                    self.extents.push(Extent { logical: at, physical: start, len: 0, unwritten });
                }
                let last = self.extents.len() - 1;
                let extent = &mut self.extents[last];
                let end = run.blocks.end.min(mapped.end).min(extent.logical + max);
                extent.len = fit(end - extent.logical);
                at = end;
            }
        }
    }
}
