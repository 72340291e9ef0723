//! The built-in profiles, and the `[filesystem]` table that they share with users' files.

use super::Options;
use crate::diag::error::choose;
use crate::document::{Document, Field};
use crate::{OptionName, Remedy, Result, SyntaxProblem};
use std::path::Path;

macro_rules! profiles {
    ($($name:literal),*) => {
        /// The name and the text of each built-in profile. A profile never changes once released.
        pub(crate) const PROFILES: &[(&str, &str)] =
            &[$(($name, include_str!(concat!("../../../templates/profiles/", $name, ".toml")))),*];
    };
}

profiles!("ext4", "ext3", "ext2", "modern", "bootloader", "readonly");

/// Options for sources and outputs. They are easily mistaken for keys of a `[filesystem]` table.
const COMMAND_ONLY: &[OptionName] = &[
    OptionName::Owner,
    OptionName::Exclude,
    OptionName::DropXattr,
    OptionName::Platform,
    OptionName::DeviceTable,
    OptionName::FileContexts,
    OptionName::Output,
    OptionName::Format,
    OptionName::Compress,
    OptionName::Bmap,
    OptionName::Offset,
    OptionName::ExternalJournal,
];

impl Default for Options {
    fn default() -> Self {
        Self::profile("ext4").expect("the built-in profiles are valid")
    }
}

impl Options {
    /// The options of a built-in profile: `ext4`, `ext3`, `ext2`, `modern`, `bootloader` or `readonly`.
    ///
    /// # Errors
    /// There must be one with this name.
    pub fn profile(name: &str) -> Result<Self> {
        let text = choose("profile", name, PROFILES.iter().copied())?;
        let mut options = Self::bare();
        let document = Document::new(Path::new(name), text.into());
        for table in document.root()? {
            options.apply_table(&table)?;
        }
        Ok(options)
    }

    /// Applies a `[filesystem]` table, starting from the defaults of the profile that it names, if any.
    pub(crate) fn apply_table(&mut self, table: &Field<'_>) -> Result<()> {
        if let Some(base) = Self::base_of_table(table)? {
            *self = Self { source_date_epoch: self.source_date_epoch, ..base };
        }
        self.apply_keys(table)
    }

    /// The profile that a `[filesystem]` table names.
    pub(crate) fn base_of_table(table: &Field<'_>) -> Result<Option<Self>> {
        let named = table.table()?.into_iter().find(|field| field.key() == "profile");
        named.map(|field| field.locate(Self::profile(&field.as_argument()?))).transpose()
    }

    /// Applies every key but `profile`. The result does not depend on the order in which they stand.
    pub(crate) fn apply_keys(&mut self, table: &Field<'_>) -> Result<()> {
        let mut keys = Vec::new();
        for field in table.table()?.into_iter().filter(|field| field.key() != "profile") {
            let flag = field.key().replace('_', "-");
            if let Some(&name) = COMMAND_ONLY.iter().find(|name| name.key() == flag) {
                let (problem, remedy) =
                    ("this is no option of the filesystem", Remedy::SetOutsideManifest(name));
                return Err(field
                    .error(SyntaxProblem::Key(field.key().into()).says_with(problem, [remedy])));
            }
            keys.push((flag, field.as_argument()?, field));
        }
        keys.sort_by_key(|(flag, value, _)| priority(flag, value));
        for (index, (flag, value, field)) in keys.iter().enumerate() {
            self.set(field.key(), value).map_err(|error| field.error(error))?;
            let clashes = |(other, text, _): &&(String, String, _)| other == flag && text != value;
            if let Some((.., first)) = keys[..index].iter().find(clashes) {
                let message = format!("`{}` is the same option; keep one of them", first.key());
                return Err(field.error(SyntaxProblem::Key(field.key().into()).says(message)));
            }
        }
        Ok(())
    }
}

/// Keys with a lower number take effect first. Most keys set only their own field, so the order
/// matters only for those named here.
fn priority(flag: &str, value: &str) -> u8 {
    let has_word = |words: [&str; 2]| {
        value.split([',', ' ']).any(|word| words.iter().any(|w| w.eq_ignore_ascii_case(word)))
    };
    match flag {
        // Revision 0 resets the features and the size of inodes.
        "revision" => 0,
        // A cluster size turns on `bigalloc`. It comes after a list with `none`, which would undo
        // that, and before one with `^bigalloc`, so that the contradiction is refused.
        "features" if has_word(["^bigalloc", "-bigalloc"]) => 3,
        "features" => 1,
        // As in mke2fs, a count of inodes takes precedence over a ratio, unless it is 0.
        "inodes" if value.parse() == Ok(0u32) => 1,
        "inodes" => 3,
        _ => 2,
    }
}
