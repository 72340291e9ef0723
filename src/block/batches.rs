//! Cuts a device into batches, and reads them on several threads.

use super::{BlockDevice, BlockDeviceExt};
use crate::diag::cancel;
use crate::util::{clipped, fit, inside};
use crate::{Error, Progress, Result};
use rayon::prelude::*;
use std::io;
use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

/// A batch never crosses a multiple of this, the size of a huge page.
pub(crate) const BATCH: u64 = 2 << 20;

/// The parts of `range` between multiples of [`BATCH`].
pub(crate) fn cut(range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    cut_at(BATCH, range)
}

/// Shorter parts, for two devices that are compared in whole units. Both sides then stay in the
/// processor's cache, and an edit does not spend its time on faulting in buffers.
pub(crate) fn cut_to_compare(range: Range<u64>, unit: u64) -> impl Iterator<Item = Range<u64>> {
    cut_at(unit.max(128 << 10), range)
}

fn cut_at(len: u64, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    (range.start / len..range.end.div_ceil(len))
        .map(move |n| clipped(n * len..(n + 1) * len, &range))
}

/// The batches of `ranges`, in an order that takes one from each of several `sequences` in turn.
/// Threads that work at the same time are then in different sequences, and none overtakes another.
pub(crate) fn interleaved(
    ranges: impl Iterator<Item = Range<u64>>,
    sequences: &[Range<u64>],
) -> Vec<Range<u64>> {
    /// Only batches within this many bytes of each other are mixed.
    const WINDOW: u64 = 512 << 20;
    let mut batches: Vec<_> = ranges.flat_map(cut).collect();
    // A batch in which a sequence starts counts as the first of that one.
    let starts = sequences.iter().map(|sequence| sequence.start).collect::<Vec<_>>();
    batches.sort_by_cached_key(|batch| {
        let start = starts[..starts.partition_point(|&start| start < batch.end)].last();
        start.map(|start| (start / WINDOW, (batch.end - 1) / BATCH - start / BATCH))
    });
    batches
}

/// Runs `work` on every batch of `ranges`, on up to `threads` threads, until one fails. Batches
/// are started in the order given, and may end in any.
pub(crate) fn run<W: Default>(
    ranges: impl Iterator<Item = Range<u64>>,
    threads: usize,
    progress: Option<&Progress>,
    work: impl Fn(&mut W, Range<u64>) -> Result<()> + Sync,
) -> Result<()> {
    let batches: Vec<_> = ranges.flat_map(cut).collect();
    let unwatched = Progress::default();
    let progress = progress.unwrap_or(&unwatched);
    progress.expect(batches.iter().cloned());
    let (next, failure) = (AtomicUsize::new(0), OnceLock::new());
    let serve = || {
        let mut worker = W::default();
        while failure.get().is_none()
            && let Some(batch) = batches.get(next.fetch_add(1, Ordering::Relaxed))
        {
            match cancel::check().and_then(|()| work(&mut worker, batch.clone())) {
                Ok(()) => progress.advance(batch.end - batch.start),
                Err(error) => drop(failure.set(error)),
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 1..threads.min(batches.len()) {
            // Should no more threads start, those that run do all the work.
            std::thread::Builder::new().spawn_scoped(scope, cancel::inherit(serve)).ok();
        }
        serve();
    });
    failure.into_inner().map_or(Ok(()), Err)
}

/// The bytes that are made in one round, while those of the round before are being written.
const ROUND: u64 = 4 * BATCH;

#[derive(Default)]
struct Round {
    batches: Vec<Range<u64>>,
    bytes: Vec<u8>,
}

impl Round {
    fn parts(&mut self) -> Vec<(u64, &mut [u8])> {
        let mut rest = &mut self.bytes[..];
        let part = |batch: &Range<u64>| {
            Some((batch.start, rest.split_off_mut(..fit::<usize, _>(batch.end - batch.start))?))
        };
        self.batches.iter().filter_map(part).collect()
    }
}

/// Gives `take` the offset and the bytes of each batch of `ranges`, in order.
pub(crate) fn in_order(
    image: &dyn BlockDevice,
    ranges: impl Iterator<Item = Range<u64>> + Clone,
    progress: Option<&Progress>,
    mut take: impl FnMut(u64, &[u8]) -> Result<()>,
) -> Result<()> {
    let unwatched = Progress::default();
    let progress = progress.unwrap_or(&unwatched);
    progress.expect(ranges.clone());
    let late = image.hints().late;
    let is_late = |batch: &Range<u64>| inside(batch.clone(), &late).next().is_some();
    let mut batches = ranges.flat_map(cut).peekable();
    let (mut ready, mut next) = (Round::default(), Round::default());
    while batches.peek().is_some() || !ready.batches.is_empty() {
        cancel::check()?;
        let mut len = 0;
        next.batches.clear();
        // A late batch starts a round, so that all before it have been filled.
        while let Some(batch) =
            batches.next_if(|it| len == 0 || (len + it.end - it.start <= ROUND && !is_late(it)))
        {
            len += batch.end - batch.start;
            next.batches.push(batch);
        }
        next.bytes.resize(fit(len), 0);
        let mut made = Ok(());
        rayon::in_place_scope(|scope| {
            scope.spawn(|_| {
                let fill = |(offset, bytes)| image.fill(offset, bytes);
                made = next.parts().into_par_iter().try_for_each(fill);
            });
            ready.parts().into_iter().try_for_each(|(offset, bytes)| {
                take(offset, bytes).map(|()| progress.advance(bytes.len() as u64))
            })
        })?;
        made?;
        std::mem::swap(&mut ready, &mut next);
    }
    image.finish()
}

/// How much one task fills.
const CHUNK: usize = 1 << 20;

pub(crate) fn to_vec(image: &dyn BlockDevice) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let len = usize::try_from(image.size()).unwrap_or(usize::MAX);
    bytes.try_reserve_exact(len).map_err(|_| Error::write("memory", io::ErrorKind::OutOfMemory))?;
    bytes.resize(len, 0);
    let chunks = bytes.par_chunks_mut(CHUNK).enumerate();
    chunks.try_for_each(|(n, chunk)| {
        cancel::check().and_then(|()| image.fill((n * CHUNK) as u64, chunk))
    })?;
    image.finish()?;
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sequences_take_turns_and_each_keeps_its_order() {
        let order = |sequences: &[Range<u64>]| {
            let batches = interleaved(std::iter::once(0..6 * BATCH), sequences);
            Vec::from_iter(batches.iter().map(|batch| batch.start / BATCH))
        };
        assert_eq!(order(&[]), [0, 1, 2, 3, 4, 5]);
        assert_eq!(order(&[0..3 * BATCH + 9, 3 * BATCH + 9..6 * BATCH]), [0, 3, 1, 4, 2, 5]);
    }
}
