//! How a command ends when it does not succeed, with hints where habits from other tools are the
//! cause.

use super::warnings::{CommandWords, message};
use crate::diag::error::Explain;
use crate::util::{Escaped, parse_size};
use crate::{Error, OptionError, Source};
use clap::builder::StyledStr;
use clap::error::{ContextKind, ContextValue, ErrorKind};
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

pub(crate) type Result<T = ()> = std::result::Result<T, Failure>;

pub(crate) enum Failure {
    /// The command line is wrong: status 2.
    Usage(String),
    /// The work could not be done: status 1.
    Failed(String),
}

impl Failure {
    pub(crate) fn usage(message: impl ToString) -> Self {
        Self::Usage(message.to_string())
    }

    pub(crate) fn report(&self) -> ExitCode {
        let (message, status) = match self {
            Self::Usage(message) => (message, 2),
            Self::Failed(message) => (message, 1),
        };
        // With standard error closed, the status is all that is left to say it.
        writeln!(std::io::stderr(), "ext4img: {message}").ok();
        ExitCode::from(status)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Option(error) => error.into(),
            Error::IsInput { .. } => Self::Usage(error.message_in(&CommandWords)),
            Error::Strict { warnings } => {
                let lines: String =
                    warnings.iter().map(|it| format!("\n  {}", message(it))).collect();
                Self::Failed(format!("--strict makes every warning an error:{lines}"))
            }
            error => Self::Failed(error.message_in(&CommandWords)),
        }
    }
}

impl From<OptionError> for Failure {
    fn from(error: OptionError) -> Self {
        match error {
            // These depend on the content as well, so they are not wrong usage.
            OptionError::TooLarge { .. } | OptionError::Geometry(_) => {
                Self::Failed(error.message_in(&CommandWords))
            }
            _ => Self::Usage(error.message_in(&CommandWords)),
        }
    }
}

/// Flags of mke2fs and of other builders, and what takes their place.
const FOREIGN_FLAGS: &[(&[&str], &str)] = &[
    (&["-d", "--root", "--source"], "give the directory as an argument: build DIR -o IMAGE"),
    (&["-t", "-T", "--type"], "use --profile, as in --profile ext2"),
    (&["-F", "-f"], "use --force"),
    (&["-s"], "use --size"),
    (&["-D", "--devtable"], "use --device-table"),
    (&["-E", "-J", "-j", "-e", "-r"], "see --help for its long form, or use `ext4img mke2fs`"),
    (
        &["--mtime", "--timestamp", "--source-date-epoch"],
        "set SOURCE_DATE_EPOCH in the environment",
    ),
];

/// Puts our own tip in place of clap's guess, for a flag that `build` and `plan` do not have.
pub(crate) fn for_flag(mut error: clap::Error) -> clap::Error {
    let builds = std::env::args_os().nth(1).is_some_and(|word| word == "build" || word == "plan");
    if let (ErrorKind::UnknownArgument, Some(ContextValue::String(flag))) =
        (error.kind(), error.get(ContextKind::InvalidArg))
        && builds
        && let Some((_, tip)) = FOREIGN_FLAGS.iter().find(|(flags, _)| flags.contains(&&**flag))
    {
        error.remove(ContextKind::SuggestedArg);
        error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![StyledStr::from(tip)]));
    }
    error
}

/// Fails on a source that does not exist and looks like something else than a path.
pub(crate) fn for_source(source: &Source) -> Result {
    let Source::Archive(path) = source else { return Ok(()) };
    let text = path.to_string_lossy();
    let has_parent = path.parent().is_some_and(Path::is_dir);
    let tagged = text.rsplit_once(':').is_some_and(|(_, tag)| !tag.contains('/'));
    let hint = if path.symlink_metadata().is_ok() {
        return Ok(());
    } else if parse_size(&text).is_some() {
        format!("for a size, use --size {text}")
    } else if text.contains("://") || (tagged && !has_parent) {
        "ext4img does not pull images; copy one with `skopeo copy docker://NAME oci:DIR`, and give oci:DIR"
            .into()
    } else {
        return Ok(());
    };
    Err(Failure::Failed(format!("{}: there is no such file; {hint}", Escaped::path(path))))
}

/// clap repeats a bad argument as it was given, and a terminal would obey its control characters.
pub(crate) fn escaped(mut error: clap::Error) -> clap::Error {
    let escapes = error.context().filter_map(|(kind, value)| match value {
        ContextValue::String(text) if !text.chars().all(|char| matches!(char, ' '..='~')) => {
            let escaped = Escaped(text.as_bytes()).to_string();
            (escaped != *text).then_some((kind, escaped))
        }
        _ => None,
    });
    for (kind, text) in escapes.collect::<Vec<_>>() {
        error.insert(kind, ContextValue::String(text));
        // A tip may repeat the argument too, among clap's own escape sequences for colour.
        error.remove(ContextKind::Suggested);
    }
    error
}
