//! Content that lies in runs of another filesystem, such as a file of an image.

use crate::Result;
use crate::util::num::fit;
use std::panic::RefUnwindSafe;
use std::sync::Arc;

/// The bytes of a whole filesystem.
pub(crate) trait Volume: Send + Sync + RefUnwindSafe {
    /// Fills `buf`. The bytes can be trusted once a later [`Volume::check`] has passed.
    fn read(&self, at: u64, buf: &mut [u8]) -> Result<()>;

    /// Fails if the file that holds the filesystem has changed.
    fn check(&self) -> Result<()>;
}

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
#[derive(Clone)]
pub(crate) struct Mapped {
    pub volume: Arc<dyn Volume>,
    pub runs: Arc<[Run]>,
}

impl Mapped {
    /// Whether the runs are those of this very volume.
    pub(crate) fn is_in<V: Volume + ?Sized>(&self, volume: &Arc<V>) -> bool {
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

    pub(crate) fn read_at(&self, offset: u64, buf: &mut [u8]) -> Result<()> {
        let (end, mut filled) = (offset + buf.len() as u64, 0);
        for run in self.after(offset).iter().take_while(|run| run.offset < end) {
            let (from, to) = (offset.max(run.offset), end.min(run.offset + run.len));
            let part = fit(from - offset)..fit(to - offset);
            buf[filled..part.start].fill(0);
            filled = part.end;
            self.volume.read(run.at + (from - run.offset), &mut buf[part])?;
        }
        buf[filled..].fill(0);
        Ok(())
    }
}
