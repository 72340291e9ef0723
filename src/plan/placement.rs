//! Gives every inode its blocks.

use super::demand::{Demand, Fill};
use super::inventory::{Inventory, Role};
use super::node::Named;
use super::settings::Settings;
use super::space::Space;
use crate::Feature;
use crate::format::extent::Extent;
use crate::format::units::{Block, Cluster, InodeNumber, LogicalBlock};
use crate::num::fit;
use std::ops::Range;

#[derive(Debug)]
pub struct Placement {
    pub space: Space,
    extents: Vec<Extent>,
    map_blocks: Vec<Block>,
    /// For each inode, its part of `extents` and of `map_blocks`.
    parts: Vec<[Range<u32>; 2]>,
    pub xattr_blocks: Vec<Block>,
    /// The doubly indirect block of the resize inode.
    pub resize_block: Option<Block>,
    pub mmp_block: Option<Block>,
}

/// Where an inode's blocks lie.
#[derive(Clone, Copy)]
pub struct Placed<'a> {
    /// In the file's order. A block map is written from these too.
    pub extents: &'a [Extent],
    /// The blocks of its extent tree or block map, in the order that the format module gives them.
    pub map_blocks: &'a [Block],
}

impl Placement {
    /// Places everything, or gives `None` if `space` runs out. `sized` are the inodes whose length
    /// follows from the size of the image.
    pub fn new(
        s: &Settings,
        inventory: &Inventory<'_>,
        sized: &[(InodeNumber, Demand)],
        resize_inode: bool,
        space: Vec<Range<Cluster>>,
    ) -> Option<Self> {
        let journal_goal =
            s.options.journal_location.map(|bytes| Cluster(bytes / s.cluster_bytes()));
        let mut this = Self {
            space: Space::new(space, journal_goal),
            extents: Vec::with_capacity(inventory.roles.len()),
            map_blocks: Vec::new(),
            parts: vec![[0..0, 0..0]; inventory.roles.len()],
            xattr_blocks: Vec::new(),
            resize_block: None,
            mmp_block: None,
        };
        let mut pieces = Vec::new();
        for (number, demand) in sized {
            let goal = journal_goal.filter(|_| *number == InodeNumber::JOURNAL);
            this.place(s, *number, demand, goal, &mut pieces)?;
        }
        if resize_inode {
            this.resize_block = Some(this.take_block(s)?);
        }
        if s.has(Feature::Mmp) {
            this.mmp_block = Some(this.take_block(s)?);
        }
        for _ in &inventory.xattrs.blocks {
            let block = this.take_block(s)?;
            this.xattr_blocks.push(block);
        }
        // Directories stand together near the inode tables, so that a walk reads little else.
        for directories in [true, false] {
            for ((number, role), demand) in inventory.iter().zip(&inventory.demands) {
                let directory = matches!(role, Role::Node(Named { directory: Some(_), .. }));
                if directory == directories && demand.clusters > 0 {
                    this.place(s, number, demand, None, &mut pieces)?;
                }
            }
        }
        this.space.release_gaps();
        Some(this)
    }

    pub fn of(&self, number: InodeNumber) -> Placed<'_> {
        let [extents, map] =
            self.parts[number.index()].clone().map(|r| r.start as usize..r.end as usize);
        Placed { extents: &self.extents[extents], map_blocks: &self.map_blocks[map] }
    }

    fn take_block(&mut self, s: &Settings) -> Option<Block> {
        Some(Block(self.space.take_one()?.0 * s.cluster_blocks()))
    }

    fn place(
        &mut self,
        s: &Settings,
        number: InodeNumber,
        demand: &Demand,
        goal: Option<Cluster>,
        pieces: &mut Vec<Range<Cluster>>,
    ) -> Option<()> {
        pieces.clear();
        match (goal, demand.shape.as_ref().and_then(|shape| shape.pieces.as_deref())) {
            (Some(goal), _) => self.space.take_from(goal, demand.clusters, pieces)?,
            (None, Some(order)) => self.space.take_apart(demand.clusters, order, pieces)?,
            (None, None) => self.space.take(demand.clusters, pieces)?,
        }
        let (first_extent, first_map) = (self.extents.len(), self.map_blocks.len());
        self.map_runs(s.cluster_blocks(), demand, pieces);
        let map_blocks = match s.has(Feature::Extent) {
            true => demand.extent_tree(self.extents.len() - first_extent, s.block_size).blocks(),
            false => demand.indirect.len(),
        };
        for _ in 0..map_blocks {
            let block = self.take_block(s)?;
            self.map_blocks.push(block);
        }
        self.parts[number.index()] = [
            fit(first_extent)..fit(self.extents.len()),
            fit(first_map)..fit(self.map_blocks.len()),
        ];
        Some(())
    }

    /// Lays a file's runs over its clusters. A block has the same place in its cluster on disk as
    /// in the file, and runs that meet in a cluster share it.
    fn map_runs(&mut self, ratio: u64, demand: &Demand, mut pieces: &mut [Range<Cluster>]) {
        let first_extent = self.extents.len();
        // The whole clusters of the file that were mapped last, and where they start on disk.
        let (mut mapped, mut physical) = (LogicalBlock(0)..LogicalBlock(0), Block(0));
        for run in &demand.runs {
            let mut at = run.blocks.start;
            while at < run.blocks.end {
                if at >= mapped.end {
                    let (piece, cluster) = (&mut pieces[0], at.0 / ratio);
                    let count =
                        (run.blocks.end.0.div_ceil(ratio) - cluster).min(piece.end - piece.start);
                    mapped = LogicalBlock(cluster * ratio)..LogicalBlock((cluster + count) * ratio);
                    physical = Block(piece.start.0 * ratio);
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
