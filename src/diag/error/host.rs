//! What can be done when the host fails to read or write a file, or cannot take an entry that is
//! extracted from an image.

use super::remedy::{OptionName, Remedy};
use super::wording::{Explain, Vocabulary, explained};
use crate::util::Escaped;
use std::io::{self, ErrorKind};
use std::path::Path;

/// The last component of the path in an error about the temporary copy of an archive, which has no
/// name of its own.
pub(crate) const TEMPORARY_FILE: &str = "(temporary file)";

/// The cause of a failed write to a device whose sectors have this many bytes, which is more than a
/// block of the image has. Linux would not mount it.
#[derive(Debug, thiserror::Error)]
#[error("its sectors are larger than the image's blocks")]
pub(crate) struct SectorsTooLarge(pub u64);

/// What the system's own words leave unsaid about an xattr that cannot be read.
pub(crate) fn xattr_note(cause: &io::Error) -> &'static str {
    match crate::host::xattr::is_from_another_namespace(cause) {
        true => ", as for a capability that was set in another user namespace",
        false => "",
    }
}

pub(crate) fn read_remedies(cause: &io::Error, can_be_excluded: bool) -> Vec<Remedy> {
    let make_readable = Remedy::other("make it readable");
    match cause.kind() {
        ErrorKind::PermissionDenied if can_be_excluded => vec![make_readable, Remedy::Exclude],
        ErrorKind::PermissionDenied => vec![make_readable],
        ErrorKind::NotFound => vec![Remedy::other("check the path")],
        _ => Vec::new(),
    }
}

pub(crate) fn write_remedies(path: &Path, cause: &io::Error) -> Vec<Remedy> {
    if let Some(SectorsTooLarge(bytes)) = cause.get_ref().and_then(|inner| inner.downcast_ref()) {
        return vec![Remedy::SetTo(OptionName::BlockSize, *bytes)];
    }
    let advice: &[&'static str] = match cause.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => {
            &["free some space", "write to another disk"]
        }
        ErrorKind::FileTooLarge => {
            &["raise `ulimit -f`", "write to a filesystem that holds larger files"]
        }
        ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => {
            &["choose a place that you can write to"]
        }
        ErrorKind::NotFound => &["make its directory first"],
        ErrorKind::BrokenPipe => &["what reads it has ended"],
        _ => &[],
    };
    let elsewhere = path.ends_with(TEMPORARY_FILE).then_some(Remedy::MoveTemporaryFile);
    advice.iter().copied().map(Remedy::other).chain(elsewhere).collect()
}

/// Why an entry of an image cannot be made in a directory of the host.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ExtractProblem {
    /// The host takes its name for another in the same directory, as one that ignores case does.
    /// This is the other name, if it is known.
    SameName(Option<Vec<u8>>),
    /// The host does not allow its name, for this reason.
    IllegalName(String),
    /// It is no directory, and a directory with files in it has its name.
    DirectoryInTheWay,
    /// The image's own file has its name.
    ImageInTheWay,
}

impl Explain for ExtractProblem {
    fn problem_in(&self, _: &dyn Vocabulary) -> String {
        match self {
            Self::SameName(Some(other)) => {
                format!("the host cannot tell this name from `{}`", Escaped(other))
            }
            Self::SameName(None) => {
                "the host cannot tell this name from another in its directory".into()
            }
            Self::IllegalName(reason) => reason.clone(),
            Self::DirectoryInTheWay => "a directory with files in it is in its place".into(),
            Self::ImageInTheWay => "it would replace the image itself".into(),
        }
    }

    fn ways_out(&self) -> Vec<Remedy> {
        let advice: &[&'static str] = match self {
            Self::SameName(_) => &["extract to a tar archive", "to a case-sensitive filesystem"],
            Self::IllegalName(_) => &["extract to a tar archive", "extract a path without it"],
            Self::DirectoryInTheWay => &["remove that directory", "extract to another"],
            Self::ImageInTheWay => &["extract to another directory"],
        };
        advice.iter().copied().map(Remedy::other).collect()
    }
}

explained!(ExtractProblem);

impl std::error::Error for ExtractProblem {}
