//! The judge's hands beside a mounted image, on the host or inside QEMU.

mod churn;
mod kernel_log;
mod list;
mod refusal;
mod serve;
mod targets;

use std::env;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Result, bail};

use refusal::Space;

const USAGE: &str = "usage:
    probe statfs DIR                   block_size blocks free available inodes free_inodes
    probe list DIR                     a binary report of every name, byte and attribute
    probe churn DIR [as-space-allows]  add, change, rename and delete files
    probe serve REQUEST                mount images and run their scripts";

fn main() -> ExitCode {
    let args: Vec<String> = env::args().skip(1).collect();
    match run(&args.iter().map(String::as_str).collect::<Vec<_>>()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("probe: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(args: &[&str]) -> Result<()> {
    match *args {
        ["statfs", dir] => statfs(Path::new(dir)),
        ["list", dir] => list::run(Path::new(dir)),
        ["churn", dir] => churn::run(Path::new(dir), Space::Ample),
        ["churn", dir, "as-space-allows"] => churn::run(Path::new(dir), Space::Scarce),
        ["serve", request] => serve::run(Path::new(request)),
        _ => bail!(USAGE),
    }
}

fn statfs(dir: &Path) -> Result<()> {
    let fs = rustix::fs::statvfs(dir)?;
    println!(
        "{} {} {} {} {} {}",
        fs.f_frsize, fs.f_blocks, fs.f_bfree, fs.f_bavail, fs.f_files, fs.f_ffree
    );
    Ok(())
}
