//! Manual pages and shell completions, made from the command line's own description.

use super::args::Cli;
use super::failure::{Failure, Result};
use super::report;
use crate::text::Escaped;
use clap::CommandFactory;
use clap_complete::Shell;
use std::path::Path;

pub fn completions(shell: Shell) -> Result {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "ext4img", &mut script);
    report::print(String::from_utf8_lossy(&script).trim_end())
}

pub fn pages(folder: &Path) -> Result {
    std::fs::create_dir_all(folder)
        .and_then(|()| clap_mangen::generate_to(Cli::command(), folder))
        .map_err(|cause| {
            Failure::Failed(format!("{}: cannot write there: {cause}", Escaped::path(folder)))
        })
}
