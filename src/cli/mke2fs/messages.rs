//! What the front end says, in the words of mke2fs's command line.

use super::request::Request;
use super::values::KIB;
use crate::cli::failure::Failure;
use crate::text::{Escaped, HumanSize};
use crate::{Concern, Error, Limit, OptionError, SourceConcern, Warning};
use std::fmt::Display;

pub use crate::cli::warnings::warn;

/// The planner's name for an option, and mke2fs's.
const FLAGS: &[(&str, &str)] = &[
    ("backups", "-E num_backup_sb"),
    ("block-size", "-b"),
    ("blocks-per-group", "-g"),
    ("cluster-size", "-C"),
    ("creator-os hurd", "-o hurd"),
    ("a creator-os other than linux", "-o other than linux"),
    ("date", "E2FSPROGS_FAKE_TIME"),
    ("default-mount-options", "default_mntopts in mke2fs.conf"),
    ("descriptor-size", "-E desc_size"),
    ("a descriptor-size above 32", "-E desc_size"),
    ("a descriptor-size of 32", "-E desc_size=32"),
    ("errors", "-e"),
    ("fast-commit-size", "-J fast_commit_size"),
    ("groups-per-flex", "-G"),
    ("hash", "hash_alg in mke2fs.conf"),
    ("inode-size", "-I"),
    ("an inode-size of 128", "-I 128"),
    ("journal-location", "-J location"),
    ("journal-size", "-J size"),
    ("mmp-interval", "-E mmp_update_interval"),
    ("orphan-file-size", "-E orphan_file_size"),
    ("packed-metadata", "-E packed_meta_blocks"),
    ("quota-types", "-E quotatype"),
    ("a source of files", "-d"),
];

/// Remedies that name a flag of `ext4img build`, and what stands for them here.
const NO_SUCH_FLAG: [(&str, &str); 4] = [
    ("or --exclude it", "or remove it from the source"),
    (", or with `mtime = 0` in an entry of a --manifest", ""),
    (", or in an entry of a --manifest", ""),
    ("--casefold-strict", "-E encoding_flags=strict"),
];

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

fn flag(key: &str) -> Option<&'static str> {
    FLAGS.iter().find(|(known, _)| *known == key).map(|(_, flag)| *flag)
}

/// An error of the library, with its remedy put in mke2fs's flags.
pub fn reword(error: impl Into<Error>) -> Failure {
    match error.into() {
        Error::Option(mut error) => {
            match &mut error {
                OptionError::Value { option, .. } => {
                    *option = flag(option).unwrap_or(option).to_owned();
                }
                OptionError::SettingNeeds(key, _) | OptionError::SettingExcludes(key, _) => {
                    *key = flag(key).unwrap_or(key);
                }
                _ => {}
            }
            fail(error)
        }
        Error::TooSmall { size, needed, .. } => fail(format!(
            "{} is too small: with these inodes and this journal the filesystem needs {}k; \
             give a larger size",
            HumanSize(size),
            needed.div_ceil(KIB),
        )),
        Error::TooFewInodes { available, needed, .. } => fail(format!(
            "the filesystem would have {available} inodes, and {needed} are needed; \
             use a larger -N or a smaller -i"
        )),
        Error::Occupied { path, holds } => {
            fail(format!("{}: it holds {holds}; use -F to overwrite it", Escaped::path(&path)))
        }
        Error::Entry { path, limit: Limit::Xattr { name, reason, lift, .. }, .. } => fail(format!(
            "{}: xattr {} cannot be stored: {reason}; {}",
            Escaped(&path),
            Escaped(&name),
            match lift {
                Some(option) => format!("use {option}"),
                None => "remove it, or use -E no_copy_xattrs".into(),
            },
        )),
        Error::ReadXattr { path, name, cause } => fail(format!(
            "{}: cannot read xattr {}: {cause}; use -E no_copy_xattrs",
            Escaped::path(&path),
            Escaped(&name),
        )),
        // There is no flag here that leaves a file out or changes it.
        error => fail(
            NO_SUCH_FLAG
                .iter()
                .fold(error.to_string(), |text, (ours, here)| text.replace(ours, here)),
        ),
    }
}
