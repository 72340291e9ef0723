//! Finds where a new version of a device differs from the old one, reading as little as it can.

use super::{BlockDevice, BlockDeviceExt, SpanKind, batches};
use crate::Result;
use crate::util::{fit, inside, is_zero, lock, merged, outside, widened};
use std::ops::Range;
use std::sync::{Mutex, PoisonError};

/// The units that differ, as ranges in order. Past its end, a device counts as zeros.
#[derive(Default)]
pub(crate) struct Difference {
    /// Those that now hold anything but zeros.
    pub data: Vec<Range<u64>>,
    pub zeros: Vec<Range<u64>>,
}

impl Difference {
    /// The devices are known to be the same in `unchanged`. `unit` divides a batch. Unless the result
    /// `is_exact`, a unit that is now a hole counts as different if it was none, without being read.
    pub(crate) fn find(
        new: &dyn BlockDevice,
        old: &dyn BlockDevice,
        unchanged: &[Range<u64>],
        unit: u64,
        is_exact: bool,
    ) -> Result<Self> {
        let (data, before) = (new.ranges(SpanKind::Data), old.ranges(SpanKind::Data));
        let either = merged(data.iter().cloned().chain(inside(0..new.size(), &before)));
        let units =
            |ranges: Vec<Range<u64>>| merged(ranges.into_iter().map(|it| widened(it, unit)));
        let doubtful = units(either.into_iter().flat_map(|it| outside(it, unchanged)).collect());
        let (data, late) = (units(data), units(new.hints().late));
        let mut found = Self::default();
        let mut read = doubtful.clone();
        if !is_exact {
            found.zeros.extend(doubtful.iter().flat_map(|it| outside(it.clone(), &data)));
            read = doubtful.into_iter().flat_map(|it| inside(it, &data)).collect();
        }

        let found = Mutex::new(found);
        let compare = |(now, was): &mut (Vec<u8>, Vec<u8>), batch: Range<u64>| {
            now.resize(fit(batch.end - batch.start), 0);
            was.resize(now.len(), 0);
            new.fill(batch.start, now)?;
            old.fill(batch.start, was)?;
            let pairs = now.chunks(fit(unit)).zip(was.chunks(fit(unit)));
            for (at, (now, _)) in batch.step_by(fit(unit)).zip(pairs).filter(|(_, (a, b))| a != b) {
                let Self { data, zeros } = &mut *lock(&found);
                (if is_zero(now) { zeros } else { data }).push(at..at + unit);
            }
            Ok(())
        };
        let early = Vec::from_iter(read.iter().flat_map(|it| outside(it.clone(), &late)));
        let late = Vec::from_iter(read.into_iter().flat_map(|it| inside(it, &late)));
        for ranges in [early, late] {
            let parts = ranges.into_iter().flat_map(|it| batches::cut_to_compare(it, unit));
            batches::run(parts, rayon::current_num_threads(), None, compare)?;
        }
        let Self { data, zeros } = found.into_inner().unwrap_or_else(PoisonError::into_inner);
        Ok(Self { data: merged(data), zeros: merged(zeros) })
    }
}
