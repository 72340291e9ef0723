//! Mounts the image of a request, runs its script, and reports what the kernel made of it.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Command, Output};

use anyhow::{Context, Result, ensure};
use judge::protocol::{Outcome, Request, receive, send};

use crate::kernel_log::{self, KernelLog};

/// With `remount-ro` the kernel counts an error at once instead of in the background.
const MOUNT_OPTIONS: &str = "errors=remount-ro";
/// This keeps ext4 from filling a sparse terabyte with zeroed inode tables.
const EXT4_OPTIONS: &str = "noinit_itable";

const LOG_LINES: usize = 60;

pub fn run(mailbox: &Path) -> Result<()> {
    let outcome = perform(&receive(&mut File::open(mailbox)?)?)?;
    // Closing a drive writes out what it has been sent.
    send(&mut File::options().write(true).open(mailbox)?, &outcome)
}

fn perform(task: &Request) -> Result<Outcome> {
    let (device, mount_point) = (fs::canonicalize(&task.device)?, &task.mount_point);
    let name = device.file_name().unwrap_or_default().to_string_lossy();
    let log = KernelLog::from_now();
    let mut outcome = Outcome::default();
    let mut faults = Vec::new();
    let mut note = |result: Result<()>| faults.extend(result.err().map(|e| format!("{e:#}")));

    // The first xattr or large file has the kernel raise the revision, with one warning.
    let is_ext = task.fs_type == "ext4";
    let revision_0 = is_ext && is_revision_0(&device)?;
    match mount(task, &device, mount_point) {
        Ok(()) => {
            // A long script would not fit in an argument.
            let file = mount_point.with_extension("sh");
            fs::write(&file, &task.script)?;
            let script = Command::new("sh")
                .arg("-e")
                .arg(file)
                .env("MNT", mount_point)
                .env("DEV", &device)
                .output()?;
            note(require("the script", &script));
            outcome.stdout = script.stdout;
            note(settle(mount_point));
            if is_ext {
                note(require_count(&name, "errors_count", 0));
                let upgraded = revision_0 && !is_revision_0(&device)?;
                note(require_count(&name, "warning_count", upgraded.into()));
            }
            note(require("umount", &Command::new("umount").arg(mount_point).output()?));
        }
        Err(error) => note(Err(error)),
    }

    let mut lines = log.lines_about(&name);
    // The counters are gone once unmounting starts, so only the log shows what happens then.
    let is_complaint = |line: &String| {
        ["EXT4-fs error", "EXT4-fs warning", "FAT-fs"].iter().any(|start| line.starts_with(start))
            && kernel_log::names(line, &name)
            && !(revision_0 && line.contains("updating to rev 1"))
    };
    if faults.is_empty() && lines.iter().any(is_complaint) {
        faults.push("the kernel complained".into());
    }
    if !faults.is_empty() {
        lines.truncate(LOG_LINES);
        outcome.failure =
            Some(format!("{}\n--- kernel log\n{}", faults.join("\n"), lines.join("\n")));
    }
    Ok(outcome)
}

fn mount(task: &Request, device: &Path, mount_point: &Path) -> Result<()> {
    let mut options = vec![MOUNT_OPTIONS.to_owned()];
    options.extend((task.fs_type == "ext4").then(|| EXT4_OPTIONS.into()));
    if let Some(journal) = &task.journal {
        options.push(format!("journal_path={}", journal.display()));
    }
    options.extend(task.mount_options.split(',').filter(|o| !o.is_empty()).map(String::from));
    let mut mount = Command::new("mount");
    mount.args(["-t", &task.fs_type, "-o", &options.join(",")]).arg(device).arg(mount_point);
    require("mount", &mount.output()?)
}

/// Delayed allocation puts off both the work and its errors.
fn settle(mount_point: &Path) -> Result<()> {
    rustix::fs::syncfs(File::open(mount_point)?).context("syncing")
}

fn require(what: &str, output: &Output) -> Result<()> {
    let stderr = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{what} failed ({}): {}", output.status, stderr.trim_end());
    Ok(())
}

fn is_revision_0(device: &Path) -> Result<bool> {
    const REVISION_OFFSET: u64 = 1024 + 0x4C;
    let mut revision = [0; 4];
    File::open(device)?.read_exact_at(&mut revision, REVISION_OFFSET)?;
    Ok(revision == [0; 4])
}

fn require_count(device: &str, counter: &str, expected: u8) -> Result<()> {
    let path = format!("/sys/fs/ext4/{device}/{counter}");
    let count = fs::read_to_string(&path).context(path)?;
    ensure!(count.trim().parse() == Ok(expected), "ext4's {counter} is {}", count.trim());
    Ok(())
}
