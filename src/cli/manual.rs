//! Manual pages and shell completions, made from the command line's own description.

use super::args::Cli;
use super::failure::Result;
use super::output::{TextOutput, refuse_stdout};
use super::report;
use crate::Error;
use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;
use std::io::{self, Write};
use std::path::Path;

pub(crate) fn completions(shell: Shell) -> Result {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "ext4img", &mut script);
    report::print(String::from_utf8_lossy(&script).trim_end())
}

pub(crate) fn pages(directory: &Path) -> Result {
    refuse_stdout(directory)?;
    let mut command = Cli::command().disable_help_subcommand(true);
    command.build();
    let commands = command.get_subcommands().chain([&command]);
    std::fs::create_dir_all(directory).map_err(|cause| Error::write(directory, cause))?;
    commands.into_iter().try_for_each(|command| {
        let (name, text) = page(command).map_err(|cause| Error::write(directory, cause))?;
        TextOutput::open("the page", &directory.join(name), &[])?.write(text)
    })
}

/// The name and the text of a command's page.
fn page(command: &Command) -> io::Result<(String, String)> {
    let man = Man::new(command.clone().after_help(None))
        .source(concat!("ext4img ", env!("CARGO_PKG_VERSION")));
    let mut text = Vec::new();
    man.render_title(&mut text)?;
    man.render_name_section(&mut text)?;
    // The generated synopsis would list every option without its value, so this is that of --help.
    let usage = command.clone().render_usage().to_string();
    let forms: Vec<_> = usage.trim_start_matches("Usage:").lines().map(str::trim).collect();
    write_unfilled(&mut text, "SYNOPSIS", &forms.join("\n"))?;
    man.render_description_section(&mut text)?;
    man.render_options_section(&mut text)?;
    if command.has_subcommands() {
        man.render_subcommands_section(&mut text)?;
    }
    if let Some(examples) = command.get_after_help() {
        write_unfilled(&mut text, "USAGE", &examples.to_string())?;
    }
    Ok((man.get_filename(), String::from_utf8_lossy(&text).into()))
}

/// Writes a section whose lines the formatter must leave as they are.
fn write_unfilled(page: &mut Vec<u8>, heading: &str, lines: &str) -> io::Result<()> {
    write!(page, ".SH {heading}\n.nf\n{}\n.fi\n", lines.replace('-', "\\-"))
}
