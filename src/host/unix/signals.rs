//! Lets the command tidy up when a signal ends it.
#![allow(unsafe_code)]

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use signal_hook::low_level::emulate_default_handler;

/// From now on, a signal that would end the process first has `tidy_up` called. Its argument ends
/// the process as the signal would have. If this cannot be arranged, signals act as they did before.
pub(crate) fn on_fatal_signal(tidy_up: fn(&dyn Fn())) {
    let fatal = [SIGHUP, SIGINT, SIGTERM].into_iter().filter(|&signal| !is_ignored(signal));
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

/// Whether the caller has us ignore a signal, as `nohup` does.
fn is_ignored(signal: i32) -> bool {
    // SAFETY: zeros are a valid `sigaction`. With no new action, the call only writes the current
    // one through the pointer.
    unsafe {
        let mut current: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &raw mut current) == 0
            && current.sa_sigaction == libc::SIG_IGN
    }
}
