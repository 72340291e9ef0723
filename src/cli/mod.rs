//! Arguments, environment, clock, randomness, progress and messages. It knows no on-disk bytes.

mod args;
mod build;
mod destination;
mod failure;
mod filesystem;
mod fixture;
mod manual;
mod mke2fs;
mod progress;
mod report;
mod rules;

use args::{Cli, Command};
use clap::Parser;
use std::process::ExitCode;

pub fn run() -> ExitCode {
    if let Some(result) = mke2fs::run_if_so_named() {
        return status(result);
    }
    status(match Cli::parse().command {
        Command::Build(args) => build::build(&args),
        Command::Plan(args) => build::plan(&args),
        Command::Fixture(args) => fixture::run(&args),
        Command::Mke2fs { arguments } => mke2fs::run(None, arguments),
        Command::Completions { shell } => manual::completions(shell),
        Command::Man { folder } => manual::pages(&folder),
    })
}

fn status(result: failure::Result) -> ExitCode {
    result.map_or_else(|failure| failure.report(), |()| ExitCode::SUCCESS)
}
