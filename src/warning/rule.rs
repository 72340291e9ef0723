//! Warnings about the lines of rule files.

/// What a rule asked for that is seldom meant.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
#[non_exhaustive]
pub enum RuleConcern {
    /// A rule with a type and no content replaced a file that had content.
    #[error("this empties the file; leave out `type` to keep its content, or add content = \"\"")]
    EmptiedFile,
}

impl RuleConcern {
    pub(super) fn kind(&self) -> &'static str {
        match self {
            Self::EmptiedFile => "emptied_file",
        }
    }
}
