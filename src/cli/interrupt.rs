//! Tidies up when a signal ends the command.

use crate::output::remove_private_names;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use signal_hook::low_level::emulate_default_handler;

/// From now on, a signal that would end the process first has its half-written files removed.
/// If that cannot be arranged, the next build removes them.
pub fn tidy_up_on_signals() {
    let ignored = ignored_signals().unwrap_or(0);
    let fatal = [SIGHUP, SIGINT, SIGTERM].into_iter().filter(move |n| ignored >> (n - 1) & 1 == 0);
    // The handlers are set by the thread that serves them, so that there are none without it.
    let serve = || {
        let Ok(mut signals) = Signals::new(fatal) else { return };
        for signal in signals.forever() {
            remove_private_names(|| drop(emulate_default_handler(signal)));
        }
    };
    std::thread::Builder::new().spawn(serve).ok();
}

/// A bit for each signal that the caller has us ignore, as `nohup` does; signal 1 is the lowest.
fn ignored_signals() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"))?;
    u64::from_str_radix(mask.trim(), 16).ok()
}
