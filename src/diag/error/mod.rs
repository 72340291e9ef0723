//! What can go wrong, as data. Each message says what, where, and what to do about it.
//!
//! Each layer has its own type of problem, and [`Error`] gathers them.
//! They stand below the layers that raise them, since the public functions of every layer return
//! [`Error`].
//!
//! An error is a problem and a list of [`Remedy`] values. `wording` joins them into a message.

pub(crate) mod entry;
mod fat_limit;
mod host;
pub(crate) mod input;
mod option;
mod remedy;
#[cfg(test)]
mod tests;
mod wording;

pub(crate) use entry::MAX_SYMLINKS;
pub use entry::{Limit, MAX_DEPTH, PathProblem};
pub use fat_limit::FatLimit;
pub use host::ExtractProblem;
pub(crate) use host::{SectorsTooLarge, TEMPORARY_FILE};
pub use input::{ArchiveProblem, DiskProblem};
pub use option::OptionError;
pub(crate) use option::choose;
pub(crate) use remedy::{Lift, Setting};
pub use remedy::{OptionName, Remedy};
pub(crate) use wording::{Explain, Phrase, Vocabulary, alternatives, either};

use crate::util::{Escaped, HumanSize};
use crate::{Hazard, Warning};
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

    /// An ext2, ext3 or ext4 image, or a FAT volume, cannot be read.
    #[non_exhaustive]
    Image {
        /// What is wrong with it. For ext, this is a [`read::Error`](crate::read::Error).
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
        /// The cause, as data.
        problem: SyntaxProblem,
    },

    /// The [`Overwrite`](crate::Overwrite) policy of a target does not allow what would be lost.
    #[non_exhaustive]
    Guarded {
        /// The output.
        path: PathBuf,
        /// What would be lost.
        hazard: Hazard,
        /// Where else to write, and how to write there anyway.
        remedies: Vec<Remedy>,
    },

    /// An output is one of the inputs, under whatever name. No policy allows that.
    #[non_exhaustive]
    IsInput {
        /// The output.
        path: PathBuf,
    },

    /// A job was [strict](crate::Job::strict), and had warnings. It has written nothing.
    #[non_exhaustive]
    Strict {
        /// All of them.
        warnings: Vec<Warning>,
    },

    /// The work was stopped by a [`Cancel`](crate::Cancel).
    Cancelled,
}

impl Error {
    pub(crate) fn read(path: impl Into<PathBuf>, cause: impl Into<io::Error>) -> Self {
        Self::Read { path: path.into(), cause: cause.into(), in_directory: false }
    }

    pub(crate) fn write(path: impl Into<PathBuf>, cause: impl Into<io::Error>) -> Self {
        Self::Write { path: path.into(), cause: cause.into() }
    }

    /// The error that a device of this crate has put in an [`io::Error`].
    pub(crate) fn of_device(error: io::Error) -> Self {
        error.downcast().unwrap_or_else(|cause| Self::read("the image", cause))
    }

    pub(crate) fn inside(self, name: impl Into<Vec<u8>>) -> Self {
        Self::Inside { name: name.into(), cause: self.into() }
    }

    pub(crate) fn syntax(message: impl Into<String>) -> Self {
        SyntaxProblem::Other.says(message)
    }
}

/// The common causes of an [`Error::Syntax`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SyntaxProblem {
    /// The text is not valid UTF-8, UTF-16, TOML or JSON.
    Encoding,
    /// This word, pattern or expression cannot be parsed. Its control characters may be escaped.
    Malformed(String),
    /// The key with this name is missing, or has a value of the wrong form.
    Key(String),
    /// A line has this many fields, which is too few or too many.
    Fields(usize),
    /// The rule for this path or pattern does not suit what the tree has there, if anything.
    Path(Vec<u8>),
    /// The image has no user or group of this name.
    UnknownAccount(String),
    /// A recipe asks for what needs this feature.
    NeedsFeature(crate::Feature),
    /// A stated limit on size or number is passed.
    TooLarge,
    /// It would not fit in the memory of the process.
    Memory,
    /// Only the message tells the cause. A later release may give that a variant.
    Other,
}

impl SyntaxProblem {
    pub(crate) fn says(self, message: impl Into<String>) -> Error {
        self.says_with(message, [])
    }

    pub(crate) fn says_with(
        self,
        message: impl Into<String>,
        remedies: impl Into<Vec<Remedy>>,
    ) -> Error {
        Error::Syntax { message: message.into(), remedies: remedies.into(), problem: self }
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

/// [`io::Error::downcast`] gives the error back.
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        match &error {
            Error::Read { cause, .. } | Error::Write { cause, .. } => {
                Self::new(cause.kind(), error)
            }
            _ => Self::other(error),
        }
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
            Self::Guarded { path, hazard, .. } => format!("{}: {hazard}", Escaped::path(path)),
            Self::IsInput { path } => format!("{} is an input too", Escaped::path(path)),
            Self::Strict { warnings } => {
                let lines: String = warnings.iter().map(|it| format!("\n  {it}")).collect();
                format!("Job::strict makes every warning an error:{lines}")
            }
            Self::Cancelled => "the work was cancelled".into(),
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
            Self::Reader { .. } | Self::Strict { .. } | Self::Cancelled => Vec::new(),
            Self::IsInput { .. } => vec![Remedy::other("give another output")],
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
            Self::Syntax { remedies, .. }
            | Self::Image { remedies, .. }
            | Self::Guarded { remedies, .. } => remedies.clone(),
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
            _ => None,
        }
    }
}
