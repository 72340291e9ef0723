//! e2fsck's verdict.

use std::ffi::OsStr;
use std::path::Path;

use anyhow::{Result, ensure};

use crate::tools::{abridge, tool};

/// What e2fsck prints about faults that may leave its exit status at 0.
const COMPLAINTS: [&str; 3] = ["? no", "trying backup blocks", "skipping journal recovery"];

/// This question is about the host: e2fsck offers to note the device on which the host's cache last
/// saw the UUID of an external journal, though that may be a loop device that is long gone.
const HOST_HINT: &str = "Superblock hint for external superblock should be";

/// Requires that `e2fsck -fn` exits 0 and asks no question.
#[track_caller]
pub fn fsck(image: &Path) {
    fsck_with(image, &[]);
}

/// [`fsck`] with more arguments, such as `["-b", "32768"]`.
#[track_caller]
pub fn fsck_with(image: &Path, args: &[&str]) {
    if let Err(error) = verdict(image, args) {
        panic!("{}: {error:#}", image.display());
    }
}

/// What e2fsck says of an image that [`fsck`] would fail.
pub fn fsck_complaint(image: &Path) -> Option<String> {
    verdict(image, &[""; 0]).err().map(|error| format!("{error:#}"))
}

pub(crate) fn verdict(image: &Path, args: &[impl AsRef<OsStr>]) -> Result<()> {
    // The host's e2fsck.conf can silence problems.
    let output = tool("e2fsck")
        .env("E2FSCK_CONFIG", "/dev/null")
        .arg("-fn")
        .args(args)
        .arg(image)
        .output()?;
    let text = String::from_utf8_lossy(&output.stderr) + String::from_utf8_lossy(&output.stdout);
    let complains = |line: &str| {
        !line.starts_with(HOST_HINT) && COMPLAINTS.iter().any(|complaint| line.contains(complaint))
    };
    ensure!(
        output.status.success() && !text.lines().any(complains),
        "e2fsck rejects the image ({}):\n{}",
        output.status,
        abridge(text.lines().filter(|line| !line.is_empty()))
    );
    Ok(())
}
