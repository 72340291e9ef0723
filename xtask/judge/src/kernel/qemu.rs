//! Jobs on an emulated machine, many to a boot.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::BufReader;
use std::iter;
use std::path::Path;

use anyhow::{Context, Result, anyhow};

use super::{JOB_LIMIT, Job, failed, initramfs};
use crate::machine::{Changes, Machine};
use crate::process::End;
use crate::protocol::{Outcome, Place, Request, Task, receive};

/// A job takes up to two of a controller's 256 namespaces.
const JOBS_PER_BOOT: usize = 100;

/// The size of the sparse drive on which outcomes come back.
const RESULTS_SIZE: u64 = 4 << 30;

pub(super) fn run(jobs: &[Job]) -> Vec<Outcome> {
    let mut outcomes = Vec::new();
    // A job that brings the machine down ends its boot, and the next boot starts after it.
    while outcomes.len() < jobs.len() {
        let rest = &jobs[outcomes.len()..];
        let batch = &rest[..rest.len().min(JOBS_PER_BOOT)];
        outcomes.extend(boot(batch).unwrap_or_else(|e| panic!("cannot run QEMU's jobs: {e:#}")));
    }
    outcomes
}

/// The outcomes of the jobs that were started: at least one.
fn boot(jobs: &[Job]) -> Result<Vec<Outcome>> {
    let scratch = tempfile::tempdir()?;
    let [archive, results] = ["initramfs", "results"].map(|name| scratch.path().join(name));
    File::create(&results)?.set_len(RESULTS_SIZE)?;

    let mut machine = Machine::new("");
    let request = request(&mut machine, jobs, &results)?;
    initramfs::write(&archive, &request)?;
    machine.initramfs(&archive);
    let limit = JOB_LIMIT + JOB_LIMIT / 10 * u32::try_from(jobs.len())?;
    let (end, console) = machine.run(limit, |_| false);

    let mut channel = BufReader::new(File::open(&results)?);
    let mut outcomes: Vec<_> = iter::from_fn(|| receive(&mut channel).ok()).collect();
    if outcomes.len() < jobs.len() {
        let reason = match end {
            End::Exited(status) if status.success() => "the machine went down".into(),
            End::Exited(status) => return Err(anyhow!("QEMU ended ({status}):\n{console}")),
            End::Stopped | End::TimedOut => format!("the machine still ran after {limit:?}"),
        };
        outcomes.push(failed(&anyhow!("{reason}\n--- console\n{console}")));
    }
    Ok(outcomes)
}

/// Attaches every file that the jobs name, and restates the jobs in the guest's terms.
fn request(machine: &mut Machine, jobs: &[Job], results: &Path) -> Result<Request> {
    // Jobs may share a file, and QEMU refuses to open one twice.
    let mut namespaces = HashMap::new();
    let mut attach = |file: &Path| -> Result<Place> {
        let file = fs::canonicalize(file).with_context(|| file.display().to_string())?;
        let id = namespaces.entry(file).or_insert_with_key(|f| machine.attach(f, Changes::Kept));
        Ok(Place::Namespace(*id))
    };
    let mut request =
        Request { mount_point: "/mnt".into(), results: attach(results)?, tasks: Vec::new() };
    for job in jobs {
        request.tasks.push(Task {
            device: attach(&job.image)?,
            journal: job.journal.as_deref().map(&mut attach).transpose()?,
            mount_options: job.mount_options.clone(),
            script: job.script.clone(),
        });
    }
    Ok(request)
}
