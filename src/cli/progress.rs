//! A progress display on the terminal, for work that turns out to be long.

use crate::Progress;
use crate::host::AtomicU64;
use indicatif::{ProgressBar, ProgressStyle};
use std::io::IsTerminal;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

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
