//! Runs scripts on images that a real kernel has mounted.

mod host;
mod initramfs;
mod qemu;

use std::env;
use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Duration;

use crate::protocol::Outcome;
use crate::tools::tool_path;
use crate::workspace::probe;

/// The programs that a script finds on its `PATH`, beside busybox's applets and `probe`.
const SCRIPT_TOOLS: &[&str] = &[
    "busybox",
    "chattr",
    "e4crypt",
    "filefrag",
    "fsverity",
    "getcap",
    "getfacl",
    "getfattr",
    "lsattr",
    "repquota",
    "resize2fs",
    "setfattr",
];

/// How long one job may take. Generous, since it only has to end a hang.
const JOB_LIMIT: Duration = Duration::from_secs(300);

/// A kernel that can mount images.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kernel {
    /// The running kernel, through a loop device. Quick, but it needs root and may lack features.
    /// In a container root often lacks `CAP_SYS_RESOURCE`, and cannot resize a mounted image.
    /// Never give it a damaged image.
    Host,
    /// Debian's cloud kernel under emulation. It has casefold, verity and quota.
    Qemu,
}

/// A script to run while an image is mounted.
#[derive(Clone, Debug)]
pub struct Job {
    /// The image. It is mounted in place, so the script's changes stay.
    pub image: PathBuf,
    /// `ext4`, or `vfat` for [`Kernel::Qemu`].
    pub fs_type: &'static str,
    /// Comma-separated options, added to `errors=remount-ro` and, for ext4, `noinit_itable`.
    pub mount_options: String,
    /// The image of an external journal.
    pub journal: Option<PathBuf>,
    /// Runs under busybox's `sh -e`, with the mount point in `$MNT` and the device in `$DEV`.
    ///
    /// Its `PATH` holds busybox's applets, `probe`, `chattr`, `e4crypt`, `filefrag`, `fsverity`,
    /// `getcap`, `getfacl`, `getfattr`, `lsattr`, `repquota`, `resize2fs` and `setfattr`.
    pub script: String,
}

impl Job {
    /// A job on ext4, with no mount options of its own and no external journal.
    pub fn new(image: impl Into<PathBuf>, script: impl Into<String>) -> Self {
        Self {
            image: image.into(),
            fs_type: "ext4",
            mount_options: String::new(),
            journal: None,
            script: script.into(),
        }
    }
}

impl Kernel {
    /// [`Host`](Self::Host) for root where loop mounts work, and [`Qemu`](Self::Qemu) otherwise
    /// or when `JUDGE_KERNEL=qemu` is set.
    pub fn available() -> Self {
        static CHOICE: LazyLock<Kernel> =
            LazyLock::new(|| match env::var("JUDGE_KERNEL").unwrap_or_default().as_str() {
                "" if host::can_mount() => Kernel::Host,
                "" | "qemu" => Kernel::Qemu,
                other => panic!("JUDGE_KERNEL is `{other}`; set it to `qemu` or leave it unset"),
            });
        *CHOICE
    }

    /// Runs the jobs in order, and returns what each script printed. A guest is kept for later jobs, so
    /// a script must undo what it does outside the image and `/tmp`.
    ///
    /// A job fails if its mount or its script does, or if ext4 counts an error or a warning: the
    /// kernel reads on past a bad directory index with no more than a warning.
    #[track_caller]
    pub fn run(self, jobs: &[Job]) -> Vec<String> {
        let outcomes = self.outcomes(jobs);
        let mut failures = Vec::new();
        for (number, (job, outcome)) in (1..).zip(jobs.iter().zip(&outcomes)) {
            if let Some(failure) = &outcome.failure {
                failures.push(format!(
                    "job {number} on {} ({self:?}): {failure}\n--- script\n{}\n--- stdout\n{}",
                    job.image.display(),
                    job.script,
                    String::from_utf8_lossy(&outcome.stdout)
                ));
            }
        }
        assert!(failures.is_empty(), "{}", failures.join("\n\n"));
        outcomes.iter().map(|outcome| String::from_utf8_lossy(&outcome.stdout).into()).collect()
    }

    /// One outcome for each job.
    pub(crate) fn outcomes(self, jobs: &[Job]) -> Vec<Outcome> {
        match self {
            Kernel::Host => {
                jobs.iter().map(|job| host::run(job).unwrap_or_else(|e| failed(&e))).collect()
            }
            Kernel::Qemu => qemu::run(jobs),
        }
    }
}

fn failed(error: &anyhow::Error) -> Outcome {
    Outcome { stdout: Vec::new(), failure: Some(format!("{error:#}")) }
}

/// The name and the host's copy of each program on a script's `PATH`.
fn script_tools() -> impl Iterator<Item = (&'static str, PathBuf)> {
    SCRIPT_TOOLS.iter().map(|&name| (name, tool_path(name))).chain([("probe", probe().into())])
}
