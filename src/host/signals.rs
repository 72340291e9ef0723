//! Lets the command tidy up when a signal ends it.

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use signal_hook::low_level::emulate_default_handler;

/// From now on, a signal that would end the process first has `tidy_up` called. Its argument ends
/// the process as the signal would have. If this cannot be arranged, signals act as they did before.
pub fn on_fatal_signal(tidy_up: fn(&dyn Fn())) {
    // Where that is not known, only the signal that no shell has its commands ignore is taken.
    let ignored = ignored_signals().unwrap_or(!(1 << (SIGTERM - 1)));
    let fatal = [SIGHUP, SIGINT, SIGTERM].into_iter().filter(move |n| ignored >> (n - 1) & 1 == 0);
    // The handlers are set by the thread that serves them, so that there are none without it.
    let serve = move || {
        let Ok(mut signals) = Signals::new(fatal) else { return };
        for signal in signals.forever() {
            tidy_up(&|| end_by(signal));
        }
    };
    std::thread::Builder::new().spawn(serve).ok();
}

fn end_by(signal: i32) {
    // The first process of a container cannot be ended by its own signal.
    if std::process::id() != 1 {
        emulate_default_handler(signal).ok();
    }
    std::process::exit(128 + signal)
}

/// A bit for each signal that the caller has us ignore, as `nohup` does; signal 1 is the lowest.
fn ignored_signals() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"))?;
    u64::from_str_radix(mask.trim(), 16).ok()
}
