//! Turns the table of filesystem options into flags, and parses the values that several commands
//! have.

use crate::ext::options::{Definition, SECTIONS, definitions};
use crate::{Location, Source};
use clap::builder::{PathBufValueParser, TypedValueParser};
use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches};
use std::num::NonZeroU16;
use std::path::PathBuf;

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

/// The flag of every command that reads an image.
#[derive(Args, Clone, Default)]
pub(crate) struct BackingArg {
    /// A file that a qcow2 input may read as its backing file; repeat it for a chain
    ///
    /// A guest can write any name into a header, so no file is opened unless it is given here. Each
    /// is known by the last component of the recorded name, so it may have moved to another directory.
    #[arg(long, value_name = "FILE")]
    pub backing: Vec<PathBuf>,
}

pub(crate) fn parse_offset(text: &str) -> Result<u64, &'static str> {
    crate::util::text::parse_size(text).ok_or("give a number of bytes, such as 1048576 or 1M")
}

pub(crate) fn parse_partition(text: &str) -> Result<Location, &'static str> {
    let location = (!text.is_empty()).then(|| Location::of_partition(text));
    location.ok_or("give a partition's number, its name, or its filesystem's label")
}

pub(crate) fn parse_threads(text: &str) -> Result<NonZeroU16, &'static str> {
    text.parse().ok().filter(|n: &NonZeroU16| n.get() <= 1024).ok_or("give a number from 1 to 1024")
}

/// Bytes that were given in hexadecimal.
#[derive(Clone)]
pub(crate) struct Hex(pub Vec<u8>);

/// As for `veritysetup`, `-` stands for no bytes.
pub(crate) fn parse_hex(text: &str) -> Result<Hex, &'static str> {
    let bytes = if text == "-" { Some(Vec::new()) } else { crate::util::text::unhex(text.trim()) };
    bytes.map(Hex).ok_or("give pairs of hexadecimal digits")
}

pub(crate) fn parse_root_hash(text: &str) -> Result<Hex, &'static str> {
    let hash = parse_hex(text).ok().filter(|Hex(bytes)| bytes.len() >= 20);
    hash.ok_or("give the whole root hash, which for SHA-256 has 64 hexadecimal digits")
}

/// Parses the name of an output. One that is spelt as a source would make a file of that name.
pub(crate) fn output_path() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().try_map(unlike_a_source)
}

/// The same, or `disk:FILE:PARTITION`.
pub(crate) fn output_or_partition() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().try_map(|path| match Source::parse(&path) {
        Source::Image(_, Location::Auto) => Err("name the partition too, as in disk:FILE:3"),
        Source::Image(..) => Ok(path),
        _ => unlike_a_source(path),
    })
}

/// The same, or a container image.
pub(crate) fn output_or_container() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().try_map(|path| match Source::parse(&path).is_container() {
        true => Ok(path),
        false => unlike_a_source(path),
    })
}

fn unlike_a_source(path: PathBuf) -> Result<PathBuf, &'static str> {
    let source = Source::parse(&path);
    if path.exists() || !(source.is_container() || matches!(source, Source::Image(..))) {
        return Ok(path);
    }
    Err("only a source can be named so; build fills a partition with --partition, and a file of \
         this name needs ./ before it")
}
