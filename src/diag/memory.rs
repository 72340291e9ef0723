//! Refuses an input that would not fit in memory.
//!
//! A failed allocation aborts the process without a useful message. So whatever can turn a small
//! input into much memory first tells a [`Memory`] about how much it will take.

use super::error::SyntaxProblem;
use crate::host::AtomicU64;
use crate::util::HumanSize;
use crate::{ArchiveProblem, Result};
use std::sync::atomic::Ordering::Relaxed;

/// The memory that an entry takes by the time that its image is written, apart from its name and
/// its extended attributes. A directory also has a table of entries, and blocks of its own to plan.
/// It includes the spare capacity of growing lists, which counts against the limit though it is not resident.
pub(crate) fn entry_bytes(is_directory: bool) -> u64 {
    if is_directory { 800 } else { 512 }
}

/// What the memory is for.
#[derive(Clone, Copy)]
pub(crate) enum Work {
    /// It may take three quarters of `ulimit -v` or `ulimit -d`. The rest is left for code, stacks,
    /// buffers and the allocator's own waste.
    Archive,
    /// It may take seven eighths, since there is no list of members and no decompression.
    RuleFile,
    /// It is built in memory in steps that free each other's, so the allocator itself is asked.
    Fixture,
}

/// An estimate of the memory that one piece of work takes. Threads may share it.
pub(crate) struct Memory {
    work: Work,
    /// For a fixture, this counts only since the allocator was last asked.
    taken: AtomicU64,
    /// The process's limit.
    limit: Option<u64>,
}

impl Memory {
    pub(crate) fn new(work: Work) -> Self {
        Self { work, taken: 0.into(), limit: crate::host::process::memory_limit() }
    }

    /// Counts `bytes` more, and fails unless all that has been counted fits.
    pub(crate) fn take(&self, bytes: u64) -> Result<()> {
        let total = || self.taken.fetch_add(bytes, Relaxed).saturating_add(bytes);
        let message = match (self.work, self.limit) {
            (Work::Archive, Some(limit)) if total() > limit / 4 * 3 => {
                return Err(ArchiveProblem::MemoryLimit(limit).into());
            }
            (Work::RuleFile, Some(limit)) if total() > limit / 8 * 7 => format!(
                "the rules up to here need too much for the limit of {} on this process's memory; \
                 raise that limit",
                HumanSize(limit)
            ),
            (Work::Fixture, _) if !self.can_allocate(bytes, total()) => {
                "a fixture is built in memory, and this one passes the limit on memory; \
                 give it fewer entries or less data, or use `build`"
                    .into()
            }
            _ => return Ok(()),
        };
        Err(SyntaxProblem::Memory.says(message))
    }

    /// Takes back bytes that are no longer needed.
    pub(crate) fn release(&self, bytes: u64) {
        self.taken.store(self.taken.load(Relaxed).saturating_sub(bytes), Relaxed);
    }

    fn can_allocate(&self, bytes: u64, unasked: u64) -> bool {
        /// The allocator is asked once for this many bytes of small steps.
        const BATCH: u64 = 32 << 20;
        /// What must be left besides, for vectors that double and for estimates that are too low.
        const MARGIN: u64 = 160 << 20;
        if unasked < BATCH {
            return true;
        }
        self.release(unasked);
        // The reservation is never touched, so it costs address space and no pages.
        let mut trial = Vec::<u8>::new();
        let wanted = usize::try_from(bytes.saturating_add(MARGIN)).unwrap_or(usize::MAX);
        let granted = trial.try_reserve_exact(wanted).is_ok();
        std::hint::black_box(&trial);
        granted
    }
}

/// Fails unless one step of a fixture can allocate about `bytes`.
pub(crate) fn for_fixture(bytes: u64) -> Result<()> {
    Memory::new(Work::Fixture).take(bytes)
}
