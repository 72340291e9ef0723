//! Manual pages and shell completions, made from the command line's own description.

use super::args::Cli;
use super::failure::Result;
use super::report;
use crate::Error;
use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;
use std::io::{self, Write};
use std::path::Path;

pub fn completions(shell: Shell) -> Result {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "ext4img", &mut script);
    report::print(String::from_utf8_lossy(&script).trim_end())
}

pub fn pages(folder: &Path) -> Result {
    let mut command = Cli::command().disable_help_subcommand(true);
    command.build();
    let commands = command.get_subcommands().chain([&command]);
    let written = std::fs::create_dir_all(folder)
        .and_then(|()| commands.into_iter().try_for_each(|command| page(command, folder)));
    Ok(written.map_err(|cause| Error::write(folder, cause))?)
}

fn page(command: &Command, folder: &Path) -> io::Result<()> {
    let (man, mut text) = (Man::new(command.clone().after_help(None)), Vec::new());
    man.render(&mut text)?;
    // The examples are set in columns, which a formatter must not fill.
    if let Some(examples) = command.get_after_help() {
        let examples = examples.to_string().replace('-', "\\-");
        write!(text, ".SH USAGE\n.nf\n{examples}\n.fi\n")?;
    }
    std::fs::write(folder.join(man.get_filename()), text)
}
