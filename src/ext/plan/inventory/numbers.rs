//! The set of inode numbers in use, which may have gaps.

use crate::ext::format::units::InodeNumber;
use crate::util::num::fit;
use std::ops::Range;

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
