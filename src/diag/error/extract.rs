//! Why an entry of an image cannot be made in a directory of the host.

use super::remedy::Remedy;
use super::wording::{Explain, Vocabulary, explained};
use crate::util::text::Escaped;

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
