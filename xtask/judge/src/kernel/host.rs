//! Jobs on the running kernel, arranged so that a killed test leaves no mount or loop device.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::symlink;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};

use anyhow::{Result, bail};

use super::{JOB_LIMIT, Job, script_tools};
use crate::process::{End, supervise, tethered};
use crate::protocol::{Outcome, Request, receive, send};
use crate::tools::{self, tool, tool_path};

/// Whether a trial mount works. Being root is not enough in a container or under fakeroot.
pub(super) fn can_mount() -> bool {
    if !rustix::process::geteuid().is_root() {
        return false;
    }
    let image = tempfile::NamedTempFile::new().expect("a temporary file for a trial image");
    tools::run(tool("mke2fs").args(["-qF", "-t", "ext4"]).arg(image.path()).arg("4M"));
    run(&Job::new(image.path(), "true")).is_ok_and(|outcome| outcome.failure.is_none())
}

pub(super) fn run(job: &Job) -> Result<Outcome> {
    let scratch = tempfile::tempdir()?;
    let [bin, mount_point, request, log] =
        ["bin", "mnt", "request", "log"].map(|name| scratch.path().join(name));
    fs::create_dir(&mount_point)?;
    link_tools(&bin)?;

    let device = LoopDevice::attach(&job.image)?;
    let journal = job.journal.as_deref().map(LoopDevice::attach).transpose()?;
    let message = Request {
        mount_point,
        device: device.path.clone(),
        fs_type: job.fs_type.into(),
        journal: journal.as_ref().map(|journal| journal.path.clone()),
        mount_options: job.mount_options.clone(),
        script: job.script.clone(),
    };
    send(&mut File::create(&request)?, &message)?;

    // The PID namespace takes the script's processes with it, and the mount goes with the last.
    let mut serve = tethered("unshare");
    serve.args(["--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]);
    serve.arg(bin.join("probe")).arg("serve").arg(&request);
    serve.env_clear().env("PATH", &bin).current_dir(&scratch).stderr(File::create(&log)?);
    match supervise(&mut serve, JOB_LIMIT, || false) {
        End::Exited(status) if status.success() => receive(&mut File::open(&request)?),
        End::Exited(status) => bail!("probe ended ({status}): {}", fs::read_to_string(&log)?),
        End::Stopped | End::TimedOut => bail!("the job did not end in {JOB_LIMIT:?}"),
    }
}

/// Makes the same `PATH` as the guest has, so that a script behaves alike on both kernels.
fn link_tools(bin: &Path) -> Result<()> {
    fs::create_dir(bin)?;
    for (name, program) in script_tools() {
        symlink(program, bin.join(name))?;
    }
    tools::run(tool("busybox").args(["--install", "-s"]).arg(bin));
    Ok(())
}

/// A loop device that the kernel clears when its last user is gone.
struct LoopDevice {
    path: PathBuf,
    holder: Child,
}

impl LoopDevice {
    /// Detaching a device that is open only marks it to be cleared later. The shell keeps it open
    /// until its input closes, which happens however the test ends.
    const HOLD: &str = r#"
        device=$("$1" --find --show -- "$2")
        exec 3<"$device"
        "$1" --detach "$device"
        echo "$device"
        read -r _"#;

    fn attach(file: &Path) -> Result<Self> {
        let mut holder = tool("sh")
            .args(["-ec", Self::HOLD, "sh"])
            .arg(tool_path("losetup"))
            .arg(file)
            // A signal to the test's group must not strike between attaching and marking.
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()?;
        let stdout = BufReader::new(holder.stdout.take().expect("stdout is piped"));
        match stdout.lines().next() {
            Some(Ok(path)) => Ok(Self { path: path.into(), holder }),
            _ => bail!("{}", String::from_utf8_lossy(&holder.wait_with_output()?.stderr)),
        }
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        // Waiting closes the holder's input first.
        let _ = self.holder.wait();
    }
}
