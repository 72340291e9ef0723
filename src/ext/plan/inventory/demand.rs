//! The blocks that an inode needs, before it is known where they lie.

use super::Override;
use crate::ext::format::block_map::{self, Indirect};
use crate::ext::format::fanout::Fanout;
use crate::ext::format::{BlockSize, Extent, LogicalBlock, extent, verity};
use crate::ext::plan::settings::Settings;
use crate::ext::survey::BaseInode;
use crate::util::fit;
use crate::{Allocation, Attributes, Content, Feature, Flag};
use smallvec::SmallVec;
use std::ops::Range;

#[derive(Clone, Debug)]
pub(crate) struct Run {
    pub blocks: Range<LogicalBlock>,
    pub fill: Fill,
}

#[derive(Clone, Debug)]
pub(crate) enum Demand {
    /// Data from the first block on, and nothing else. Nearly every inode has this short form.
    Plain {
        blocks: u32,
        clusters: u32,
    },
    Other(Box<Detail>),
}

#[derive(Clone, Debug)]
pub(crate) struct Detail {
    runs: SmallVec<[Run; 1]>,
    clusters: u64,
    indirect: Box<[Indirect]>,
    forced: Option<Box<Override>>,
}

impl Default for Demand {
    fn default() -> Self {
        Self::Plain { blocks: 0, clusters: 0 }
    }
}

impl Demand {
    pub(crate) fn new(
        settings: &Settings,
        runs: impl IntoIterator<Item = (Range<u64>, Fill)>,
    ) -> Self {
        Self::with_override(settings, runs, None)
    }

    fn with_override(
        settings: &Settings,
        runs: impl IntoIterator<Item = (Range<u64>, Fill)>,
        forced: Option<&Override>,
    ) -> Self {
        let runs = runs.into_iter().filter(|(blocks, _)| !blocks.is_empty());
        let run = |(Range { start, end }, fill)| Run {
            blocks: LogicalBlock(start)..LogicalBlock(end),
            fill,
        };
        let runs: SmallVec<[Run; 1]> = runs.map(run).collect();
        let cluster_blocks = settings.cluster_blocks();
        let (mut clusters, mut covered) = (0, 0);
        for Run { blocks, .. } in &runs {
            let end = blocks.end.0.div_ceil(cluster_blocks);
            clusters += end - (blocks.start.0 / cluster_blocks).max(covered);
            covered = end;
        }
        let indirect: Box<[_]> = if settings.has(Feature::Extent) {
            Box::default()
        } else {
            let ranges = runs.iter().map(|run| run.blocks.clone());
            block_map::indirect_blocks(ranges, settings.block_size).into()
        };
        let plain = match &runs[..] {
            _ if forced.is_some() || !indirect.is_empty() => None,
            [] => Some(0),
            [Run { blocks, fill: Fill::Data }] if blocks.start.0 == 0 => {
                blocks.end.0.try_into().ok()
            }
            _ => None,
        };
        let forced = forced.cloned().map(Box::new);
        match plain {
            Some(blocks) => Self::Plain { blocks, clusters: fit(clusters) },
            None => Self::Other(Detail { runs, clusters, indirect, forced }.into()),
        }
    }

    fn detail(&self) -> Option<&Detail> {
        if let Self::Other(detail) = self { Some(detail) } else { None }
    }

    /// The runs are in the order of the file, and none is empty.
    pub(crate) fn runs(&self) -> impl DoubleEndedIterator<Item = Run> {
        let end = if let Self::Plain { blocks, .. } = *self { blocks.into() } else { 0 };
        let plain = Run { blocks: LogicalBlock(0)..LogicalBlock(end), fill: Fill::Data };
        let listed = self.detail().map_or(&[][..], |detail| &detail.runs);
        (end > 0).then_some(plain).into_iter().chain(listed.iter().cloned())
    }

    /// The number of clusters that the runs fill.
    pub(crate) fn clusters(&self) -> u64 {
        match self {
            Self::Plain { clusters, .. } => (*clusters).into(),
            Self::Other(detail) => detail.clusters,
        }
    }

