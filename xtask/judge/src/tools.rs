//! Finding and running outside programs.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::unpacked_dir;

/// Ends every message about a missing judge.
pub(crate) const REMEDY: &str = "run `cargo xtask test`, which gets the judges that are missing";

/// Looks for a program among the unpacked judges, in `PATH`, and in the administrator's
/// directories, which an ordinary user's `PATH` leaves out.
pub fn find_tool(name: &str) -> Option<PathBuf> {
    let unpacked = ["usr/bin", "usr/sbin", "bin", "sbin"].map(|dir| unpacked_dir().join(dir));
    let path = env::var_os("PATH").unwrap_or_default();
    unpacked
        .into_iter()
        .chain(env::split_paths(&path))
        .chain(["/usr/sbin", "/sbin"].map(PathBuf::from))
        .map(|dir| dir.join(name))
        .find(|program| program.is_file())
}

pub(crate) fn tool_path(name: &str) -> PathBuf {
    find_tool(name).unwrap_or_else(|| panic!("`{name}` is not installed; {REMEDY}"))
}

/// A command for the program that [`find_tool`] finds, in the C locale.
pub fn tool(name: &str) -> Command {
    let mut command = Command::new(tool_path(name));
    command.env("LC_ALL", "C");
    command
}

/// Runs a command that must succeed, and returns its standard output.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    let output = match command.output() {
        Ok(output) => output,
        Err(error) => panic!("cannot start {command:?}: {error}"),
    };
    let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success(),
        "{command:?}: {}\n--- stdout\n{stdout}\n--- stderr\n{stderr}",
        output.status
    );
    stdout
}

/// The shared libraries that a program loads, its interpreter among them.
pub fn libraries(program: &Path) -> Vec<PathBuf> {
    // ldd fails on some static programs, and names no path for any of them.
    let output = tool("ldd").arg(program).output().expect("ldd starts");
    String::from_utf8_lossy(&output.stdout)
        .split_whitespace()
        .filter(|word| word.starts_with('/'))
        .map(PathBuf::from)
        .collect()
}

/// Whether a program runs with no shared library, as one copied alone into an image must.
pub fn is_static(program: &Path) -> bool {
    libraries(program).is_empty()
}

/// The first lines of a long report.
pub(crate) fn abridge<S: AsRef<str>>(lines: impl IntoIterator<Item = S>) -> String {
    const SHOWN: usize = 40;
    let mut lines = lines.into_iter();
    let mut shown: Vec<_> = lines.by_ref().take(SHOWN).map(|l| l.as_ref().to_owned()).collect();
    match lines.count() {
        0 => {}
        rest => shown.push(format!("... and {rest} more lines")),
    }
    shown.join("\n")
}
