//! Turns the table of filesystem options into flags.

use crate::ext::options::{Definition, SECTIONS, definitions};
use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches};

/// Each key that was given, with its value, in the order in which they take effect.
pub(crate) struct FilesystemArgs(Vec<(&'static str, String)>);

impl FilesystemArgs {
    pub(crate) fn settings(&self) -> Vec<(String, String)> {
        self.0.iter().map(|(key, value)| ((*key).into(), value.clone())).collect()
    }
}

impl FromArgMatches for FilesystemArgs {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let given = definitions().flat_map(|&Definition { key, .. }| {
            matches
                .get_many::<String>(key)
                .into_iter()
                .flatten()
                .map(move |value| (key, value.clone()))
        });
        Ok(Self(given.collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|more| self.0.extend(more.0))
    }
}

impl Args for FilesystemArgs {
    fn augment_args(mut command: Command) -> Command {
        for section in SECTIONS {
            command = command.args(section.definitions.iter().map(|definition| {
                flag(definition)
                    .help_heading(section.heading)
                    .hide_short_help(!section.in_short_help)
            }));
        }
        command
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

fn flag(definition: &Definition) -> Arg {
    let Definition { key, short, value_name, help, details, conflicts_with, .. } = *definition;
    let arg = Arg::new(key).long(key).short(short).help(help).action(ArgAction::Append);
    let arg = arg.conflicts_with_all(conflicts_with);
    let arg = match details {
        Some(details) => arg.long_help(format!("{help}\n\n{details}")),
        None => arg,
    };
    match value_name {
        Some(name) => arg.value_name(name),
        None => arg.num_args(0).default_missing_value("true"),
    }
}
