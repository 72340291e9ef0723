//! What can go wrong, as data. Each message says what, where, and what to do about it.
//!
//! Each layer has its own type of problem, and [`Error`] gathers them.
//! They stand below the layers that raise them, since the public functions of every layer return
//! [`Error`].
//!
//! An error is a problem and a list of [`Remedy`] values. `wording` joins them into a message.

pub(crate) mod entry;
mod host;
pub(crate) mod input;
mod option;
mod remedy;
#[cfg(test)]
mod tests;
mod wording;

pub use entry::Limit;
pub(crate) use entry::MAX_SYMLINKS;
pub use entry::{MAX_DEPTH, PathProblem};
pub use host::ExtractProblem;
pub(crate) use host::{SectorsTooLarge, TEMPORARY_FILE};
pub use input::ArchiveProblem;
pub use input::DiskProblem;
pub use option::OptionError;
pub(crate) use option::choose;
pub(crate) use remedy::Lift;
pub use remedy::OptionName;
pub use remedy::Remedy;
pub(crate) use remedy::Setting;
pub(crate) use wording::{Explain, Phrase, Vocabulary, alternatives};

use crate::util::text::{Escaped, HumanSize};
use std::io;
use std::path::PathBuf;
use wording::explained;

/// The result of anything in this crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a tree could not be read, planned or written.
///
/// `Display` gives a complete message, which includes the text of any `source()` and names the
/// fields to change. A program with options of its own can word the remedies itself:
///
/// ```
/// use ext4img::{Feature, Node, Options, Remedy, Tree};
///
/// let mut tree = Tree::new();
/// tree.insert("/data", Node::directory().with_project(7))?;
/// let error = ext4img::plan(&tree, &Options::default()).unwrap_err();
/// assert_eq!(error.problem(), "/data: a project id needs feature project");
/// assert_eq!(error.remedies(), [Remedy::EnableFeature(Feature::Project)]);
/// assert!(error.to_string().ends_with("; add project to Options::features"));
/// # Ok::<(), ext4img::Error>(())
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    /// A file of the host could not be read.
    #[non_exhaustive]
    Read {
        /// The file.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
        /// Whether it was found inside a directory source, so that it can be excluded.
        in_directory: bool,
    },

    /// The host lists an extended attribute of a file, and does not give its value.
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
    #[non_exhaustive]
    UnmappedAcl {
        /// The path in the tree.
        path: Vec<u8>,
        /// The attribute that holds the ACL.
        name: Vec<u8>,
    },

    /// The reader given to [`Content::from_reader`](crate::Content::from_reader) failed.
    #[non_exhaustive]
    Reader {
        /// Where the read started.
        offset: u64,
        /// What the reader said.
        cause: io::Error,
    },

    /// The image could not be written.
    #[non_exhaustive]
    Write {
        /// The output.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },

    /// A target to be written in place holds something that would be lost.
    #[non_exhaustive]
    Occupied {
        /// The device or file.
        path: PathBuf,
        /// What it holds, such as "an XFS filesystem".
        holds: &'static str,
    },

    /// The directory to extract into has files in it.
    #[non_exhaustive]
    NotEmpty {
        /// The directory.
        path: PathBuf,
    },

    /// An entry of an image cannot be made in a directory of the host.
    #[non_exhaustive]
    Extract {
        /// The path in the image.
        path: Vec<u8>,
        /// What stands in the way.
        problem: ExtractProblem,
    },

    /// A file of the host is no longer what it was when the tree was read.
    #[non_exhaustive]
    Changed {
        /// The file.
        path: PathBuf,
        /// Whether it was found inside a directory source, so that it can be excluded.
        in_directory: bool,
    },

    /// A path cannot be used in a tree as asked.
    #[non_exhaustive]
    Path {
        /// The path in the tree.
        path: Vec<u8>,
        /// What stands in the way.
        problem: PathProblem,
    },

    /// An entry exceeds a limit of the format or of the chosen features.
    #[non_exhaustive]
    Entry {
        /// The path in the tree.
        path: Vec<u8>,
        /// The limit that it meets.
        limit: Limit,
    },

    /// An option is wrong, by itself or beside another.
    Option(OptionError),

    /// The size asked for does not hold the tree.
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
    #[non_exhaustive]
    TooFewInodes {
        /// How many the options give.
        available: u64,
        /// How many the tree and the free inodes asked for take.
        needed: u64,
    },

    /// An archive or a container image cannot be used.
    Archive(ArchiveProblem),

    /// A filesystem or a partition cannot be reached in a disk image.
    Disk(DiskProblem),

    /// An ext2, ext3 or ext4 image cannot be read.
    #[non_exhaustive]
    Image {
        /// What is wrong with it. This is a [`read::Error`](crate::read::Error).
        cause: Box<dyn std::error::Error + Send + Sync>,
        /// What can be done about it.
        remedies: Vec<Remedy>,
    },

    /// Something is wrong inside an archive or an image, or inside a member of one.
    #[non_exhaustive]
    Inside {
        /// The source or the member.
        name: Vec<u8>,
        /// What is wrong there.
        cause: Box<Error>,
    },

    /// A line of a text file, such as a profile, is wrong.
    #[non_exhaustive]
    Line {
        /// The file.
        file: PathBuf,
        /// The line, counted from 1.
        line: usize,
        /// What is wrong with it.
        cause: Box<Error>,
    },

    /// Text, such as a pattern or a value in a manifest, is malformed or does not suit the tree.
    #[non_exhaustive]
    Syntax {
        /// What was found and what was expected.
        message: String,
        /// Remedies that the message does not give, because they involve an option.
        remedies: Vec<Remedy>,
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
        Self::syntax_with(message, [])
    }

    pub(crate) fn syntax_with(
        message: impl Into<String>,
        remedies: impl Into<Vec<Remedy>>,
    ) -> Self {
        Self::Syntax { message: message.into(), remedies: remedies.into() }
    }
}

