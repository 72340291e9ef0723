//! What can go wrong, as data. Each message says what, where, and what to do about it.
//!
//! Each layer has its own type of problem, in a file of its own here, and [`Error`] gathers them.
//! They stand below the layers that raise them, since the public functions of every layer return
//! [`Error`].

pub mod archive;
mod limit;
mod option;
mod path;

pub use archive::ArchiveProblem;
pub use limit::Limit;
pub use option::{OptionError, choose};
pub use path::{MAX_DEPTH, MAX_SYMLINKS, PathProblem};

use crate::text::{Escaped, HumanSize};
use std::io;
use std::path::PathBuf;

/// The result of anything in this crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a tree could not be read, planned or written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A file of the host could not be read.
    #[error("{}: cannot read it: {cause}{}", Escaped::path(path), read_remedy(cause, *in_directory))]
    #[non_exhaustive]
    Read {
        /// The file.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
        /// Whether the walk of a directory found it, so that excluding it is a way out.
        in_directory: bool,
    },

    /// The host lists an extended attribute of a file, and does not give its value.
    #[error(
        "{}: cannot read xattr {name}: {cause}{}; use --drop-xattr {name}",
        Escaped::path(path), xattr_cause(cause), name = Escaped(name)
    )]
    #[non_exhaustive]
    ReadXattr {
        /// The file.
        path: PathBuf,
        /// The attribute.
        name: Vec<u8>,
        /// What the system said.
        cause: io::Error,
    },

    /// An ACL was read inside a user namespace that hides one of its users or groups.
    #[error(
        "{}: its ACL names a user or group that is not mapped in the user namespace where it was \
         read; map the id, read it outside the namespace, or use --drop-xattr {}",
        Escaped(path),
        Escaped(name)
    )]
    #[non_exhaustive]
    UnmappedAcl {
        /// The path in the tree.
        path: Vec<u8>,
        /// The attribute that holds the ACL.
        name: Vec<u8>,
    },

    /// The reader given to [`Content::from_reader`](crate::Content::from_reader) failed.
    #[error("a file's reader failed at byte {offset}: {cause}")]
    #[non_exhaustive]
    Reader {
        /// Where the read started.
        offset: u64,
        /// What the reader said.
        #[source]
        cause: io::Error,
    },

    /// The image could not be written.
    #[error("{}: cannot write it: {cause}{}", Escaped::path(path), write_remedy(cause))]
    #[non_exhaustive]
    Write {
        /// The output.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },

    /// A target to be written in place holds something that would be lost.
    #[error("{}: it holds {holds}; use --force to overwrite it", Escaped::path(path))]
    #[non_exhaustive]
    Occupied {
        /// The device or file.
        path: PathBuf,
        /// What it holds, such as "an XFS filesystem".
        holds: &'static str,
    },

    /// A file of the host is no longer what it was when the tree was read.
    #[error(
        "{}: changed during the build; stop what writes to it{}",
        Escaped::path(path), if *in_directory { ", or --exclude it" } else { "" }
    )]
    #[non_exhaustive]
    Changed {
        /// The file.
        path: PathBuf,
        /// Whether the walk of a directory found it, so that excluding it is a way out.
        in_directory: bool,
    },

    /// A path cannot be used in a tree as asked.
    #[error("{}: {problem}", Escaped(path))]
    #[non_exhaustive]
    Path {
        /// The path in the tree.
        path: Vec<u8>,
        /// What stands in the way.
        problem: PathProblem,
    },

    /// An entry is more than the chosen features can hold.
    #[error("{}: {limit}", Escaped(path))]
    #[non_exhaustive]
    Entry {
        /// The path in the tree.
        path: Vec<u8>,
        /// The limit that it meets.
        limit: Limit,
    },

    /// An option is wrong, by itself or beside another.
    #[error(transparent)]
    Option(#[from] OptionError),

    /// The size asked for does not hold the tree.
    #[error(
        "{} is too small: {}the image needs {needed} bytes ({}); use --size {needed}, min or auto{}",
        HumanSize(*size), if *keeps_free { "with the free space asked for, " } else { "" },
        HumanSize(*needed), journal_remedy(*needed - *size, *journal)
    )]
    #[non_exhaustive]
    TooSmall {
        /// The size asked for, in bytes.
        size: u64,
        /// The next size that is enough.
        needed: u64,
        /// How much of that is the journal.
        journal: u64,
        /// Whether that includes [`Options::free`](crate::Options::free).
        keeps_free: bool,
    },

    /// The inode count or ratio asked for leaves too few inodes.
    #[error(
        "the options give {available} inodes, and {needed} are needed; \
         use -N {needed} or more, or leave out -N and -i"
    )]
    #[non_exhaustive]
    TooFewInodes {
        /// How many the options give.
        available: u64,
        /// How many the tree and the free inodes asked for take.
        needed: u64,
    },

    /// An archive or a container image cannot be used.
    #[error(transparent)]
    Archive(#[from] ArchiveProblem),

    /// Something is wrong inside an archive or a container image, or inside a member of one.
    #[error("{}: {cause}", Escaped(name))]
    #[non_exhaustive]
    Inside {
        /// The source or the member.
        name: Vec<u8>,
        /// What is wrong there.
        cause: Box<Error>,
    },

    /// A line of a text file, such as a profile, is wrong.
    #[error("{}:{line}: {cause}", Escaped::path(file))]
    #[non_exhaustive]
    Line {
        /// The file.
        file: PathBuf,
        /// The line, counted from 1.
        line: usize,
        /// What is wrong with it.
        cause: Box<Error>,
    },

    /// Text does not have the form that its place asks for.
    #[error("{message}")]
    #[non_exhaustive]
    Syntax {
        /// What was found and what was expected.
        message: String,
    },
}

