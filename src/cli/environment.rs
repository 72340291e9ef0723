//! What every command takes from the machine and the environment.

use super::failure::{Failure, Result};
use std::path::PathBuf;

/// More threads gain nothing against one output file, and each holds a buffer and descriptors.
const MAX_THREADS: usize = 16;

pub(crate) fn start_threads(threads: Option<std::num::NonZeroU16>) -> Result {
    let cores = || std::thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS);
    let threads = threads.map_or_else(cores, |threads| threads.get().into());
    let pool =
        rayon::ThreadPoolBuilder::new().num_threads(threads).use_current_thread().build_global();
    pool.map_err(|error| {
        Failure::Failed(format!("cannot start {threads} threads: {error}; lower --threads"))
    })
}

pub(crate) fn source_date_epoch() -> Result<Option<u64>> {
    let Some(value) = std::env::var_os("SOURCE_DATE_EPOCH").filter(|value| !value.is_empty())
    else {
        return Ok(None);
    };
    match value.to_str().and_then(|text| text.parse().ok()) {
        Some(seconds) => Ok(Some(seconds)),
        None => Err(Failure::usage(format!(
            "SOURCE_DATE_EPOCH is {value:?}; give whole seconds since 1970"
        ))),
    }
}

/// The directory for temporary files, if the user has chosen one. Otherwise they go beside the output,
/// whose disk must have room for the content anyway, whereas /tmp may be held in memory.
pub(crate) fn spool_directory() -> Option<PathBuf> {
    std::env::var_os("TMPDIR").map(PathBuf::from)
}
