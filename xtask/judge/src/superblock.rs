//! The superblock as dumpe2fs reads it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use crate::{run, tool};

/// The fields that `dumpe2fs -h` prints, by its names for them. Dates are in UTC.
#[derive(Clone, Debug, PartialEq)]
pub struct Superblock(BTreeMap<String, String>);

impl Superblock {
    /// Reads the superblock of an image.
    #[track_caller]
    pub fn of(image: &Path) -> Self {
        let text = run(tool("dumpe2fs").env("TZ", "UTC0").arg("-h").arg(image));
        let fields = text.lines().filter_map(|line| line.split_once(':'));
        Self(fields.map(|(name, value)| (name.trim().into(), value.trim().into())).collect())
    }

    /// A field that dumpe2fs may leave out, as it does with many that are zero.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    /// A field that must be there, such as `Filesystem UUID`.
    #[track_caller]
    pub fn field(&self, name: &str) -> &str {
        let Some(value) = self.get(name) else {
            panic!("dumpe2fs prints no `{name}`, only {:#?}", self.0);
        };
        value
    }

    /// The decimal or `0x` number that a field starts with: 0 for `0 (user root)`.
    #[track_caller]
    pub fn number(&self, name: &str) -> u64 {
        let value = self.field(name);
        let word = value.split(' ').next().unwrap_or(value);
        let (digits, radix) = word.strip_prefix("0x").map_or((word, 10), |digits| (digits, 16));
        let Ok(number) = u64::from_str_radix(digits, radix) else {
            panic!("`{name}` is `{value}`, not a number");
        };
        number
    }

    /// The names of the features that are on.
    #[track_caller]
    pub fn features(&self) -> BTreeSet<String> {
        let names = self.field("Filesystem features").split_whitespace();
        names.filter(|&name| name != "(none)").map(String::from).collect()
    }
}
