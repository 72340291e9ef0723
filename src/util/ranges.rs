//! Lists of byte ranges. Unless a function says otherwise, they are in order and do not overlap.

use super::num::fit;
use std::ops::Range;

pub(crate) fn shifted(range: Range<u64>, distance: u64) -> Range<u64> {
    range.start + distance..range.end + distance
}

pub(crate) fn total_len(ranges: &[Range<u64>]) -> u64 {
    ranges.iter().map(|range| range.end - range.start).sum()
}

/// The range from the multiple of `unit` at or before its start to the one at or after its end.
pub(crate) fn widened(range: Range<u64>, unit: u64) -> Range<u64> {
    range.start / unit * unit..range.end.next_multiple_of(unit)
}

/// What any of `ranges` covers. Those may overlap and may be in any order.
pub(crate) fn merged(ranges: impl IntoIterator<Item = Range<u64>>) -> Vec<Range<u64>> {
    let mut all: Vec<_> = ranges.into_iter().filter(|range| !range.is_empty()).collect();
    all.sort_by_key(|range| range.start);
    all.dedup_by(|next, last| {
        let touches = next.start <= last.end;
        if touches {
            last.end = last.end.max(next.end);
        }
        touches
    });
    all
}

/// The part of `range` that lies in `bounds`. If there is none, it may end before it starts.
pub(crate) fn clipped<T: Ord + Copy>(range: Range<T>, bounds: &Range<T>) -> Range<T> {
    range.start.max(bounds.start)..range.end.min(bounds.end)
}

pub(crate) fn overlaps<T: Ord>(a: &Range<T>, b: &Range<T>) -> bool {
    a.start < b.end && b.start < a.end
}

fn touching<'a, T: Ord>(range: &Range<T>, others: &'a [Range<T>]) -> &'a [Range<T>] {
    let others = &others[others.partition_point(|other| other.end <= range.start)..];
    &others[..others.partition_point(|other| other.start < range.end)]
}

/// The parts of `range` that one of `others` covers.
pub(crate) fn inside<T: Ord + Copy>(
    range: Range<T>,
    others: &[Range<T>],
) -> impl Iterator<Item = Range<T>> + Clone {
    let others = touching(&range, others).iter();
    others.map(move |other| clipped(other.clone(), &range)).filter(|part| !part.is_empty())
}

/// The parts of `range` that none of `others` covers.
pub(crate) fn outside(
    range: Range<u64>,
    others: &[Range<u64>],
) -> impl Iterator<Item = Range<u64>> + Clone {
    let others = touching(&range, others);
    let starts = [range.start].into_iter().chain(others.iter().map(|other| other.end));
    let ends = others.iter().map(|other| other.start).chain([range.end]);
    starts.zip(ends).map(|(start, end)| start..end).filter(|part| !part.is_empty())
}

/// The part of `buf` that `range` covers, where `buf` starts at `offset`. The result also says how
/// far into the range that part starts.
pub(crate) fn overlap(buf: &mut [u8], offset: u64, range: Range<u64>) -> Option<(&mut [u8], u64)> {
    let (from, to) = (offset.max(range.start), (offset + buf.len() as u64).min(range.end));
    (from < to).then(|| (&mut buf[fit(from - offset)..fit(to - offset)], from - range.start))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn inside_and_outside_divide_a_range() {
        let others = merged([8..9, 0..3, 2..4, 6..6, 4..5, 12..20]);
        assert_eq!(others, [0..5, 8..9, 12..20]);
        assert_eq!(Vec::from_iter(inside(3..14, &others)), [3..5, 8..9, 12..14]);
        assert_eq!(Vec::from_iter(outside(3..14, &others)), [5..8, 9..12]);
    }
}
