//! Another program, which can be ended together with all that it starts.

use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process_group, waitid};
use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitStatus};

/// Starts it in a process group of its own.
pub(crate) fn spawn(command: &mut Command) -> io::Result<Child> {
    command.process_group(0).spawn()
}

/// It is not waited for here, so its id cannot pass to another process before [`end_group`].
pub(crate) fn has_ended(child: &mut Child) -> bool {
    let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
    !matches!(waitid(WaitId::Pid(Pid::from_child(child)), options), Ok(None))
}

/// Ends the process group of a child that has not been waited for.
pub(crate) fn end_group(id: u32) {
    if let Some(group) = id.try_into().ok().and_then(Pid::from_raw) {
        kill_process_group(group, Signal::KILL).ok();
    }
}

/// What ended it, if the system did. A shell reports a signal as 128 more than its number.
pub(crate) fn fault(status: ExitStatus) -> Option<String> {
    let by_shell = status.code().filter(|code| (129..160).contains(code)).map(|code| code - 128);
    let signal = status.signal().or(by_shell)?;
    let name = signal_hook::low_level::signal_name(signal);
    Some(name.map_or_else(|| format!("signal {signal}"), String::from))
}
