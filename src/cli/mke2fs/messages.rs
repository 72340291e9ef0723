//! What the front end says, in the words of mke2fs's command line.

use super::vocabulary::Mke2fsWords;
use crate::cli::failure::Failure;
use crate::diag::error::{Explain, alternatives};
use crate::util::text::HumanSize;
use crate::{Error, Limit};
use std::fmt::Display;

pub(crate) use crate::cli::warnings::warn;

pub(crate) fn fail(message: impl Display) -> Failure {
    Failure::Failed(message.to_string())
}

pub(crate) fn invalid(name: &str, value: impl Display, expected: impl Display) -> Failure {
    fail(format!("{name} cannot be `{}`; give {expected}", value.to_string().escape_debug()))
}

/// An error of the library, with its options and remedies in mke2fs's flags.
pub(crate) fn reword(error: impl Into<Error>) -> Failure {
    match error.into() {
        // mke2fs takes a size in KiB, and the inodes and the journal depend on the size.
        Error::TooSmall { size, needed, .. } => fail(format!(
            "{} is too small: with these inodes and this journal the filesystem needs {}k; \
             give a larger size",
            HumanSize(size),
            needed.div_ceil(1024),
        )),
        // `-E no_copy_xattrs` drops every xattr of the source, and none that `-E root_selinux` gave,
        // so it is only a last resort.
        ref error @ Error::Entry {
            limit: Limit::Xattr { remedies: lifts @ [_, ..], .. }, ..
        } => fail(format!(
            "{}; {}",
            error.problem_in(&Mke2fsWords),
            alternatives(lifts, &Mke2fsWords)
        )),
        error => fail(error.message_in(&Mke2fsWords)),
    }
}
