//! Cuts an image into pieces of work, and shares them among threads.

use super::Progress;
use crate::Result;
use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

/// A batch never crosses a multiple of this, the size of a huge page.
pub(crate) const BATCH: u64 = 2 << 20;

/// The parts of `range` between multiples of [`BATCH`].
pub(crate) fn cut(range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    (range.start / BATCH..range.end.div_ceil(BATCH))
        .map(move |n| range.start.max(n * BATCH)..range.end.min((n + 1) * BATCH))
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
/// are started in order, so that the disk sees nearly sequential writes.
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
            match work(&mut worker, batch.clone()) {
                Ok(()) => progress.advance(batch.end - batch.start),
                Err(error) => drop(failure.set(error)),
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 1..threads.min(batches.len()) {
            // Should no more threads start, those that run do all the work.
            std::thread::Builder::new().spawn_scoped(scope, serve).ok();
        }
        serve();
    });
    failure.into_inner().map_or(Ok(()), Err)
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
