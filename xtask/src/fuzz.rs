//! Runs the fuzz targets under libFuzzer, on a stable toolchain.

use std::fs;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use clap::Args;

use crate::{command, judges};

/// The coverage that libFuzzer steers by, and the checks that turn a slip into a panic.
const RUSTFLAGS: &str = "-Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-level=4 \
    -Cllvm-args=-sanitizer-coverage-inline-8bit-counters -Cllvm-args=-sanitizer-coverage-pc-table \
    -Cllvm-args=-sanitizer-coverage-trace-compares -Cdebug-assertions -Coverflow-checks";

/// The names in `fuzz::TARGETS`, for each of which `seeds.sh` makes a directory of inputs.
const TARGETS: [&str; 15] = [
    "archive",
    "tar",
    "container",
    "manifest",
    "device-table",
    "file-contexts",
    "recipe",
    "reader",
    "edit",
    "journal",
    "disk",
    "fat",
    "qcow2",
    "vhdx",
    "index",
];

const LIBFUZZER_OPTIONS: [&str; 4] =
    ["-timeout=25", "-rss_limit_mb=3072", "-verbosity=0", "-print_final_stats=1"];

#[derive(Args)]
pub struct Options {
    /// Which targets run
    #[arg(value_parser = TARGETS, default_values = TARGETS)]
    targets: Vec<String>,
    /// How long each target runs
    #[arg(long, default_value = "180")]
    seconds: NonZeroU32,
}

/// Inputs and findings are kept in `fuzz` under the target directory.
pub fn run(options: &Options) -> Result<()> {
    judges::provide(judges::FOR_FUZZ)?;
    let home = judge::target_dir().join("fuzz");
    let corpus = home.join("corpus");
    fs::create_dir_all(&corpus)?;
    let seeds = Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz/seeds.sh");
    command::run(Command::new("bash").arg(seeds).current_dir(&corpus))?;
    let program = build(&home)?;

    for target in &options.targets {
        // An image needs more room than the other inputs before it holds anything.
        let longest_input =
            if ["reader", "edit", "qcow2"].contains(&&**target) { 128 << 10 } else { 16 << 10 };
        let mut fuzz = Command::new(&program);
        fuzz.current_dir(&home).env("FUZZ_TARGET", target).env("RAYON_NUM_THREADS", "1");
        fuzz.arg(corpus.join(target)).args(LIBFUZZER_OPTIONS).args([
            format!("-max_len={longest_input}"),
            format!("-max_total_time={}", options.seconds),
            format!("-artifact_prefix={target}-"),
        ]);
        eprintln!("Fuzzing {target}");
        command::run(&mut fuzz).with_context(|| format!("the input is in {}", home.display()))?;
    }
    Ok(())
}

/// Builds the instrumented program under `home`, and returns its path.
fn build(home: &Path) -> Result<PathBuf> {
    // Naming the host as the target keeps the flags away from build scripts.
    let host = command::output(Command::new("rustc").args(["--print", "host-tuple"]))?;
    let host = host.trim();
    let mut cargo = judge::cargo();
    cargo.args(["build", "--package=fuzz", "--example=run", "--features=libfuzzer"]);
    cargo.args(["--target", host, "--target-dir"]).arg(home);
    command::run(cargo.env("RUSTFLAGS", RUSTFLAGS))?;
    Ok(home.join(host).join("debug/examples/run"))
}
