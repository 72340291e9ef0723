//! What can be wrong with options.

use crate::Feature;
use crate::text::HumanSize;

/// Why options cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum OptionError {
    /// No option, feature or profile has this name.
    #[error("there is no {what} `{}`; {}", name.escape_debug(), suggest(name, known))]
    #[non_exhaustive]
    Unknown {
        /// What kind of thing was named.
        what: &'static str,
        /// The name.
        name: String,
        /// The names that there are.
        known: Vec<&'static str>,
    },

    /// An option cannot take this value.
    #[error("{option} cannot be `{}`; give {expected}", value.escape_debug())]
    #[non_exhaustive]
    Value {
        /// The option.
        option: String,
        /// The value.
        value: String,
        /// What it can take.
        expected: String,
    },

    /// A feature flag has a name, but is never written.
    #[error("feature {name} is not written, because {reason}; leave it out")]
    #[non_exhaustive]
    Refused {
        /// The flag.
        name: String,
        /// Why not.
        reason: &'static str,
    },

    /// The first feature is on, and needs the second, which is off.
    #[error("feature {0} needs {1}; use -O {1} or -O ^{0}")]
    Needs(Feature, Feature),

    /// Two features that exclude each other are on.
    #[error("features {0} and {1} cannot be combined; use -O ^{1} or -O ^{0}")]
    Conflict(Feature, Feature),

    /// A setting belongs to a feature that is off.
    #[error("{0} needs feature {1}; use -O {1}, or leave it out")]
    SettingNeeds(&'static str, Feature),

    /// A setting rules out a feature that is on.
    #[error("{0} cannot be combined with feature {1}; use -O ^{1}, or change it")]
    SettingExcludes(&'static str, Feature),

    /// The filesystem would be larger than its options allow.
    #[error("these options allow a filesystem of {} at most; {remedy}", HumanSize(*max))]
    #[non_exhaustive]
    TooLarge {
        /// The largest size, in bytes.
        max: u64,
        /// What lifts the limit.
        remedy: &'static str,
    },

    /// The layout has an external journal, and the write has no place for it.
    #[error(
        "the layout has an external journal, without which it cannot be mounted; set WriteOptions::journal, or WriteOptions::journal_written_separately"
    )]
    NoPlaceForJournal,

    /// No size makes the geometry work.
    #[error("{0}")]
    Geometry(&'static str),
}

impl OptionError {
    pub(crate) fn value(option: &str, value: impl ToString, expected: impl Into<String>) -> Self {
        Self::Value { option: option.into(), value: value.to_string(), expected: expected.into() }
    }

    pub(crate) fn unknown(
        what: &'static str,
        name: &str,
        known: impl IntoIterator<Item = &'static str>,
    ) -> Self {
        Self::Unknown { what, name: name.into(), known: known.into_iter().collect() }
    }
}

/// What `name` stands for among `choices`, which are each a `what`.
pub fn choose<T>(
    what: &'static str,
    name: &str,
    choices: impl IntoIterator<Item = (&'static str, T), IntoIter: Clone>,
) -> Result<T, OptionError> {
    let choices = choices.into_iter();
    match choices.clone().find(|(known, _)| *known == name) {
        Some((_, value)) => Ok(value),
        None => Err(OptionError::unknown(what, name, choices.map(|(known, _)| known))),
    }
}

/// A short list is given whole. Of a long one, the names that hold `name` as a word, or else the
/// one that is spelt most like it.
fn suggest(name: &str, known: &[&str]) -> String {
    let holds_it = |other: &&&str| other.split(['_', '-']).any(|word| word == name);
    let mut near: Vec<_> = known.iter().filter(holds_it).collect();
    if near.is_empty() {
        let scored = known.iter().map(|other| (strsim::jaro(name, other), other));
        let best = scored.max_by(|a, b| a.0.total_cmp(&b.0));
        near.extend(best.filter(|(score, _)| *score > 0.8).map(|(_, other)| other));
    }
    if near.is_empty() || known.len() <= 8 {
        return format!("choose from {}", known.join(", "));
    }
    let near: Vec<_> = near.iter().map(|other| format!("`{other}`")).collect();
    format!("did you mean {}?", near.join(" or "))
}
