//! How far a job has come.

use crate::host::AtomicU64;
use std::ops::Range;
use std::sync::atomic::Ordering;

/// How far a write has come, to be read from another thread.
#[derive(Debug, Default)]
pub struct Progress {
    done: AtomicU64,
    total: AtomicU64,
}

impl Progress {
    pub(crate) fn expect(&self, ranges: impl Iterator<Item = Range<u64>>) {
        self.total.fetch_add(ranges.map(|range| range.end - range.start).sum(), Ordering::Relaxed);
    }

    pub(crate) fn advance(&self, bytes: u64) {
        self.done.fetch_add(bytes, Ordering::Relaxed);
    }

    /// The bytes written so far.
    pub fn done(&self) -> u64 {
        self.done.load(Ordering::Relaxed)
    }

    /// The bytes to write, which leave out holes; 0 until writing starts.
    pub fn total(&self) -> u64 {
        self.total.load(Ordering::Relaxed)
    }
}