impl PathProblem {
    pub(crate) fn at(self, path: &[u8]) -> Error {
        Error::Path { path: path.to_vec(), problem: self }
    }
}

impl ExtractProblem {
    pub(crate) fn at(self, path: Vec<u8>) -> Error {
        Error::Extract { path, problem: self }
    }
}

impl From<OptionError> for Error {
    fn from(error: OptionError) -> Self {
        Self::Option(error)
    }
}

impl From<ArchiveProblem> for Error {
    fn from(problem: ArchiveProblem) -> Self {
        Self::Archive(problem)
    }
}

impl From<DiskProblem> for Error {
    fn from(problem: DiskProblem) -> Self {
        Self::Disk(problem)
    }
}

impl Explain for Error {
    fn problem_in(&self, words: &dyn Vocabulary) -> String {
        match self {
            Self::Read { path, cause, .. } => {
                format!("{}: cannot read it: {cause}", Escaped::path(path))
            }
            Self::ReadXattr { path, name, cause } => {
                let (path, name, note) =
                    (Escaped::path(path), Escaped(name), host::xattr_note(cause));
                format!("{path}: cannot read xattr {name}: {cause}{note}")
            }
            Self::UnmappedAcl { path, .. } => format!(
                "{}: its ACL names a user or group that is not mapped in the user namespace where \
                 it was read",
                Escaped(path)
            ),
            Self::Reader { offset, cause } => {
                format!("a file's reader failed at byte {offset}: {cause}")
            }
            Self::Write { path, cause } => {
                format!("{}: cannot write it: {cause}", Escaped::path(path))
            }
            Self::Occupied { path, holds } => format!("{}: it holds {holds}", Escaped::path(path)),
            Self::NotEmpty { path } => {
                format!("{}: the directory is not empty", Escaped::path(path))
            }
            Self::Extract { path, problem } => {
                format!("{}: {}", Escaped(path), problem.problem_in(words))
            }
            Self::Changed { path, .. } => {
                format!("{}: changed during the build", Escaped::path(path))
            }
            Self::Path { path, problem } => {
                format!("{}: {}", Escaped(path), problem.problem_in(words))
            }
            Self::Entry { path, limit } => {
                format!("{}: {}", Escaped(path), limit.problem_in(words))
            }
            Self::Option(error) => error.problem_in(words),
            Self::TooSmall { size, needed, keeps_free, .. } => format!(
                "{} is too small: {}the image needs {needed} bytes ({})",
                HumanSize(*size),
                if *keeps_free { "with the free space asked for, " } else { "" },
                HumanSize(*needed),
            ),
            Self::TooFewInodes { available, needed } => {
                format!("the options give {available} inodes, and {needed} are needed")
            }
            Self::Archive(problem) => problem.problem_in(words),
            Self::Disk(problem) => problem.problem_in(words),
            Self::Image { cause, .. } => cause.to_string(),
            Self::Inside { name, cause } => {
                format!("{}: {}", Escaped(name), cause.problem_in(words))
            }
            Self::Line { file, line, cause } => {
                format!("{}:{line}: {}", Escaped::path(file), cause.problem_in(words))
            }
            Self::Syntax { message, .. } => message.clone(),
        }
    }