impl Error {
    pub(crate) fn read(path: impl Into<PathBuf>, cause: impl Into<io::Error>) -> Self {
        Self::Read { path: path.into(), cause: cause.into(), in_directory: false }
    }

    pub(crate) fn write(path: impl Into<PathBuf>, cause: impl Into<io::Error>) -> Self {
        Self::Write { path: path.into(), cause: cause.into() }
    }

    pub(crate) fn inside(self, name: impl Into<Vec<u8>>) -> Self {
        Self::Inside { name: name.into(), cause: self.into() }
    }

    pub(crate) fn syntax(message: impl Into<String>) -> Self {
        Self::Syntax { message: message.into() }
    }
}

fn xattr_cause(cause: &io::Error) -> &'static str {
    match crate::host::xattr::is_from_another_namespace(cause) {
        true => ", as for a capability that was set in another user namespace",
        false => "",
    }
}

fn read_remedy(cause: &io::Error, in_directory: bool) -> &'static str {
    match cause.kind() {
        io::ErrorKind::PermissionDenied if in_directory => "; make it readable, or --exclude it",
        io::ErrorKind::PermissionDenied => "; make it readable",
        io::ErrorKind::NotFound => "; check the path",
        _ => "",
    }
}

fn write_remedy(cause: &io::Error) -> &'static str {
    use io::ErrorKind::*;
    match cause.kind() {
        StorageFull | QuotaExceeded => "; free some space, or write to another disk",
        FileTooLarge => "; raise `ulimit -f`, or write to a filesystem that holds larger files",
        PermissionDenied | ReadOnlyFilesystem => "; choose a place that you can write to",
        NotFound => "; make its folder first",
        BrokenPipe => "; what reads it has ended",
        _ => "",
    }
}

fn journal_remedy(missing: u64, journal: u64) -> String {
    if journal < missing {
        return String::new();
    }
    format!(", or save the journal's {} with -O ^has_journal", HumanSize(journal))
}
