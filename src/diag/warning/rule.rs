//! Warnings about the lines of rule files.

/// Something in a rule that is allowed, but is probably a mistake.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
#[non_exhaustive]
pub enum RuleConcern {
    /// A rule with a type and no content replaced a file that had content.
    #[error("this empties the file; leave out `type` to keep its content, or add content = \"\"")]
    EmptiedFile,
    /// A rule with a type and no content put an empty file in place of a symlink.
    #[error(
        "this replaces a symlink with an empty file; name the symlink's target and leave out \
         `type`, or add content = \"\""
    )]
    EmptiedSymlink,
    /// A rule with a type and no mode replaced a file that others could not read.
    #[error(
        "this replaces a private file with one that everyone can read; leave out `type` to keep \
         its owner and mode, or give a `mode`"
    )]
    ExposedFile,
    /// A rule with a type created an entry whose name contains glob characters.
    #[error(
        "with a `type` the path is no glob, so this makes an entry of that very name; leave out \
         `type` to change what matches, or add literal = true"
    )]
    WildcardInNewName,
    /// A rule made something other than a directory at a path that ends in a slash.
    #[error(
        "the path ends in a slash, but this makes no directory; add the entry's own name after \
         the slash, or remove it"
    )]
    SlashAfterFile,
    /// A line of a device table has `*` or `?` in a name that the tree lacks.
    #[error(
        "a device table has no globs, so the name is taken as written; give a range, or use a \
         manifest"
    )]
    WildcardInDeviceTable,
    /// A line of a device table has a count of 1, which other tools read in two ways.
    #[error(
        "with a count of 1, the name was made as written, with no number: like Buildroot's ttyS, \
         not Yocto's ttyS0; write the whole name, and `-` for the count"
    )]
    CountOfOne,
    /// An expression of a `file_contexts` starts with something other than a slash.
    #[error("this line can never match; start its path with `/`, and put no quotes around it")]
    UnrootedExpression,
}

impl RuleConcern {
    pub(super) fn kind(&self) -> &'static str {
        match self {
            Self::EmptiedFile => "emptied_file",
            Self::EmptiedSymlink => "emptied_symlink",
            Self::ExposedFile => "exposed_file",
            Self::WildcardInNewName => "wildcard_in_new_name",
            Self::SlashAfterFile => "slash_after_file",
            Self::WildcardInDeviceTable => "wildcard_in_device_table",
            Self::CountOfOne => "count_of_one",
            Self::UnrootedExpression => "unrooted_expression",
        }
    }
}
