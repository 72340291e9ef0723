//! What the front end says, in the words of mke2fs's command line.

use super::request::Request;
use super::values::KIB;
use super::vocabulary::Mke2fsWords;
use crate::cli::failure::Failure;
use crate::error::Explain;
use crate::text::HumanSize;
use crate::{Concern, Error, SourceConcern, Warning};
use std::fmt::Display;

pub use crate::cli::warnings::warn;

pub fn fail(message: impl Display) -> Failure {
    Failure::Failed(message.to_string())
}

pub fn invalid(name: &str, value: impl Display, expected: impl Display) -> Failure {
    fail(format!("{name} cannot be `{}`; give {expected}", value.to_string().escape_debug()))
}

/// Prints a warning of the library, with its remedy in mke2fs's flags.
pub fn show(request: &Request, warning: &Warning) {
    match warning.concern {
        Concern::Source(SourceConcern::PrivateRoot) if request.extended.root_mode.is_some() => {}
        Concern::Source(SourceConcern::PrivateRoot) => {
            warn(format_args!("{warning}; use -E root_perms=755"));
        }
        _ => warn(warning),
    }
}

/// An error of the library, with its options and remedies in mke2fs's flags.
pub fn reword(error: impl Into<Error>) -> Failure {
    match error.into() {
        // mke2fs takes a size in KiB, and the inodes and the journal depend on the size.
        Error::TooSmall { size, needed, .. } => fail(format!(
            "{} is too small: with these inodes and this journal the filesystem needs {}k; \
             give a larger size",
            HumanSize(size),
            needed.div_ceil(KIB),
        )),
        error => fail(error.message_in(&Mke2fsWords)),
    }
}
