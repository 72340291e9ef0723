//! Refuses a fixture that memory cannot hold, before an allocation fails and aborts the program.
//!
//! A fixture is built in memory, and a few lines of a recipe can ask for gigabytes. Each step that
//! allocates in proportion to the recipe's numbers first says about how much it will take.

use crate::{Error, Result};

/// The system is asked once for this many bytes of small steps.
const BATCH: u64 = 32 << 20;
/// What must be left besides, for vectors that double and for estimates that are too low.
const MARGIN: u64 = 160 << 20;

#[derive(Clone, Default)]
pub(crate) struct Headroom {
    /// The bytes taken since the system was last asked.
    taken: u64,
}

impl Headroom {
    /// Fails unless about `bytes` more can be allocated.
    pub(crate) fn take(&mut self, bytes: u64) -> Result<()> {
        self.taken = self.taken.saturating_add(bytes);
        if self.taken < BATCH {
            return Ok(());
        }
        self.taken = 0;
        // The reservation is never touched, so it costs address space and no pages.
        let mut trial = Vec::<u8>::new();
        let wanted = usize::try_from(bytes.saturating_add(MARGIN)).unwrap_or(usize::MAX);
        let granted = trial.try_reserve_exact(wanted).is_ok();
        std::hint::black_box(&trial);
        match granted {
            true => Ok(()),
            false => Err(Error::syntax(
                "a fixture is built in memory, and this one passes the limit on memory; \
                 give it fewer entries or less data, or use `build`",
            )),
        }
    }
}
