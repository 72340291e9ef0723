//! Limits the memory that reading one source may take. A few bytes of a compressed archive can
//! stand for a great many names or attributes, so whatever is kept is counted as it is read.

use super::ArchiveProblem;
use crate::Result;
use crate::diag::error::input::{MAX_ENTRIES, MAX_EXCESS_BYTES, ORDINARY_MEMBER_BYTES};
use crate::diag::memory::{Memory, Work, entry_bytes};
use crate::host::AtomicU64;
use std::sync::atomic::Ordering;

/// Names and attributes are held by the tree and again by the layout.
const COPIES: u64 = 2;

/// Totals that all the threads reading one source share. Each total only grows, so whether it
/// passes its limit does not depend on the order in which the threads run.
pub(crate) struct Budget {
    entries: AtomicU64,
    /// What members keep beyond [`ORDINARY_MEMBER_BYTES`] each.
    excess_bytes: AtomicU64,
    /// An estimate of all the memory that the entries will take.
    pub memory: Memory,
}

/// Adds to a count, and says whether it is still within `limit`.
fn add(count: &AtomicU64, more: u64, limit: u64) -> bool {
    more == 0 || count.fetch_add(more, Ordering::Relaxed).saturating_add(more) <= limit
}

impl Budget {
    pub(crate) fn new() -> Self {
        Self { entries: 0.into(), excess_bytes: 0.into(), memory: Memory::new(Work::Archive) }
    }

    /// Counts a member whose names, attributes and ACLs take `kept` bytes.
    pub(crate) fn member(&self, kept: u64, is_directory: bool) -> Result<()> {
        self.entries(1, entry_bytes(is_directory))?;
        self.header_bytes(kept)
    }

    pub(crate) fn implied_directories(&self, count: u64) -> Result<()> {
        self.entries(count, entry_bytes(true))
    }

    /// Counts bytes from one member's headers that stay in memory, and that are not in proportion
    /// to any data in the archive.
    pub(crate) fn header_bytes(&self, kept: u64) -> Result<()> {
        let excess = kept.saturating_sub(ORDINARY_MEMBER_BYTES);
        if !add(&self.excess_bytes, excess, MAX_EXCESS_BYTES) {
            return Err(ArchiveProblem::TooMuchMetadata.into());
        }
        self.memory.take(kept * COPIES)
    }

    fn entries(&self, count: u64, bytes_each: u64) -> Result<()> {
        if !add(&self.entries, count, MAX_ENTRIES) {
            return Err(ArchiveProblem::TooMany.into());
        }
        self.memory.take(count * bytes_each)
    }
}
