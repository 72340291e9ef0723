//! Checks that the library's public API still serves programs written for the released commit.

use anyhow::Result;
use clap::Args;

use crate::command;

/// The latest commit that counts as released.
const RELEASED: &str = "82d489f";
const CHECKER: &str = "cargo-semver-checks";
const CHECKER_VERSION: &str = "0.51.0";

#[derive(Args)]
pub struct Options {
    /// The commit to compare with
    #[arg(long, value_name = "COMMIT", default_value = RELEASED)]
    against: String,
}

pub fn run(options: &Options) -> Result<()> {
    let root = crate::toolchain::tools_dir();
    let own = root.join("bin").join(CHECKER);
    let checker = judge::find_tool(CHECKER).unwrap_or(own);
    if !checker.exists() {
        eprintln!("Building {CHECKER} in {}, which takes some minutes.", root.display());
        let install = ["install", "--locked", "--debug", CHECKER, "--version", CHECKER_VERSION];
        command::run(judge::cargo().args(install).arg("--root").arg(root))?;
    }
    for features in ["--all-features", "--only-explicit-features"] {
        let mut check = std::process::Command::new(&checker);
        check.current_dir(crate::workspace());
        // Whatever the version numbers say, a release may only add.
        check.args(["semver-checks", "--package=ext4img", "--release-type=minor", features]);
        command::run(check.arg("--baseline-rev").arg(&options.against))?;
    }
    Ok(())
}
