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
pub(crate) fn supervise(command: &mut Command, limit: Duration, stop: impl FnMut() -> bool) -> End {
    let child = command.spawn().unwrap_or_else(|e| panic!("cannot start {command:?}: {e}"));
    KillOnDrop(child).wait(limit, stop)
}

pub(crate) struct KillOnDrop(pub Child);

impl KillOnDrop {
    /// Waits until the process exits, `stop` says so, or time is up.
    pub(crate) fn wait(&mut self, limit: Duration, mut stop: impl FnMut() -> bool) -> End {
        let start = Instant::now();
        while start.elapsed() < limit {
            if let Some(status) = self.0.try_wait().expect("a child can be waited for") {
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
}

impl Drop for KillOnDrop {
    fn drop(&mut self) {
        // Both fail only when the child is already gone.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
