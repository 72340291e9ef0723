//! Content that lies in runs of another filesystem, such as a file of an image.

use crate::Result;
use crate::block::{BlockDevice, Shared};
use crate::util::overlap;
use smallvec::SmallVec;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

/// Bytes that follow each other both in a file and in its volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Run {
    /// Where they start in the file.
    pub offset: u64,
    /// Where they start in the volume.
    pub at: u64,
    pub len: u64,
}

/// The runs of one file, in order. The gaps between them are zeros.
pub(crate) struct Mapped {
    pub volume: Shared<'static>,
    pub runs: SmallVec<[Run; 1]>,
}

// The volume is only read, so one that panics leaves nothing here half changed.
impl UnwindSafe for Mapped {}
impl RefUnwindSafe for Mapped {}

impl Mapped {
    /// Whether the runs are those of this very volume.
    pub(crate) fn is_in<V: BlockDevice + ?Sized>(&self, volume: &Arc<V>) -> bool {
        std::ptr::addr_eq(Arc::as_ptr(&self.volume), Arc::as_ptr(volume))
    }

    /// The runs that end after `offset`.
    pub(crate) fn after(&self, offset: u64) -> &[Run] {
        &self.runs[self.runs.partition_point(|run| run.offset + run.len <= offset)..]
    }

    /// The first offset, from the one given on, that lies in a run.
    pub(crate) fn next_data(&self, offset: u64) -> Option<u64> {
        self.after(offset).first().map(|run| run.offset.max(offset))
    }

    /// The bytes can be trusted once a later check has found the volume unchanged.
    pub(crate) fn read_at(&self, offset: u64, buf: &mut [u8]) -> Result<()> {
        let mut reached = offset;
        for run in self.after(offset) {
            let end = run.offset + run.len;
            let Some((part, skip)) = overlap(buf, offset, run.offset..end) else { break };
            self.volume.read_at(run.at + skip, part).map_err(crate::Error::of_device)?;
            overlap(buf, offset, reached..run.offset).into_iter().for_each(|(gap, _)| gap.fill(0));
            reached = end;
        }
        overlap(buf, offset, reached..u64::MAX).into_iter().for_each(|(gap, _)| gap.fill(0));
        Ok(())
    }
}