    /// The indirect blocks, if the file has a block map. The blocks of an extent tree are not known
    /// yet, since they depend on how many extents the placement gives.
    pub(crate) fn indirect(&self) -> &[Indirect] {
        self.detail().map_or(&[], |detail| &detail.indirect)
    }

    pub(crate) fn forced(&self) -> Option<&Override> {
        self.detail()?.forced.as_deref()
    }

    /// A file that has `blocks` blocks of data and no holes.
    pub(crate) fn solid(settings: &Settings, blocks: u64) -> Self {
        Self::new(settings, [(0..blocks, Fill::Data)])
    }

    pub(crate) fn of_file(
        settings: &Settings,
        content: &Content,
        attributes: &Attributes,
        forced: Option<&Override>,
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
        if let Some(given) = forced.and_then(|forced| forced.runs.clone()) {
            runs = given.into();
        }
        runs.extend(merkle_tree(settings, content, attributes));
        Self::with_override(settings, runs, forced)
    }

    /// A file that has the blocks that it has in a base image. Its content must be zeros wherever
    /// that has no data.
    pub(crate) fn as_before(
        settings: &Settings,
        content: &Content,
        attributes: &Attributes,
        base_inode: &BaseInode,
    ) -> Self {
        let end = settings.block_size.blocks_for(content.len());
        let merkle_tree = merkle_tree(settings, content, attributes);
        let runs = base_inode.extents.iter().filter_map(|extent| {
            let (start, own_end) = (extent.logical.0, extent.logical_end().0);
            match extent.unwritten {
                false => Some((start..own_end.min(end), Fill::Data)),
                true if !settings.has(Feature::Extent) => None,
                // Space may be set aside past the end of the file, unless a Merkle tree lies there.
                true if merkle_tree.is_none() => Some((start..own_end, Fill::Unwritten)),
                true => Some((start..own_end.min(end), Fill::Unwritten)),
            }
        });
        Self::new(settings, runs.chain(merkle_tree.clone()))
    }

    /// An inode that has exactly the logical blocks that it has in an edited image.
    pub(crate) fn kept(settings: &Settings, base_inode: &BaseInode) -> Self {
        let continues =
            |a: &Extent, b: &Extent| a.logical_end() == b.logical && a.unwritten == b.unwritten;
        let runs = base_inode.extents.chunk_by(continues).map(|run| {
            let fill = if run[0].unwritten { Fill::Unwritten } else { Fill::Data };
            (run[0].logical.0..run[run.len() - 1].logical_end().0, fill)
        });
        Self::new(settings, runs)
    }

    /// The extent tree for this number of extents.
    pub(crate) fn extent_tree(&self, extents: usize, block_size: BlockSize) -> Fanout {
        let depth = self.forced().and_then(|forced| forced.depth);
        extent::shape(extents, block_size).deepened(depth.unwrap_or(0))
    }

    /// The fewest clusters that any placement needs.
    pub(crate) fn least_clusters(&self) -> u64 {
        self.clusters() + self.indirect().len() as u64
    }

    /// The logical block that follows the last run.
    pub(crate) fn end(&self) -> LogicalBlock {
        self.runs().next_back().map_or(LogicalBlock(0), |run| run.blocks.end)
    }
}

/// The run that follows the data of a verity file.
fn merkle_tree(
    settings: &Settings,
    content: &Content,
    attributes: &Attributes,
) -> Option<(Range<u64>, Fill)> {
    attributes.flags.has(Flag::Verity).then(|| {
        let tree = verity::MerkleTree { data_len: content.len(), block_size: settings.block_size };
        let blocks = tree.blocks();
        (blocks.start.0..blocks.end.0, Fill::Verity)
    })
}

/// What a run of a file's blocks holds on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fill {
    Data,
    /// Ordinary blocks that must hold zeros.
    Zeros,
    /// Unwritten extents, which read as zeros whatever their blocks hold.
    Unwritten,
    /// The Merkle tree and the descriptor of fs-verity, which lie past the end of the file.
    Verity,
}
