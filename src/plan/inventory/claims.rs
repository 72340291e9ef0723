//! The clusters that inodes have already taken.

use super::demand::Demand;
use crate::format::units::{Cluster, InodeNumber};
use crate::plan::taken::Holding;
use std::collections::BTreeMap;
use std::ops::Range;

/// The clusters that one inode has taken.
#[derive(Debug)]
pub struct Claim {
    /// Those of its data, in the order of the file.
    pub data: Vec<Range<Cluster>>,
    /// Those of its extent tree or its indirect blocks.
    pub map: Vec<Cluster>,
}

impl Claim {
    pub(super) fn new(holding: &Holding, cluster_blocks: u64) -> Self {
        let mut data: Vec<Range<Cluster>> = Vec::new();
        for run in &holding.data {
            let start = Cluster(run.start.0 / cluster_blocks);
            let end = Cluster(run.end.0.div_ceil(cluster_blocks));
            // With `bigalloc`, a run may start in the cluster in which the one before it ends.
            let shares = !run.start.0.is_multiple_of(cluster_blocks);
            match data.last_mut() {
                Some(last) if shares && last.end == start + 1 => last.end = end,
                _ => data.push(start..end),
            }
        }
        let map = holding.map.iter().map(|block| Cluster(block.0 / cluster_blocks)).collect();
        Self { data, map }
    }

    /// Gives up the data clusters that the inode no longer needs.
    pub(super) fn trim_to(&mut self, demand: &Demand) {
        let mut left = demand.clusters;
        self.data.retain_mut(|piece| {
            let len = left.min(piece.end - piece.start);
            (piece.end, left) = (piece.start + len, left - len);
            len > 0
        });
        if demand.clusters == 0 {
            self.map.clear();
        }
    }
}

/// Every claim. A new image has none.
#[derive(Debug, Default)]
pub struct Claims {
    pub by_inode: BTreeMap<InodeNumber, Claim>,
    /// The same clusters with their owners, sorted by where they start.
    pub in_disk_order: Vec<(Range<Cluster>, InodeNumber)>,
}

impl Claims {
    pub(super) fn new(by_inode: BTreeMap<InodeNumber, Claim>) -> Self {
        let mut in_disk_order = Vec::new();
        for (&number, claim) in &by_inode {
            let map = claim.map.iter().map(|&start| start..Cluster(start.0.saturating_add(1)));
            in_disk_order.extend(claim.data.iter().cloned().chain(map).map(|run| (run, number)));
        }
        in_disk_order.sort_by_key(|(run, _)| run.start);
        Self { by_inode, in_disk_order }
    }

    pub fn clusters(&self) -> u64 {
        self.in_disk_order.iter().map(|(run, _)| run.end - run.start).sum()
    }
}
