//! The file allocation table, and the chains of clusters in it.

use super::{Entry, Part, Volume};
use crate::Result;
use crate::block::BlockDeviceExt;
use crate::util::fit;
use std::collections::BTreeMap;
use std::ops::Range;

/// One copy of the table. It may take a gigabyte, so only the page that was used last is held.
pub(super) struct Fat<'a> {
    volume: &'a Volume,
    copy: u32,
    page: Vec<u8>,
    /// Where the page starts in the table.
    page_start: Option<u64>,
}

/// Pages are a multiple of three bytes, so that no entry of any width lies in two of them.
const PAGE: u64 = 3 * 4096;

impl<'a> Fat<'a> {
    pub(super) fn new(volume: &'a Volume, copy: u32) -> Self {
        Self { volume, copy, page: Vec::new(), page_start: None }
    }

    pub(super) fn entry(&mut self, cluster: u32) -> Result<u32> {
        Ok(self.volume.geometry.width.entry(cluster, self.stored(cluster)?))
    }

    /// The bytes that hold an entry, with the bits that are no part of it.
    pub(super) fn stored(&mut self, cluster: u32) -> Result<&[u8]> {
        let geometry = &self.volume.geometry;
        let bytes = geometry.width.entry_range(cluster);
        let start = bytes.start / PAGE * PAGE;
        if self.page_start != Some(start) {
            self.page.resize(fit(PAGE), 0);
            self.page_start = None;
            self.volume.device.fill(geometry.fat(self.copy).start + start, &mut self.page)?;
            self.page_start = Some(start);
        }
        Ok(&self.page[fit(bytes.start - start)..fit(bytes.end - start)])
    }
}

/// Follows chains, and lets each cluster be in only one. That ends every loop, and bounds the work
/// for all chains together by the size of the table.
pub(super) struct Chains<'a> {
    fat: Fat<'a>,
    /// The end of each run of clusters that is in a chain, by its start.
    claimed: BTreeMap<u32, u32>,
}

impl<'a> Chains<'a> {
    pub(super) fn new(volume: &'a Volume) -> Self {
        Self { fat: Fat::new(volume, 0), claimed: BTreeMap::new() }
    }

    /// The runs of clusters that are in the chains so far, in order.
    pub(super) fn claimed(&self) -> impl Iterator<Item = Range<u32>> {
        self.claimed.iter().map(|(&start, &end)| start..end)
    }

    /// The runs of the first `most` clusters of an entry's chain, and whether the chain ends there.
    pub(super) fn follow(&mut self, entry: &Entry, most: u64) -> Result<(Vec<Range<u32>>, bool)> {
        let volume = self.fat.volume;
        let bad = volume.geometry.width.bad_cluster();
        if !volume.clusters().contains(&entry.cluster) {
            let problem = format!("it starts at cluster {}, which does not exist", entry.cluster);
            return Err(volume.fault(Part::Directory, entry.offset, problem).into());
        }
        let (mut runs, mut next, mut left) = (Vec::<Range<u32>>::new(), entry.cluster, most);
        while next < bad && left > 0 {
            let start = next;
            if self.claimed.range(..=start).next_back().is_some_and(|(_, &end)| start < end) {
                let problem = match runs.iter().any(|run| run.contains(&start)) {
                    true => format!("its chain returns to cluster {start}, in a loop"),
                    false => format!("it shares cluster {start} with another file or directory"),
                };
                return Err(volume.fat_fault(start, problem).into());
            }
            let limit = self.claimed.range(start..).next().map_or(u32::MAX, |(&start, _)| start);
            let mut end = start;
            let mut link = Ok(next);
            while link.as_ref().is_ok_and(|&link| link == end) && end < limit && left > 0 {
                link = self.link(end);
                (end, left) = (end + 1, left - 1);
            }
            self.claimed.insert(start, end);
            runs.push(start..end);
            next = link?;
        }
        Ok((runs, next > bad))
    }

    /// The cluster after this one, or a value that ends a chain.
    fn link(&mut self, cluster: u32) -> Result<u32> {
        let (volume, next) = (self.fat.volume, self.fat.entry(cluster)?);
        let bad = volume.geometry.width.bad_cluster();
        let problem = match next {
            _ if next > bad || volume.clusters().contains(&next) => return Ok(next),
            0 => format!("its chain has cluster {cluster}, which is free"),
            _ if next == bad => format!("its chain has cluster {cluster}, which is marked as bad"),
            _ => format!("its chain leads to cluster {next}, which does not exist"),
        };
        Err(volume.fat_fault(cluster, problem).into())
    }
}