    fn ways_out(&self) -> Vec<Remedy> {
        match self {
            Self::Read { cause, in_directory, .. } => host::read_remedies(cause, *in_directory),
            Self::ReadXattr { name, .. } => vec![Remedy::DropXattr(name.clone())],
            Self::UnmappedAcl { name, .. } => vec![
                Remedy::other("map the id, read it outside the namespace"),
                Remedy::DropXattr(name.clone()),
            ],
            Self::Reader { .. } => Vec::new(),
            Self::Write { path, cause } => host::write_remedies(path, cause),
            Self::Occupied { .. } => vec![Remedy::Overwrite],
            Self::NotEmpty { .. } => vec![Remedy::ExtractOver],
            Self::Extract { problem, .. } => problem.ways_out(),
            Self::Changed { in_directory, .. } => {
                let exclude = in_directory.then_some(Remedy::Exclude);
                [Remedy::other("stop what writes to it")].into_iter().chain(exclude).collect()
            }
            Self::Path { problem, .. } => problem.ways_out(),
            Self::Entry { limit, .. } => limit.ways_out(),
            Self::Option(error) => error.ways_out(),
            Self::TooSmall { size, needed, journal, .. } => {
                let journal = (*journal >= needed - size).then_some(Remedy::DropJournal(*journal));
                [Remedy::Resize(*needed)].into_iter().chain(journal).collect()
            }
            Self::TooFewInodes { needed, .. } => vec![Remedy::MoreInodes(*needed)],
            Self::Archive(problem) => problem.ways_out(),
            Self::Disk(problem) => problem.ways_out(),
            Self::Inside { cause, .. } | Self::Line { cause, .. } => cause.ways_out(),
            Self::Syntax { remedies, .. } | Self::Image { remedies, .. } => remedies.clone(),
        }
    }
}

explained!(Error);

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        match self {
            Self::Read { cause, .. }
            | Self::ReadXattr { cause, .. }
            | Self::Reader { cause, .. }
            | Self::Write { cause, .. } => Some(cause),
            Self::Inside { cause, .. } | Self::Line { cause, .. } => Some(&**cause),
            Self::Archive(problem) => problem.source(),
            Self::Image { cause, .. } => Some(&**cause),
            Self::UnmappedAcl { .. }
            | Self::Disk(_)
            | Self::Occupied { .. }
            | Self::NotEmpty { .. }
            | Self::Extract { .. }
            | Self::Changed { .. }
            | Self::Path { .. }
            | Self::Entry { .. }
            | Self::Option(_)
            | Self::TooSmall { .. }
            | Self::TooFewInodes { .. }
            | Self::Syntax { .. } => None,
        }
    }
}
