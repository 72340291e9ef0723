//! How a command ends when it does not succeed.

use super::vocabulary::CommandWords;
use super::warnings::Notices;
use crate::diag::error::Explain;
use crate::{Error, OptionError};
use std::io::Write;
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
            Error::Strict { warnings } => warnings.iter().collect::<Notices>().refusal(),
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
            OptionError::Unknown { .. }
            | OptionError::Value { .. }
            | OptionError::Refused { .. }
            | OptionError::Needs(..)
            | OptionError::Conflict(..)
            | OptionError::SettingNeeds(..)
            | OptionError::SettingExcludes(..)
            | OptionError::Unsuitable { .. }
            | OptionError::NoPlaceForJournal => Self::Usage(error.message_in(&CommandWords)),
        }
    }
}
