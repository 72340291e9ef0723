//! The time, the memory and the disk space of one run.

use std::fs::{self, File};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use tempfile::NamedTempFile;

use super::contender::{Contender, Work};

/// When a capped contender is stopped.
pub const LIMIT_SECONDS: u32 = 60;

/// The exit status by which `timeout` says that it struck.
const TIMED_OUT: i32 = 124;

#[derive(Clone, Copy)]
pub struct Sample {
    pub seconds: f64,
    /// Over all its threads, in the program and in the kernel.
    pub cpu_seconds: f64,
    pub peak_kib: u64,
    /// By how much the free space of the output's filesystem fell.
    pub disk_bytes: u64,
}

/// One contender's runs on one corpus.
pub enum Series {
    Finished(Vec<Sample>),
    Stopped,
    LeftOut,
}

/// Runs once. Gives nothing if the contender was stopped.
pub fn measure(contender: &Contender, work: &Work) -> Result<Option<Sample>> {
    let build = (contender.command)(work);
    let report = NamedTempFile::new()?;
    // Everyone runs inside the same two wrappers. To `timeout`, 0 means no limit.
    let limit = if contender.capped { LIMIT_SECONDS } else { 0 };
    let mut wrapped = judge::tool("timeout");
    wrapped.arg(limit.to_string()).arg(judge::tool("time").get_program());
    wrapped.args(["--format=%U %S %M", "--output"]).arg(report.path());
    wrapped.arg(build.get_program()).args(build.get_args());
    wrapped.envs(build.get_envs().filter_map(|(name, value)| Some((name, value?))));

    let free = || {
        let found = rustix::fs::statvfs(work.image.with_file_name("."));
        found.map(|found| found.f_bfree * found.f_frsize)
    };
    // XFS frees the last run's blocks in the background.
    let (mut free_before, mut earlier) = (free()?, 0);
    while free_before > earlier {
        std::thread::sleep(Duration::from_millis(100));
        (free_before, earlier) = (free()?, free_before);
    }
    let start = Instant::now();
    let output = wrapped.output()?;
    match output.status.code() {
        Some(0) => {}
        Some(TIMED_OUT) => return Ok(None),
        _ => bail!("{build:?}: {}\n{}", output.status, String::from_utf8_lossy(&output.stderr)),
    }
    if !contender.syncs {
        File::open(&work.image)?.sync_all()?;
    }
    let seconds = start.elapsed().as_secs_f64();
    let report = fs::read_to_string(&report)?;
    let [user, system, peak] = Vec::from_iter(report.split_whitespace())[..] else {
        bail!("GNU time reports {report:?}");
    };
    let (cpu_seconds, peak_kib) = (user.parse::<f64>()? + system.parse::<f64>()?, peak.parse()?);
    // btrfs counts the space only once it has committed its transaction.
    rustix::fs::sync();
    let disk_bytes = free_before.saturating_sub(free()?);
    Ok(Some(Sample { seconds, cpu_seconds, peak_kib, disk_bytes }))
}
