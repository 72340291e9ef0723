//! Long-running children that never outlive the test.

use std::process::{Child, Command, ExitStatus, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use crate::tools::{tool, tool_path};

const SHORTEST_NAP: Duration = Duration::from_millis(2);
const LONGEST_NAP: Duration = Duration::from_millis(50);

/// A command whose process is killed when the thread that started it ends, even by SIGKILL.
pub(crate) fn tethered(program: &str) -> Command {
    let mut command = tool("setpriv");
    command.args(["--pdeathsig", "KILL"]).arg(tool_path(program)).stdin(Stdio::null());
    command
}

/// Why [`supervise`] returned.
pub(crate) enum End {
    Exited(ExitStatus),
    Stopped,
    TimedOut,
}

/// Runs a command until it exits, `stop` says so, or time is up. The process is gone on return.
pub(crate) fn supervise(
    command: &mut Command,
    limit: Duration,
    mut stop: impl FnMut() -> bool,
) -> End {
    let child = command.spawn().unwrap_or_else(|e| panic!("cannot start {command:?}: {e}"));
    let mut child = KillOnDrop(child);
    let start = Instant::now();
    while start.elapsed() < limit {
        if let Some(status) = child.0.try_wait().expect("a child can be waited for") {
            return End::Exited(status);
        }
        if stop() {
            return End::Stopped;
        }
        // Short jobs are noticed at once, and long ones are not polled in a spin.
        thread::sleep((start.elapsed() / 20).clamp(SHORTEST_NAP, LONGEST_NAP));
    }
    End::TimedOut
}

struct KillOnDrop(Child);

impl Drop for KillOnDrop {
    fn drop(&mut self) {
        // Both fail only when the child is already gone.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
