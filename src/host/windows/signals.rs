//! Lets the command tidy up when Ctrl-C, or the closing of its console, ends it.
#![allow(unsafe_code)]

use std::sync::OnceLock;
use windows_sys::Win32::Foundation::STATUS_CONTROL_C_EXIT;
use windows_sys::Win32::System::Console::SetConsoleCtrlHandler;
use windows_sys::core::BOOL;

type TidyUp = fn(&dyn Fn());

static TIDY_UP: OnceLock<TidyUp> = OnceLock::new();

/// From now on, an event that would end the process first has `tidy_up` called. Its argument ends
/// the process as the event would have.
pub(crate) fn on_fatal_signal(tidy_up: TidyUp) {
    TIDY_UP.get_or_init(|| tidy_up);
    // SAFETY: `handle` lives as long as the process, and Windows calls it on a thread of its own.
    unsafe { SetConsoleCtrlHandler(Some(handle), 1) };
}

extern "system" fn handle(_event: u32) -> BOOL {
    if let Some(tidy_up) = TIDY_UP.get() {
        tidy_up(&|| std::process::exit(STATUS_CONTROL_C_EXIT));
    }
    0
}
