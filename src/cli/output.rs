//! The names of outputs, standard output in the place of one, and outputs that are text.

use super::failure::{Failure, Result};
use super::report;
use crate::host::process;
use crate::target::{Output, Payload};
use crate::util::Escaped;
use crate::{Destination, Error, Target};
use std::fs::File;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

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

/// Where a picture or a report goes. There is no file for standard output.
pub(crate) struct TextOutput<'a>(Option<Output<'a>>);

impl<'a> TextOutput<'a> {
    /// It may be a pipe or a terminal, but a mistyped path must not overwrite a disk.
    pub(crate) fn open(flag: &str, path: &'a Path, inputs: &[PathBuf]) -> Result<Self> {
        let target = (!is_stdout(path)).then(|| Target::without_force(Destination::Auto(path)));
        let output = target.map(|target| target.open(0, inputs, Payload::Image)).transpose()?;
        if output.as_ref().is_some_and(|output| output.place.is_device) {
            let name = Escaped::path(path);
            return Err(Failure::usage(format!(
                "{flag} {name} is a block device; name a regular file"
            )));
        }
        Ok(Self(output))
    }

    pub(crate) fn is_stdout(&self) -> bool {
        self.0.is_none()
    }

    pub(crate) fn write(self, text: String) -> Result {
        match self.0 {
            Some(output) => Ok(output.put(&text.into_bytes())?),
            None => report::print(text.trim_end()),
        }
    }
}
