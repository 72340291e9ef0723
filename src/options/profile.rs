//! The built-in profiles, and the `[filesystem]` table that they share with users' files.

use super::{Options, choose};
use crate::Result;
use crate::document::{Document, Field};
use std::path::Path;

macro_rules! profiles {
    ($($name:literal),*) => {
        /// The name and the text of each built-in profile. A profile never changes once released.
        pub const PROFILES: &[(&str, &str)] =
            &[$(($name, include_str!(concat!("../../templates/profiles/", $name, ".toml")))),*];
    };
}

profiles!("ext4", "ext3", "ext2", "modern", "bootloader", "readonly");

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

    /// Applies a `[filesystem]` table. The keys that reset others go first, wherever they stand.
    pub(crate) fn apply_table(&mut self, table: &Field<'_>) -> Result<()> {
        let mut fields = table.table()?;
        fields.sort_by_key(|field| (field.key() != "profile", field.key() != "revision"));
        for field in fields {
            let value = field.as_argument()?;
            field.locate(match field.key() {
                "profile" => Self::profile(&value)
                    .map(|base| *self = Self { source_date_epoch: self.source_date_epoch, ..base }),
                key => self.set(key, &value).map_err(Into::into),
            })?;
        }
        Ok(())
    }
}
