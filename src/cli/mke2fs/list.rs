//! The lists of `name=value` that `-E` and `-J` take.

use super::messages::{fail, invalid};
use super::values::{Amount, number};
use crate::cli::failure::{Failure, Result};

/// One member of a list.
pub(crate) struct Item<'a> {
    pub key: &'a str,
    /// The flag and the key, for messages.
    name: String,
    value: Option<&'a str>,
}

pub(crate) fn items<'a>(flag: &'a str, list: &'a str) -> impl Iterator<Item = Item<'a>> {
    list.split(',').filter(|item| !item.is_empty()).map(move |item| {
        let (key, value) = match item.split_once('=') {
            Some((key, value)) => (key, Some(value)),
            None => (item, None),
        };
        Item { key, name: format!("{flag} {}", key.escape_debug()), value }
    })
}

impl Item<'_> {
    pub(crate) fn has_value(&self) -> bool {
        self.value.is_some()
    }

    pub(crate) fn text(&self) -> Result<&str> {
        self.value.ok_or_else(|| fail(format!("{} needs a value", self.name)))
    }

    pub(crate) fn number<T: TryFrom<u64>>(&self) -> Result<T> {
        number(&self.name, self.text()?)
    }

    pub(crate) fn amount(&self) -> Result<Amount> {
        Amount::parse(&self.name, self.text()?)
    }

    /// On unless its value is 0.
    pub(crate) fn switch(&self) -> Result<bool> {
        Ok(!self.has_value() || self.number::<u64>()? != 0)
    }

    pub(crate) fn parsed<T>(
        &self,
        expected: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Result<T> {
        let text = self.text()?;
        parse(text).ok_or_else(|| invalid(&self.name, text, expected))
    }

    /// The error for a key that is none of those `known`.
    pub(crate) fn unknown(&self, known: &str) -> Failure {
        fail(format!("no option {}; give {known}", self.name))
    }
}
