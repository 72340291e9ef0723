//! What can be wrong with options.

use super::remedy::{Lift, OptionName, Remedy, Setting};
use super::wording::{Explain, Vocabulary, explained};
use crate::Feature;
use crate::util::HumanSize;

/// Why options cannot be used.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum OptionError {
    /// No option, feature or profile has this name.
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
    #[non_exhaustive]
    Value {
        /// The option's key.
        option: String,
        /// The option, if the value was in its field. It is `None` if the value was text that
        /// could not be parsed, and the message then names the key as it was written.
        name: Option<OptionName>,
        /// The value.
        value: String,
        /// What it can take.
        expected: String,
        /// What can be done besides giving another value.
        remedies: &'static [Remedy],
    },

    /// The feature flag is known, but this crate never writes it.
    #[non_exhaustive]
    Refused {
        /// The flag.
        name: String,
        /// Why not.
        reason: &'static str,
    },

    /// The first feature is on, and needs the second, which is off.
    Needs(Feature, Feature),

    /// Two features that exclude each other are on.
    Conflict(Feature, Feature),

    /// A setting needs a feature that is off. The string is the [key](OptionName::key) of an option,
    /// or a fixed description of a value, such as `a descriptor-size above 32`.
    SettingNeeds(&'static str, Feature),

    /// A setting rules out a feature that is on. The string is as in [`Self::SettingNeeds`].
    SettingExcludes(&'static str, Feature),

    /// The filesystem would be larger than its options allow.
    #[non_exhaustive]
    TooLarge {
        /// The largest size, in bytes.
        max: u64,
        /// What lifts the limit, in a few words.
        remedy: &'static str,
        /// What lifts the limit, as data.
        remedies: &'static [Remedy],
    },

    /// The layout has an external journal, and the write has no place for it.
    NoPlaceForJournal,

    /// No size makes the geometry work. The string says why.
    Geometry(&'static str),

    /// An option would have no effect on this target or this job.
    #[non_exhaustive]
    Unsuitable {
        /// The option.
        name: OptionName,
        /// Why it would have none.
        reason: String,
    },

    /// An edit would make this change to a filesystem with `stable_inodes`.
    StableInodes(&'static str),
}

/// The strings that [`OptionError::Geometry`] holds.
const TOO_MANY_INODES: &str = "ext4 holds 2^32 - 1 inodes";
const TOO_MANY_RESERVED_GDT_BLOCKS: &str =
    "there is no room for so many reserved descriptor blocks";
const NO_ROOM_FOR_INODE_TABLES: &str = "no size leaves room for these inode tables";

impl OptionError {
    pub(crate) const TOO_MANY_INODES: Self = Self::Geometry(TOO_MANY_INODES);
    pub(crate) const TOO_MANY_RESERVED_GDT_BLOCKS: Self =
        Self::Geometry(TOO_MANY_RESERVED_GDT_BLOCKS);
    pub(crate) const NO_ROOM_FOR_INODE_TABLES: Self = Self::Geometry(NO_ROOM_FOR_INODE_TABLES);

    /// The field of the option with this key holds a value that it cannot take.
    pub(crate) fn value(key: &str, value: impl ToString, expected: impl Into<String>) -> Self {
        let (option, name) = (key.into(), OptionName::from_key(key));
        let (value, expected) = (value.to_string(), expected.into());
        Self::Value { option, name, value, expected, remedies: &[] }
    }

    /// The field of this option holds a value that it cannot take.
    pub(crate) fn invalid(name: OptionName, value: impl ToString, expected: &str) -> Self {
        Self::value(name.key(), value, expected)
    }

    /// The text that was given for a key cannot be parsed.
    pub(crate) fn unparsed(
        key: &str,
        text: &str,
        expected: &str,
        remedies: &'static [Remedy],
    ) -> Self {
        let (option, value, expected) = (key.into(), text.into(), expected.into());
        Self::Value { option, name: None, value, expected, remedies }
    }

    pub(crate) fn unsuitable(name: OptionName, reason: impl Into<String>) -> Self {
        Self::Unsuitable { name, reason: reason.into() }
    }

    pub(crate) fn too_large(max: u64, lift: Lift) -> Self {
        Self::TooLarge { max, remedy: lift.summary(), remedies: lift.remedies() }
    }

    pub(crate) fn unknown(
        what: &'static str,
        name: &str,
        known: impl IntoIterator<Item = &'static str>,
    ) -> Self {
        Self::Unknown { what, name: name.into(), known: known.into_iter().collect() }
    }
}

impl Explain for OptionError {
    fn problem_in(&self, words: &dyn Vocabulary) -> String {
        let setting = |key| Setting::from_key(key).map_or(key, |setting| words.setting(setting));
        match self {
            Self::Unknown { what, name, .. } => {
                format!("there is no {what} `{}`", name.escape_debug())
            }
            Self::Value { option, name, value, .. } => {
                let option = name.map_or(option.as_str(), |name| words.option(name));
                format!("{option} cannot be `{}`", value.escape_debug())
            }
            Self::Refused { name, reason } => {
                format!("feature {name} is not written, because {reason}")
            }
            Self::Needs(feature, needed) => format!("feature {feature} needs {needed}"),
            Self::Conflict(first, second) => {
                format!("features {first} and {second} cannot be combined")
            }
            Self::SettingNeeds(key, feature) => format!("{} needs feature {feature}", setting(key)),
            Self::SettingExcludes(key, feature) => {
                format!("{} cannot be combined with feature {feature}", setting(key))
            }
            Self::TooLarge { max, .. } => {
                format!("these options allow a filesystem of {} at most", HumanSize(*max))
            }
            Self::NoPlaceForJournal => {
                "the layout has an external journal, without which it cannot be mounted".into()
            }
            Self::Geometry(problem) => (*problem).into(),
            Self::Unsuitable { reason, .. } => reason.clone(),
            Self::StableInodes(change) => format!(
                "the edit would {change}, which feature stable_inodes forbids, since encryption \
                 keys may depend on the UUID and on inode numbers"
            ),
        }
    }

    fn ways_out(&self) -> Vec<Remedy> {
        use Remedy::{DisableFeature, EnableFeature};
        let other = Remedy::other;
        match self {
            Self::Unknown { name, known, .. } => vec![Remedy::Other(suggest(name, known).into())],
            Self::Value { expected, remedies, .. } => {
                [&[Remedy::Other(format!("give {expected}").into())], *remedies].concat()
            }
            Self::Refused { .. } => vec![other("leave it out")],
            Self::Needs(feature, needed) => vec![EnableFeature(*needed), DisableFeature(*feature)],
            Self::Conflict(first, second) => vec![DisableFeature(*second), DisableFeature(*first)],
            Self::SettingNeeds(_, feature) => vec![EnableFeature(*feature), other("leave it out")],
            Self::SettingExcludes(_, feature) => vec![DisableFeature(*feature), other("change it")],
            Self::TooLarge { remedies, .. } => remedies.to_vec(),
            Self::NoPlaceForJournal => vec![Remedy::PlaceJournal],
            Self::Geometry(TOO_MANY_INODES | TOO_MANY_RESERVED_GDT_BLOCKS) => {
                vec![other("ask for fewer")]
            }
            Self::Geometry(NO_ROOM_FOR_INODE_TABLES) => {
                vec![Remedy::Increase(OptionName::BlocksPerGroup), other("use fewer inodes")]
            }
            Self::Geometry(_) => Vec::new(),
            Self::Unsuitable { name, .. } => vec![Remedy::Unset(*name)],
            Self::StableInodes(_) => {
                vec![
                    other("keep the size, geometry and UUID"),
                    DisableFeature(Feature::StableInodes),
                ]
            }
        }
    }
}

explained!(OptionError);

impl std::error::Error for OptionError {}

/// Looks up `name` among `choices`. `what` is the kind of thing that they are, for the error.
pub(crate) fn choose<T>(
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

/// Suggests what to write instead of `name`. A short list is given whole. From a long one it picks
/// the names that contain `name` as a word, or else the one that is spelt most like it.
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
