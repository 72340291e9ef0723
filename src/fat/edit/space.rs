//! The free clusters of a volume that is being edited, and the chains that are made of them.

use crate::Result;
use crate::block::BlockDevice;
use crate::fat::format::{FIRST_CLUSTER, Geometry};
use crate::fat::read::Volume;
use crate::tree::mapped::Run;
use crate::util::fit;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

/// The clusters of a file or a directory, in its order.
#[derive(Clone, Default)]
pub(super) struct Chain(pub Vec<Range<u32>>);

impl Chain {
    pub(super) fn of_runs(geometry: &Geometry, runs: &[Run]) -> Self {
        let clusters = |run: &Run| {
            let (at, size) = (run.at.checked_sub(geometry.data_start())?, geometry.cluster_size());
            let start = FIRST_CLUSTER + fit::<u32, _>(at / size);
            Some(start..start + fit::<u32, _>(run.len.div_ceil(size)))
        };
        Self(runs.iter().filter_map(clusters).collect())
    }

    pub(super) fn len(&self) -> u64 {
        self.0.iter().map(|run| run.len() as u64).sum()
    }

    /// What a directory entry has for it.
    pub(super) fn first(&self) -> u32 {
        self.0.first().map_or(0, |run| run.start)
    }

    pub(super) fn clusters(&self) -> impl Iterator<Item = u32> {
        self.0.iter().cloned().flatten()
    }

    pub(super) fn first_of(&self, count: u64) -> Self {
        self.clusters().take(fit(count)).collect()
    }

    pub(super) fn after(&self, count: u64) -> Self {
        self.clusters().skip(fit(count)).collect()
    }

    pub(super) fn extend(&mut self, more: Self) {
        self.0.extend(more.0);
    }

    /// The bytes of the volume that it takes. Only the root of FAT12 or FAT16 is a directory without
    /// clusters.
    pub(super) fn of_directory(&self, geometry: &Geometry) -> Vec<Range<u64>> {
        let own = self.0.iter().map(|run| geometry.bytes_of(run.clone()));
        own.chain(self.0.is_empty().then(|| geometry.root())).collect()
    }

    fn push(&mut self, cluster: u32) {
        match self.0.last_mut() {
            Some(last) if last.end == cluster => last.end += 1,
            _ => self.0.push(cluster..cluster + 1),
        }
    }
}

impl FromIterator<u32> for Chain {
    fn from_iter<I: IntoIterator<Item = u32>>(clusters: I) -> Self {
        let mut chain = Self::default();
        clusters.into_iter().for_each(|cluster| chain.push(cluster));
        chain
    }
}

#[derive(Default)]
pub(super) struct Space {
    /// The end of each free run, by its start.
    by_start: BTreeMap<u32, u32>,
    /// The length and the start of each.
    by_len: BTreeSet<(u32, u32)>,
    free: u64,
    /// The clusters that were free before the edit, in order.
    pub was_free: Chain,
    /// Those that it has freed, some of which may have been taken again.
    pub released: Chain,
    /// How many of the free ones lie past the end of the device, and are never taken.
    absent: u64,
    /// How many more were asked for than there are.
    pub missing: u64,
}

impl Space {
    pub(super) fn of(volume: &Volume) -> Result<Self> {
        let (geometry, mut space) = (volume.geometry(), Self::default());
        volume.each_free_cluster(|cluster| space.was_free.push(cluster))?;
        let bytes = volume.device().size().min(geometry.size());
        let present = bytes.saturating_sub(geometry.data_start()) / geometry.cluster_size();
        let end = FIRST_CLUSTER + fit::<u32, _>(present);
        for run in space.was_free.0.clone() {
            space.add(run.start.min(end)..run.end.min(end));
        }
        space.absent = space.was_free.len() - space.free;
        Ok(space)
    }

    pub(super) fn free_clusters(&self) -> u32 {
        fit(self.free + self.absent)
    }

    pub(super) fn release(&mut self, chain: &Chain) {
        chain.0.iter().for_each(|run| self.add(run.clone()));
        self.released.extend(chain.clone());
    }

    /// The start of the shortest run that is long enough. If none is, it takes the longest ones.
    pub(super) fn take(&mut self, mut count: u64) -> Chain {
        let mut chain = Chain::default();
        while count > 0 {
            let wanted = count.try_into().unwrap_or(u32::MAX);
            let best = self.by_len.range((wanted, 0)..).next().or(self.by_len.last());
            let Some(&(len, start)) = best else { break };
            let end = start + len.min(wanted);
            self.remove(start);
            self.add(end..start + len);
            chain.0.push(start..end);
            count -= u64::from(end - start);
        }
        self.missing += count;
        chain
    }

    fn add(&mut self, mut run: Range<u32>) {
        if run.is_empty() {
            return;
        }
        let before = self.by_start.range(..run.start).next_back();
        if let Some((&start, _)) = before.filter(|(_, end)| **end == run.start) {
            self.remove(start);
            run.start = start;
        }
        run.end = self.remove(run.end);
        self.by_start.insert(run.start, run.end);
        self.by_len.insert((run.end - run.start, run.start));
        self.free += run.len() as u64;
    }

    /// Removes the run that starts at a cluster, if one does, and gives its end.
    fn remove(&mut self, start: u32) -> u32 {
        let end = self.by_start.remove(&start).unwrap_or(start);
        self.by_len.remove(&(end - start, start));
        self.free -= u64::from(end - start);
        end
    }
}
