//! Builds and tests the package for other hosts, on x86-64 Linux.

mod runner;
mod trial;

use anyhow::{Context, Result};
use clap::{Args, ValueEnum};

use crate::target::Target;
use crate::toolchain::{Toolchain, build_dir};
use crate::{command, judges};
use runner::Runner;

#[derive(Args)]
pub struct Options {
    /// The hosts to test [default: all but this one, and then --posix]
    targets: Vec<Target>,
    /// Only check that each compiles without warnings [default: Windows, macOS and --posix]
    #[arg(long)]
    check: bool,
    /// Run the whole test suite here, against the POSIX back end that macOS uses
    #[arg(long)]
    posix: bool,
}

pub fn run(options: &Options) -> Result<()> {
    let everything = options.targets.is_empty() && !options.posix;
    let targets = match (everything, options.check) {
        (false, _) => options.targets.clone(),
        (true, true) => vec![Target::Windows, Target::ArmMac],
        (true, false) => {
            Target::value_variants().iter().copied().filter(|&t| t != Target::X86Gnu).collect()
        }
    };
    for target in targets {
        eprintln!("--- {target}");
        let toolchain = Toolchain::get(target)?;
        match options.check {
            true => command::run(&mut toolchain.check()),
            false => test(target, &toolchain),
        }
        .with_context(|| target.to_string())?;
    }
    if everything || options.posix {
        eprintln!("--- the POSIX back end");
        posix(options.check)?;
    }
    Ok(())
}

fn test(target: Target, toolchain: &Toolchain) -> Result<()> {
    let Some(runner) = Runner::get(target)? else {
        command::run(&mut toolchain.cargo("zigbuild")?)?;
        println!("{target}: linked, but not run");
        return Ok(());
    };
    let mut cargo = toolchain.cargo("test")?;
    runner.serve(cargo.args(["--lib", "--test=portable"]));
    command::run(&mut cargo)?;
    trial::run(
        &runner,
        &build_dir().join(target.to_string()).join("debug").join(target.program()),
    )?;
    println!("{target}: the tests pass, and Linux's judges accept its images");
    Ok(())
}

fn posix(only_check: bool) -> Result<()> {
    let mut cargo = judge::cargo();
    cargo.env("EXT4IMG_BACK_END", "posix");
    if only_check {
        cargo.args(["clippy", "--locked", "--all-targets", "--", "-Dwarnings"]);
    } else {
        judges::provide(judges::FOR_TESTS)?;
        cargo.args(["test", "--locked", "--no-fail-fast"]);
    }
    command::run(&mut cargo)
}
