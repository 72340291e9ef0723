//! What every command takes from the machine and the environment, and its progress display.

use super::failure::{Failure, Result};
use crate::Progress;
use crate::host::AtomicU64;
use indicatif::{ProgressBar, ProgressStyle};
use std::io::IsTerminal;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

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

/// Work that ends sooner than this shows nothing.
const DELAY: Duration = Duration::from_millis(500);
const TICK: Duration = Duration::from_millis(100);

/// What the work counts for the display: the entries found in sources, and the bytes written.
#[derive(Default)]
pub(crate) struct Counters {
    pub found: Arc<AtomicU64>,
    pub written: Arc<Progress>,
}

/// Runs `work`, and shows its progress unless `quiet` or standard error is no terminal.
pub(crate) fn watch<T>(quiet: bool, counters: &Counters, work: impl FnOnce() -> T) -> T {
    if quiet || !std::io::stderr().is_terminal() {
        return work();
    }
    std::thread::scope(|scope| {
        let (_running, ended) = mpsc::channel::<()>();
        scope.spawn(move || {
            let bar = ProgressBar::no_length();
            let mut wait = DELAY;
            while ended.recv_timeout(wait) == Err(RecvTimeoutError::Timeout) {
                draw(&bar, counters);
                wait = TICK;
            }
            bar.finish_and_clear();
        });
        work()
    })
}

fn draw(bar: &ProgressBar, counters: &Counters) {
    let (template, position, length) = match (counters.written.done(), counters.written.total()) {
        (_, 0) => {
            ("{spinner} Reading: {human_pos} entries", counters.found.load(Ordering::Relaxed), 0)
        }
        (done, total) if done == total => ("{spinner} Syncing", done, total),
        (done, total) => ("Writing {wide_bar} {bytes}/{total_bytes}, {eta} left", done, total),
    };
    if let Ok(style) = ProgressStyle::with_template(template) {
        bar.set_style(style);
    }
    bar.update(|state| {
        state.set_len(length);
        state.set_pos(position);
    });
    bar.tick();
}
