//! The whole trial of an image: e2fsck, a kernel that reads and writes, and e2fsck again.

use std::env;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;

use crate::protocol::{Outcome, Report, receive};
use crate::tools::abridge;
use crate::{Job, Kernel, Kind, Listing, fsck, run, tool};

const LOST_AND_FOUND: &[u8] = b"/lost+found";

/// An image, and what it must hold.
#[derive(Clone, Debug)]
pub struct Case {
    /// Names the case when it fails.
    pub name: String,
    /// The image. It is never changed.
    pub image: PathBuf,
    /// The tree. If it has no `/lost+found`, the image must have an empty one.
    pub expected: Listing,
    /// The kernel that mounts the image.
    pub kernel: Kernel,
    /// Comma-separated options, added to `noatime` and those of every [`Job`].
    pub mount_options: String,
    /// The image of an external journal. It is never changed.
    pub journal: Option<PathBuf>,
    /// What the kernel must be able to change.
    pub writes: Writes,
    /// Whether its other times may differ from mtime, as after an edit of an image in use.
    pub has_own_times: bool,
}

/// What is asked of an image after it has been read.
///
/// Immutable, append-only and verity files may always refuse.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Writes {
    /// Every change must work, which takes up to about 1.5 MiB and 30 inodes.
    #[default]
    Full,
    /// Changes may fail for lack of space.
    AsSpaceAllows,
    /// The image is mounted read-only.
    None,
}

impl Case {
    /// A case for [`Kernel::available`], with [`Writes::Full`].
    pub fn new(name: impl Into<String>, image: impl Into<PathBuf>, expected: Listing) -> Self {
        Self {
            name: name.into(),
            image: image.into(),
            expected,
            kernel: Kernel::available(),
            mount_options: String::new(),
            journal: None,
            writes: Writes::default(),
            has_own_times: false,
        }
    }
}

/// Tries every case, and panics with all that fail.
///
/// 1. e2fsck must pass the image. No kernel sees one that it rejects.
/// 2. The kernel mounts a copy and looks up every name. Each byte and attribute must be as
///    expected, every time must equal mtime, and link counts and entry types must be right.
/// 3. The kernel adds, changes, renames and deletes files.
/// 4. e2fsck must pass the copy.
#[track_caller]
pub fn check(cases: &[Case]) {
    let mut failures = Vec::new();
    let mut note = |case: &Case, error: anyhow::Error| {
        failures.push(format!("case `{}` ({:?} kernel): {error:#}", case.name, case.kernel));
    };
    for kernel in [Kernel::Host, Kernel::Qemu] {
        let (mut trials, mut jobs) = (Vec::new(), Vec::new());
        for case in cases.iter().filter(|case| case.kernel == kernel) {
            match prepare(case) {
                Ok((copies, job)) => {
                    trials.push((case, copies));
                    jobs.push(job);
                }
                Err(error) => note(case, error),
            }
        }
        for (((case, _copies), job), outcome) in
            trials.iter().zip(&jobs).zip(kernel.outcomes(&jobs))
        {
            if let Err(error) = conclude(case, job, outcome) {
                note(case, error);
            }
        }
    }
    let count = failures.len();
    assert!(count == 0, "{count} of {} cases failed\n\n{}", cases.len(), failures.join("\n\n"));
}

/// Checks the original, and returns a job on copies together with the directory that holds them.
fn prepare(case: &Case) -> Result<(TempDir, Job)> {
    e2fsck(&case.image, case.journal.as_deref(), &[])?;

    // The filesystem that holds the image is known to allow a file of that size.
    let copies = match case.image.parent() {
        Some(dir) if case.image.is_file() => tempfile::tempdir_in(dir),
        _ => tempfile::tempdir_in(env::temp_dir()),
    }?;
    let copy = |from: &Path, name: &str| {
        let to = copies.path().join(name);
        run(tool("cp").args(["--sparse=always", "--no-preserve=mode", "--"]).arg(from).arg(&to));
        to
    };
    let (access, churn) = match case.writes {
        Writes::Full => ("rw", r#"probe churn "$MNT""#),
        Writes::AsSpaceAllows => ("rw", r#"probe churn "$MNT" as-space-allows"#),
        Writes::None => ("ro", ""),
    };
    let job = Job {
        image: copy(&case.image, "image"),
        fs_type: "ext4",
        journal: case.journal.as_deref().map(|journal| copy(journal, "journal")),
        mount_options: format!("{access},noatime,{}", case.mount_options),
        script: format!("probe list \"$MNT\"\n{churn}"),
    };
    Ok((copies, job))
}

fn conclude(case: &Case, job: &Job, outcome: Outcome) -> Result<()> {
    let read = receive(&mut &outcome.stdout[..]).map(|report| compare(case, report));
    match (read, outcome.failure) {
        (Ok(Err(wrong)), Some(failure)) => bail!("{wrong}\nthen {failure}"),
        (_, Some(failure)) => bail!("{failure}"),
        (read, None) => read.context("the probe's report is unreadable")??,
    }
    // The kernel never flattens the extent tree of a file that it truncates, and e2fsck offers to.
    e2fsck(&job.image, job.journal.as_deref(), &["-E", "no_optimize_extents"])
        .context("after the kernel had mounted it")
}

fn compare(case: &Case, report: Report) -> Result<()> {
    let (expected, Report { mut listing, mut faults }) = (&case.expected, report);
    faults.retain(|fault| !(case.has_own_times && fault.contains(", and mtime is ")));
    let is_there = listing.0.get(LOST_AND_FOUND).is_some_and(|entry| entry.kind == Kind::Dir);
    let mut lines = Vec::new();
    if !expected.0.contains_key(LOST_AND_FOUND) {
        // Anything inside it stays in the listing, and is reported.
        listing.0.remove(LOST_AND_FOUND);
        lines.extend((!is_there).then(|| "/lost+found: no such directory".into()));
    }
    lines.extend(expected.differences(&listing));
    lines.extend(faults);
    ensure!(lines.is_empty(), "the kernel reads something else:\n{}", abridge(lines));
    Ok(())
}

pub(crate) fn e2fsck(image: &Path, journal: Option<&Path>, args: &[&str]) -> Result<()> {
    let journal = journal.into_iter().flat_map(|path| [OsStr::new("-j"), path.as_os_str()]);
    fsck::verdict(image, &args.iter().map(OsStr::new).chain(journal).collect::<Vec<_>>())
}
