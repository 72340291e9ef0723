//! Arguments, environment, clock, randomness, progress and messages. This is the only part of the
//! crate that names flags. The mke2fs front end and the views also use constants of the on-disk format.

mod args;
mod conform;
mod content;
mod describe;
mod environment;
mod failure;
mod filesystem;
mod fixture;
mod job;
mod manual;
mod mke2fs;
mod output;
mod read;
mod report;
#[cfg(test)]
mod tests;
mod views;
mod warnings;
mod wrapping;

use crate::host;
use crate::target::remove_private_names;
use args::{Cli, Command};
use clap::Parser;
use std::process::ExitCode;

/// The `ext4img` command: reads the arguments and the environment of the process, and gives its
/// exit status.
pub fn run_command() -> ExitCode {
    host::allocator::share_arenas_if_limited();
    host::signals::on_fatal_signal(|end| conform::stop_all(&|| remove_private_names(end)));
    if let Some(result) = mke2fs::run_if_so_named() {
        return status(result);
    }
    let cli =
        Cli::try_parse().unwrap_or_else(|error| failure::escaped(failure::for_flag(error)).exit());
    status(match cli.command {
        Command::Build(args) => job::build(&args),
        Command::Plan(args) => job::plan(&args),
        Command::Edit(args) => job::edit(&args),
        Command::Inspect(args) => read::inspect(&args),
        Command::Ls(args) => read::ls(&args),
        Command::Cat(args) => read::cat(&args),
        Command::Extract(args) => read::extract(&args),
        Command::Verify(args) => read::verify(&args),
        Command::Diff(args) => read::diff(&args),
        Command::Fixture(args) => fixture::run(&args),
        Command::Conform(args) => conform::run(&args),
        Command::Mke2fs { arguments } => mke2fs::run(None, arguments),
        Command::Completions { shell } => manual::completions(shell),
        Command::Man { directory } => manual::pages(&directory),
    })
}

fn status(result: failure::Result) -> ExitCode {
    result.map_or_else(|failure| failure.report(), |()| ExitCode::SUCCESS)
}
