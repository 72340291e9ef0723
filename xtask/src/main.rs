//! Development tasks, run as `cargo xtask`.

mod apt;
mod bench;
mod boot;
mod command;
mod cross;
mod dist;
mod fuzz;
mod judges;
mod mutants;
mod readers;
mod semver;
mod target;
mod toolchain;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

/// Development tasks for ext4img
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Get the outside judges that are missing, from Debian's packages
    Judges,
    /// Get the missing judges, then run every test
    ///
    /// Root mounts images on the running kernel where it can. Anyone else, or JUDGE_KERNEL=qemu,
    /// uses QEMU.
    Test {
        /// Passed on to `cargo test --workspace`
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        args: Vec<OsString>,
    },
    /// Boot an image in QEMU as the root filesystem, leaving the file unchanged
    Boot {
        /// A root filesystem for x86-64
        image: PathBuf,
        /// The first program, instead of /sbin/init
        #[arg(long, value_name = "PATH")]
        init: Option<String>,
        /// What the console shows once the boot has succeeded
        #[arg(long, value_name = "TEXT", default_value = " login:")]
        until: String,
    },
    /// Build the A/B disk of templates/disks, flash it over junk, and boot it under OVMF; needs root
    ///
    /// systemd-boot starts Debian's kernel, whose initrd opens the root through dm-verity. A program
    /// there reads every block of it, mounts the ESP, and writes to the data partition.
    BootDisk,
    /// Time ext4img against other builders, and print a Markdown table
    Bench(bench::Options),
    /// Run the conformance suite on other readers of ext4, and print a Markdown table
    Readers(readers::Options),
    /// Count the mechanical mutants of two readers that the fixtures kill, and print a Markdown table
    Mutants(mutants::Options),
    /// Run the fuzz targets; needs a C++ compiler
    Fuzz(fuzz::Options),
    /// Check that the public API has lost nothing since the last release
    Semver(semver::Options),
    /// Test the builds for other hosts, under wine and qemu-user, and link for macOS
    Cross(cross::Options),
    /// Make a release archive, a wheel and their checksums in target/dist
    Dist(dist::Options),
    /// The benchmark's floor: copy a tree's bytes into one file
    #[command(hide = true)]
    Floor { source: PathBuf, output: PathBuf },
}

fn main() -> ExitCode {
    let result = match Task::parse() {
        Task::Judges => judges::provide(judges::FOR_TESTS),
        Task::Test { args } => test(&args),
        Task::Boot { image, init, until } => boot::root_filesystem(&image, init.as_deref(), &until),
        Task::BootDisk => boot::ab_disk(),
        Task::Bench(options) => bench::run(&options),
        Task::Readers(options) => readers::run(&options),
        Task::Mutants(options) => mutants::run(&options),
        Task::Fuzz(options) => fuzz::run(&options),
        Task::Semver(options) => semver::run(&options),
        Task::Cross(options) => cross::run(&options),
        Task::Dist(options) => dist::run(&options),
        Task::Floor { source, output } => bench::floor::copy(&source, &output),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("xtask: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// The root of the checkout.
fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("xtask is inside the workspace")
}

/// Builds the command for this machine.
fn native_program() -> Result<PathBuf> {
    // With these flags, cargo reuses what it has built for the tests.
    command::run(judge::cargo().args([
        "build",
        "--locked",
        "--workspace",
        "--bin=ext4img",
        "--test=portable",
    ]))?;
    Ok(judge::target_dir().join("debug/ext4img"))
}

fn test(args: &[OsString]) -> Result<()> {
    judges::provide(judges::FOR_TESTS)?;
    let mut cargo = judge::cargo();
    // Tests often wait for the disk, so there are more of them at once than there are cores.
    if std::env::var_os("RUST_TEST_THREADS").is_none() {
        cargo.env(
            "RUST_TEST_THREADS",
            (std::thread::available_parallelism()?.get() + 1).to_string(),
        );
    }
    command::run(cargo.args(["test", "--workspace"]).args(args))
}
