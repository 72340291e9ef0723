//! Hands out free clusters by first fit. A file goes whole into the first gap that holds it, so it
//! is split only when no gap is long enough.

use crate::ext::format::Cluster;
use std::collections::BTreeSet;
use std::ops::Range;

/// The free ranges, in disk order. Clusters are only ever taken from the start of a range.
#[derive(Debug)]
pub(crate) struct Space {
    ranges: Vec<Range<Cluster>>,
    /// A complete binary tree, stored as a heap is. Its leaves are the lengths of the ranges, and
    /// every other node is the larger of its children, so the first range that is long enough is
    /// found in logarithmic time.
    longest: Vec<u64>,
    free: u64,
    /// Clusters that stay unused, but must not be handed out.
    gaps: Vec<Range<Cluster>>,
}

impl Space {
    /// The ranges are split at the `cuts`, so that [`Space::take_from`] can start exactly there.
    pub(crate) fn new(
        mut ranges: Vec<Range<Cluster>>,
        cuts: impl IntoIterator<Item = Cluster>,
    ) -> Self {
        for cut in BTreeSet::from_iter(cuts) {
            let at = ranges.partition_point(|range| range.end <= cut);
            if ranges.get(at).is_some_and(|range| range.start <= cut) {
                ranges.insert(at, ranges[at].start..cut);
                ranges[at + 1].start = cut;
            }
        }
        let leaves = ranges.len().next_power_of_two();
        let mut longest = vec![0; 2 * leaves];
        for (leaf, range) in longest[leaves..].iter_mut().zip(&ranges) {
            *leaf = range.end - range.start;
        }
        for node in (1..leaves).rev() {
            longest[node] = longest[2 * node].max(longest[2 * node + 1]);
        }
        Self { ranges, free: longest[leaves..].iter().sum(), longest, gaps: Vec::new() }
    }

    pub(crate) fn free(&self) -> u64 {
        self.free
    }

    /// Takes `count` clusters in one piece from the first range that has them, or else from the
    /// longest ranges. Small files thus fill the gaps that large ones pass over.
    pub(crate) fn take(&mut self, mut count: u64, pieces: &mut Vec<Range<Cluster>>) -> Option<()> {
        self.free.checked_sub(count)?;
        while count > 0 {
            let len = count.min(self.longest[1]);
            pieces.push(self.take_piece(len));
            count -= len;
        }
        Some(())
    }

    /// Takes `count` clusters to follow `pieces`: right after the last of them if they are free, so
    /// that a file that grows stays in one piece, and otherwise as [`Space::take`] does.
    pub(crate) fn extend(&mut self, count: u64, pieces: &mut Vec<Range<Cluster>>) -> Option<()> {
        if let Some(last) = pieces.last().filter(|_| count > 0) {
            let at = self.ranges.partition_point(|range| range.end <= last.end);
            if self.ranges.get(at).is_some_and(|r| r.start == last.end && r.end - r.start >= count)
            {
                pieces.push(self.shrink(at, count));
                return Some(());
            }
        }
        self.take(count, pieces)
    }

    /// Takes `count` clusters as pieces of nearly equal length that do not touch. `order` lists the
    /// pieces in disk order, each by its index in the file.
    pub(crate) fn take_apart(
        &mut self,
        count: u64,
        order: &[usize],
        pieces: &mut Vec<Range<Cluster>>,
    ) -> Option<()> {
        pieces.resize(order.len(), Range::default());
        for &index in order {
            let len = (count + index as u64) / order.len() as u64;
            let taken = (len < self.longest[1]).then(|| self.take_piece(len + 1))?;
            pieces[index] = taken.start..taken.start + len;
            self.release_later(taken.start + len..taken.end);
        }
        pieces.retain(|piece| !piece.is_empty());
        Some(())
    }

    /// As [`Space::take_apart`], but each piece starts at the first free cluster from a goal on. The
    /// pieces are shared out evenly among the `goals`.
    pub(crate) fn take_at(
        &mut self,
        count: u64,
        (order, goals): (&[usize], &[Cluster]),
        pieces: &mut Vec<Range<Cluster>>,
    ) -> Option<()> {
        let mut taken = vec![Vec::new(); order.len()];
        for &index in order {
            let (goal, mut gap) = (goals[index * goals.len() / order.len()], Vec::new());
            self.take_from(goal, (count + index as u64) / order.len() as u64, &mut taken[index])?;
            // There may be nothing left after the last piece.
            self.take_from(goal, 1, &mut gap);
            self.gaps.extend(gap);
        }
        pieces.extend(taken.concat());
        Some(())
    }

    /// Notes clusters that nothing uses, and that become free when [`Space::release_gaps`] is called.
    pub(crate) fn release_later(&mut self, clusters: Range<Cluster>) {
        self.gaps.push(clusters);
    }

    /// Makes the gaps free again, once nothing more will be placed.
    pub(crate) fn release_gaps(&mut self) {
        if !self.gaps.is_empty() {
            let mut ranges = [&self.ranges[..], &self.gaps].concat();
            ranges.sort_by_key(|range| (range.start, range.end));
            *self = Self::new(ranges, None);
        }
    }

    pub(crate) fn take_one(&mut self) -> Option<Cluster> {
        (self.free > 0).then(|| self.take_piece(1).start)
    }

    /// Takes the first free cluster from `goal` on, or without one the first of all.
    pub(crate) fn take_one_from(&mut self, goal: Option<Cluster>) -> Option<Cluster> {
        let (Some(goal), mut pieces) = (goal, Vec::new()) else { return self.take_one() };
        self.take_from(goal, 1, &mut pieces).map(|()| pieces[0].start)
    }

    /// Takes the first `count` free clusters from `goal` on.
    pub(crate) fn take_from(
        &mut self,
        goal: Cluster,
        mut count: u64,
        pieces: &mut Vec<Range<Cluster>>,
    ) -> Option<()> {
        let mut at = self.ranges.partition_point(|range| range.start < goal);
        while count > 0 {
            let range = self.ranges.get(at)?;
            let len = count.min(range.end - range.start);
            if len > 0 {
                pieces.push(self.shrink(at, len));
            }
            (count, at) = (count - len, at + 1);
        }
        Some(())
    }

    fn take_piece(&mut self, len: u64) -> Range<Cluster> {
        let (leaves, mut node) = (self.longest.len() / 2, 1);
        while node < leaves {
            node = 2 * node + usize::from(self.longest[2 * node] < len);
        }
        self.shrink(node - leaves, len)
    }

    fn shrink(&mut self, at: usize, len: u64) -> Range<Cluster> {
        let start = self.ranges[at].start;
        self.ranges[at].start = start + len;
        self.free -= len;
        let mut node = self.longest.len() / 2 + at;
        self.longest[node] -= len;
        while node > 1 {
            node /= 2;
            self.longest[node] = self.longest[2 * node].max(self.longest[2 * node + 1]);
        }
        start..start + len
    }

    /// What is free inside `within`, in order.
    pub(crate) fn free_in(&self, within: Range<Cluster>) -> impl Iterator<Item = Range<Cluster>> {
        crate::util::ranges::inside(within, &self.ranges)
    }
}
