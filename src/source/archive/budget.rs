//! Limits the memory that reading one source may take. A few bytes of a compressed archive can
//! stand for a great many names or attributes, so whatever is kept is counted as it is read.

use super::ArchiveProblem;
use crate::Result;
use crate::error::archive::{MAX_ENTRIES, MAX_EXCESS_BYTES, ORDINARY_MEMBER_BYTES};
use std::sync::atomic::{AtomicU64, Ordering};

/// What an entry takes by the time that its image is written.
const BYTES_PER_ENTRY: u64 = 512;
/// A directory also has a table of entries, and blocks of its own to plan.
const BYTES_PER_DIRECTORY: u64 = 800;
/// Names and attributes are held by the tree and again by the layout.
const COPIES: u64 = 2;

/// Totals that all the threads reading one source share. Each total only grows, so whether it
/// passes its limit does not depend on the order in which the threads run.
pub struct Budget {
    entries: AtomicU64,
    /// What members keep beyond [`ORDINARY_MEMBER_BYTES`] each.
    excess_bytes: AtomicU64,
    /// An estimate of all the memory that the entries will take.
    memory: AtomicU64,
    /// The process's limit on memory, if it has one.
    cap: Option<u64>,
}

/// Adds to a count, and says whether it is still within `limit`.
fn add(count: &AtomicU64, more: u64, limit: u64) -> bool {
    more == 0 || count.fetch_add(more, Ordering::Relaxed).saturating_add(more) <= limit
}

impl Budget {
    pub fn new() -> Self {
        let cap = crate::host::process::memory_limit();
        Self { entries: 0.into(), excess_bytes: 0.into(), memory: 0.into(), cap }
    }

    /// Counts a member whose names, attributes and ACLs take `kept` bytes.
    pub fn member(&self, kept: u64, is_directory: bool) -> Result<()> {
        self.entries(1, if is_directory { BYTES_PER_DIRECTORY } else { BYTES_PER_ENTRY })?;
        self.header_bytes(kept)
    }

    pub fn implied_directories(&self, count: u64) -> Result<()> {
        self.entries(count, BYTES_PER_DIRECTORY)
    }

    /// Counts bytes from one member's headers that stay in memory, and that are not in proportion
    /// to any data in the archive.
    pub fn header_bytes(&self, kept: u64) -> Result<()> {
        let excess = kept.saturating_sub(ORDINARY_MEMBER_BYTES);
        if !add(&self.excess_bytes, excess, MAX_EXCESS_BYTES) {
            return Err(ArchiveProblem::TooMuchMetadata.into());
        }
        self.memory(kept * COPIES)
    }

    pub fn memory(&self, bytes: u64) -> Result<()> {
        match self.cap {
            // The rest is for code, stacks, buffers and the allocator's own waste.
            Some(cap) if !add(&self.memory, bytes, cap / 4 * 3) => {
                Err(ArchiveProblem::MemoryLimit(cap).into())
            }
            _ => Ok(()),
        }
    }

    fn entries(&self, count: u64, bytes_each: u64) -> Result<()> {
        if !add(&self.entries, count, MAX_ENTRIES) {
            return Err(ArchiveProblem::TooMany.into());
        }
        self.memory(count * bytes_each)
    }
}
