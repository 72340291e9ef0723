//! The blocks that an inode needs, before it is known where they lie.

use super::settings::Settings;
use super::shapes::Shape;
use crate::format::block_map::{self, Indirect};
use crate::format::extent;
use crate::format::fanout::Fanout;
use crate::format::units::{BlockSize, LogicalBlock};
use crate::format::verity;
use crate::{Allocation, Attributes, Content, Feature, Flag};
use smallvec::SmallVec;
use std::ops::Range;

/// What a run of a file's blocks holds on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fill {
    Data,
    Zeros,
    Unwritten,
    Verity,
}

#[derive(Clone, Debug)]
pub struct Run {
    pub blocks: Range<LogicalBlock>,
    pub fill: Fill,
}

#[derive(Clone, Debug, Default)]
pub struct Demand {
    /// In order, and none empty.
    pub runs: SmallVec<[Run; 1]>,
    /// The clusters that hold the runs.
    pub clusters: u64,
    /// Without extents, the blocks that map them. An extent tree's depend on the placement.
    pub indirect: Box<[Indirect]>,
    pub shape: Option<Box<Shape>>,
}

impl Demand {
    pub fn new(settings: &Settings, runs: impl IntoIterator<Item = (Range<u64>, Fill)>) -> Self {
        let runs = runs.into_iter().filter(|(blocks, _)| !blocks.is_empty());
        let run = |(Range { start, end }, fill)| Run {
            blocks: LogicalBlock(start)..LogicalBlock(end),
            fill,
        };
        let runs: SmallVec<[Run; 1]> = runs.map(run).collect();
        let ratio = settings.cluster_blocks();
        let (mut clusters, mut covered) = (0, 0);
        for Run { blocks, .. } in &runs {
            let end = blocks.end.0.div_ceil(ratio);
            clusters += end - (blocks.start.0 / ratio).max(covered);
            covered = end;
        }
        let indirect = if settings.has(Feature::Extent) {
            Box::default()
        } else {
            let ranges = runs.iter().map(|run| run.blocks.clone());
            block_map::indirect_blocks(ranges, settings.block_size).into()
        };
        Self { runs, clusters, indirect, shape: None }
    }

    /// Blocks of data from the start, with no holes.
    pub fn solid(settings: &Settings, blocks: u64) -> Self {
        Self::new(settings, [(0..blocks, Fill::Data)])
    }

    pub fn of_file(
        settings: &Settings,
        content: &Content,
        attributes: &Attributes,
        shape: Option<&Shape>,
    ) -> Self {
        let size = settings.block_size;
        let hole = |blocks| match attributes.allocation {
            Allocation::Sparse => None,
            Allocation::Dense => Some((blocks, Fill::Zeros)),
            Allocation::Unwritten => Some((blocks, Fill::Unwritten)),
        };
        let (mut runs, mut reached) = (SmallVec::<[_; 4]>::new(), 0);
        for bytes in content.data_ranges() {
            let blocks = bytes.start / size.bytes()..size.blocks_for(bytes.end);
            runs.extend(hole(reached..blocks.start));
            reached = blocks.end;
            runs.push((blocks, Fill::Data));
        }
        runs.extend(hole(reached..size.blocks_for(content.len())));
        if let Some(given) = shape.and_then(|shape| shape.runs.clone()) {
            runs = given.into();
        }
        if attributes.flags.has(Flag::Verity) {
            let tail = verity::Shape { data_len: content.len(), block_size: size }.blocks();
            runs.push((tail.start.0..tail.end.0, Fill::Verity));
        }
        Self { shape: shape.cloned().map(Box::new), ..Self::new(settings, runs) }
    }

    /// The tree over the extents that a placement gave.
    pub fn extent_tree(&self, extents: usize, block_size: BlockSize) -> Fanout {
        let depth = self.shape.as_ref().and_then(|shape| shape.depth);
        extent::shape(extents, block_size).deepened(depth.unwrap_or(0))
    }

    /// The least that any placement takes.
    pub fn least_clusters(&self) -> u64 {
        self.clusters + self.indirect.len() as u64
    }

    /// The block after the last.
    pub fn end(&self) -> LogicalBlock {
        self.runs.last().map_or(LogicalBlock(0), |run| run.blocks.end)
    }
}
