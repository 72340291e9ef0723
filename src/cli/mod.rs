//! Arguments, environment, clock, randomness, progress and messages. It knows no on-disk bytes.

mod args;
mod build;
mod destination;
mod failure;
mod filesystem;
mod progress;
mod report;
mod rules;

use args::{Cli, Command};
use clap::Parser;
use std::process::ExitCode;

pub fn run() -> ExitCode {
    let result = match Cli::parse().command {
        Command::Build(args) => build::build(&args),
        Command::Plan(args) => build::plan(&args),
    };
    result.map_or_else(|failure| failure.report(), |()| ExitCode::SUCCESS)
}
