//! Runs the fuzz targets under libFuzzer, on a stable toolchain.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use clap::Args;

use crate::{command, judges};

/// The coverage that libFuzzer steers by, and the checks that turn a slip into a panic.
const RUSTFLAGS: &str = "-Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-level=4 \
    -Cllvm-args=-sanitizer-coverage-inline-8bit-counters -Cllvm-args=-sanitizer-coverage-pc-table \
    -Cllvm-args=-sanitizer-coverage-trace-compares -Cdebug-assertions -Coverflow-checks";

#[derive(Args)]
pub struct Options {
    /// archive, tar, container, manifest, device-table, file-contexts or reader [default: all]
    targets: Vec<String>,
    /// How long each target runs
    #[arg(long, default_value = "180")]
    seconds: u32,
}

/// Inputs and findings are kept in `fuzz` under the target directory.
pub fn run(options: &Options) -> Result<()> {
    judges::provide(judges::FOR_TESTS)?;
    let home = judge::target_dir().join("fuzz");
    let corpus = home.join("corpus");
    fs::create_dir_all(&corpus)?;
    let seeds = Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz/seeds.sh");
    command::run(Command::new("bash").arg(seeds).current_dir(&corpus))?;

    // Naming the host as the target keeps the flags away from build scripts.
    let host = command::output(Command::new("rustc").args(["--print", "host-tuple"]))?;
    let mut build = judge::cargo();
    build.args([
        "build",
        "--package=fuzz",
        "--example=run",
        "--features=libfuzzer",
        "--target",
        host.trim(),
    ]);
    command::run(build.arg("--target-dir").arg(&home).env("RUSTFLAGS", RUSTFLAGS))?;

    let mut targets = options.targets.clone();
    if targets.is_empty() {
        for folder in fs::read_dir(&corpus)? {
            targets.push(folder?.file_name().to_string_lossy().into_owned());
        }
    }
    for target in targets {
        let inputs = corpus.join(&target);
        fs::metadata(&inputs).with_context(|| format!("there is no target `{target}`"))?;
        let mut fuzz = Command::new(home.join(host.trim()).join("debug/examples/run"));
        fuzz.arg(inputs)
            .current_dir(&home)
            .env("FUZZ_TARGET", &target)
            .env("RAYON_NUM_THREADS", "1");
        fuzz.args([
            if target == "reader" { "-max_len=131072" } else { "-max_len=16384" },
            "-timeout=25",
            "-rss_limit_mb=3072",
            "-verbosity=0",
            "-print_final_stats=1",
        ]);
        fuzz.arg(format!("-max_total_time={}", options.seconds))
            .arg(format!("-artifact_prefix={target}-"));
        eprintln!("Fuzzing {target}");
        command::run(&mut fuzz).with_context(|| format!("the input is in {}", home.display()))?;
    }
    Ok(())
}
