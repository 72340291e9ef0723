//! Another program. What it starts in turn is not ended with it.

use std::io;
use std::process::{Child, Command, ExitStatus};

pub(crate) fn spawn(command: &mut Command) -> io::Result<Child> {
    command.spawn()
}

pub(crate) fn has_ended(child: &mut Child) -> bool {
    !matches!(child.try_wait(), Ok(None))
}

/// Windows has no process groups to end, and Ctrl-C reaches every program of a console.
pub(crate) fn end_group(_id: u32) {}

/// The exception that ended it, if one did.
pub(crate) fn fault(status: ExitStatus) -> Option<String> {
    let code = status.code()?.cast_unsigned();
    (code >> 28 == 0xC).then(|| format!("exception {code:#x}"))
}
