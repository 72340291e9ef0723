//! The fourth stage: where everything lies in the groups of one geometry.
//!
//! The format fixes only the superblocks and descriptors. [`tables`] puts the bitmaps and inode
//! tables around those, [`in_place`] and then [`Claims`] set aside what a base image gave to inodes
//! that are still there, and [`data`] gives the inodes the rest of their blocks.
//!
//! Such a claim is granted as far as it lies in free space. What it loses, to the end of a smaller
//! image, to a group's metadata or to an earlier claim on the same blocks, is allocated as for a new
//! file.

pub(crate) mod data;
pub(crate) mod in_place;
pub(crate) mod tables;

use super::inventory::demand::Demand;
use super::inventory::{Inventory, Row};
use super::settings::Settings;
use crate::ext::format::{Block, Cluster, InodeNumber};
use crate::ext::survey::{BaseInode, Survey};
use crate::{Feature, Features};
use in_place::InPlace;
use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Owner {
    ResizeBlock,
    Mmp,
    Data(Row),
    /// An inode's extent tree or indirect blocks.
    Map(Row),
    /// The xattr block that has this index in the inventory.
    XattrBlock(usize),
}

#[derive(Clone, Debug)]
pub(crate) struct Claim {
    pub owner: Owner,
    /// How many of the owner's clusters come before these.
    pub offset: u64,
    pub clusters: Range<Cluster>,
}

/// A new image has none.
#[derive(Debug, Default)]
pub(crate) struct Claims(Vec<Claim>);

impl Claims {
    /// What everything in the inventory would like to keep. `sized` are the journal and the orphan
    /// file.
    pub(crate) fn wanted(
        settings: &Settings,
        features: Features,
        survey: &Survey,
        inventory: &Inventory<'_>,
        sized: &[(InodeNumber, Demand)],
        in_place: &InPlace,
    ) -> Self {
        let (mut claims, cluster_blocks) = (Self::default(), settings.cluster_blocks());
        for (row, (number, base_inode)) in
            inventory.numbers.iter().zip(&inventory.base_inodes).enumerate()
        {
            if in_place.has(row) || in_place.loses(inventory, row) {
                continue;
            }
            let is_moved =
                number == InodeNumber::JOURNAL && settings.options.journal_location.is_some();
            let Some(base_inode) = base_inode.filter(|_| !is_moved).map(|id| survey.inode(id))
            else {
                continue;
            };
            let own = sized.iter().find(|(other, _)| *other == number);
            let demand = own.map_or(&inventory.demands[row], |(_, demand)| demand);
            claims.add_data(Owner::Data(row), demand, base_inode, cluster_blocks);
            // The size of an extent tree is known only once the data is placed.
            let most = match features.has(Feature::Extent) && demand.clusters() > 0 {
                true => usize::MAX,
                false => demand.indirect().len(),
            };
            claims.add_blocks(
                Owner::Map(row),
                base_inode.map_blocks.iter().take(most),
                cluster_blocks,
            );
        }
        for (index, shared) in inventory.xattrs.blocks.iter().enumerate() {
            claims.add_blocks(Owner::XattrBlock(index), &shared.base_block, cluster_blocks);
        }
        for (feature, owner, block) in [
            (Feature::ResizeInode, Owner::ResizeBlock, survey.resize_block),
            (Feature::Mmp, Owner::Mmp, survey.mmp_block),
        ] {
            claims.add_blocks(owner, &block.filter(|_| features.has(feature)), cluster_blocks);
        }
        claims
    }

    fn add_blocks<'a>(
        &mut self,
        owner: Owner,
        blocks: impl IntoIterator<Item = &'a Block>,
        cluster_blocks: u64,
    ) {
        for (offset, block) in (0..).zip(blocks) {
            let start = Cluster(block.0 / cluster_blocks);
            self.0.push(Claim { owner, offset, clusters: start..start + 1 });
        }
    }

    /// Claims each logical cluster that the file both had and needs.
    fn add_data(
        &mut self,
        owner: Owner,
        demand: &Demand,
        base_inode: &BaseInode,
        cluster_blocks: u64,
    ) {
        let mut extents = &*base_inode.extents;
        // With `bigalloc`, runs and extents may each start in a cluster that is dealt with already.
        let (mut covered, mut before) = (0, 0);
        for run in demand.runs() {
            let first = (run.blocks.start.0 / cluster_blocks).max(covered);
            covered = run.blocks.end.0.div_ceil(cluster_blocks);
            let mut at = first;
            while let Some(extent) = extents.first().filter(|_| at < covered) {
                let logical = extent.logical.0 / cluster_blocks;
                let extent_end = extent.logical_end().0.div_ceil(cluster_blocks);
                let (start, end) = (logical.max(at), extent_end.min(covered));
                if start < end {
                    let physical = Cluster(extent.physical.0 / cluster_blocks) + (start - logical);
                    let clusters = physical..physical + (end - start);
                    self.0.push(Claim { owner, offset: before + (start - first), clusters });
                }
                at = at.max(end);
                if extent_end <= covered {
                    extents = &extents[1..];
                }
            }
            before += covered - first;
        }
    }

    /// The parts of the claims that lie in `space`, and what is left of that.
    pub(crate) fn grant(mut self, space: Vec<Range<Cluster>>) -> (Self, Vec<Range<Cluster>>) {
        self.0.sort_unstable_by_key(|claim| (claim.clusters.start, claim.owner, claim.offset));
        let (mut granted, mut free) = (Vec::with_capacity(self.0.len()), Vec::new());
        let mut wanted = self.0.iter().peekable();
        for range in space {
            let mut at = range.start;
            while let Some(claim) = wanted.peek().filter(|claim| claim.clusters.start < range.end) {
                let clusters = claim.clusters.start.max(at)..claim.clusters.end.min(range.end);
                if !clusters.is_empty() {
                    free.extend((at < clusters.start).then_some(at..clusters.start));
                    at = clusters.end;
                    let offset = claim.offset + (clusters.start - claim.clusters.start);
                    granted.push(Claim { owner: claim.owner, offset, clusters });
                }
                if claim.clusters.end > range.end {
                    break;
                }
                wanted.next();
            }
            free.extend((at < range.end).then_some(at..range.end));
        }
        granted.sort_unstable_by_key(|claim| (claim.owner, claim.offset));
        (Self(granted), free)
    }

    /// What has been granted to one owner, in order.
    pub(crate) fn of(&self, owner: Owner) -> &[Claim] {
        let rest = &self.0[self.0.partition_point(|claim| claim.owner < owner)..];
        &rest[..rest.iter().take_while(|claim| claim.owner == owner).count()]
    }
}
