//! Standard output in the place of an output file.

use super::failure::{Failure, Result};
use crate::Error;
use crate::host::process;
use std::fs::File;
use std::io::{self, IsTerminal};
use std::path::Path;

/// Whether the name of an output means standard output. A file of that name is `./-`.
pub(crate) fn is_stdout(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// Refuses a command line on which more than one flag would write to standard output. Each pair is
/// such a flag and whether it was given.
pub(crate) fn share_stdout(flags: &[(&str, bool)]) -> Result {
    let given: Vec<_> = flags.iter().filter(|(_, given)| *given).map(|(flag, _)| *flag).collect();
    let remedy = match given[..] {
        [] | [_] => return Ok(()),
        ["--json", "-o -", ..] => "get the JSON from `plan`",
        _ => "name a file for one of them",
    };
    Err(Failure::usage(format!("{} would share standard output; {remedy}", given.join(" and "))))
}

/// Refuses `-` in the place of a directory to be filled.
pub(crate) fn refuse_stdout(directory: &Path) -> Result {
    if is_stdout(directory) {
        return Err(Failure::usage("several files cannot go to standard output; name a directory"));
    }
    Ok(())
}

/// Standard output as a plain file. Rust's `Stdout` is line-buffered, and would search a whole image
/// for newlines.
pub(crate) fn standard_output() -> Result<File> {
    if io::stdout().is_terminal() {
        return Err(Failure::usage("standard output is a terminal; send it to a pipe or a file"));
    }
    Ok(process::stdout_file().map_err(|cause| Error::write("standard output", cause))?)
}
