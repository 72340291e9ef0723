//! The form of the table of options, setting an option by its key, and parsing the values.

use super::values::{CreatorOs, ErrorBehaviour, FsType, Inodes, MountDefault};
use super::{Options, SECTIONS};
use crate::ext::format::features::{numbered_name, refusal};
use crate::util::parse_size;
use crate::{
    Feature, Features, Free, HashAlgorithm, OptionError, Percent, QuotaKind, Remedy, Size,
};
use std::collections::BTreeSet;
use uuid::Uuid;

/// An option that can be given as text: by a flag, by a key of a `[filesystem]` table, or through
/// [`Options::set`].
pub(crate) struct Definition {
    /// The long flag without its dashes. A manifest may write it with underscores.
    pub key: &'static str,
    pub short: Option<char>,
    /// What `--help` calls the value. A switch has none, and its flag means `true`.
    pub value_name: Option<&'static str>,
    pub help: &'static str,
    /// The option's rules, which `--help` and the manual pages show below `help`.
    pub details: Option<&'static str>,
    /// The key of a flag that cannot be on the same command line.
    pub conflicts_with: Option<&'static str>,
    pub(super) apply: fn(&mut Options, Value<'_>) -> Result<(), OptionError>,
}

/// The options under one heading of `--help`.
pub(crate) struct Section {
    pub heading: &'static str,
    /// Whether `-h` shows them too.
    pub in_short_help: bool,
    pub definitions: &'static [Definition],
}

/// Every definition, in the order of `--help`. Flags take effect in this order too, wherever they
/// stand on the command line, so that `--revision 0` does not undo `-O`.
pub(crate) fn definitions() -> impl Iterator<Item = &'static Definition> {
    SECTIONS.iter().flat_map(|section| section.definitions)
}

/// Defines `Options`, `Options::bare` and `SECTIONS` from one table.
///
/// A row is a field with its documentation, its type and the value that it has before any profile
/// is applied. After it come the flags that set it, each with the fields of a [`Definition`] and
/// one of these:
///
/// - `parse`, which turns the text into the value of the field;
/// - `apply`, which is given all the options, for a flag that does more than replace its field.
macro_rules! define_options {
    (
        $(#[$struct_doc:meta])*
        pub struct Options;

        $(section $heading:literal, in_short_help: $in_short_help:literal {
            $(
                $(#[$doc:meta])*
                $vis:vis $field:ident: $type:ty = $bare:expr $(, flag {
                    key: $key:literal,
                    $(short: $short:literal,)?
                    $(value_name: $value_name:literal,)?
                    help: $help:literal,
                    $(details: $details:literal,)?
                    $(conflicts_with: $conflict:literal,)?
                    $(parse: $parse:expr,)?
                    $(apply: $apply:expr,)?
                })+;
            )*
        })*

        without_flags {
            $(
                $(#[$other_doc:meta])*
                $other_vis:vis $other_field:ident: $other_type:ty = $other_bare:expr;
            )*
        }
    ) => {
        $(#[$struct_doc])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct Options {
            $($($(#[$doc])* $vis $field: $type,)*)*
            $($(#[$other_doc])* $other_vis $other_field: $other_type,)*
        }

        impl Options {
            /// The options before any profile has been applied.
            fn bare() -> Self {
                Self { $($($field: $bare,)*)* $($other_field: $other_bare,)* }
            }
        }

        pub(crate) const SECTIONS: &[Section] = &[$(Section {
            heading: $heading,
            in_short_help: $in_short_help,
            definitions: &[$($(Definition {
                key: $key,
                short: define_options!(@optional $($short)?),
                value_name: define_options!(@optional $($value_name)?),
                help: $help,
                details: define_options!(@optional $($details)?),
                conflicts_with: define_options!(@optional $($conflict)?),
                $(apply: |options, value| {
                    let parse: fn(Value<'_>) -> Result<$type, crate::OptionError> = $parse;
                    options.$field = parse(value)?;
                    Ok(())
                },)?
                $(apply: $apply,)?
            },)+)*],
        }),*];
    };
    (@optional) => { None };
    (@optional $value:literal) => { Some($value) };
}
pub(super) use define_options;

impl Options {
    /// Sets an option from text. `key` is the command's long option without its leading dashes,
    /// such as `block-size`; `block_size` is the same. A list is separated by commas.
    ///
    /// A `uuid` or `hash-seed` of `random` takes [`Options::draw_random`].
    ///
    /// # Errors
    /// The key must be known, and the value must have its form.
    pub fn set(&mut self, key: &str, value: &str) -> Result<(), OptionError> {
        let dashed = key.replace('_', "-");
        match definitions().find(|definition| definition.key == dashed) {
            Some(definition) => (definition.apply)(self, Value { key, text: value }),
            None => Err(OptionError::unknown("option", key, definitions().map(|known| known.key))),
        }
    }
}

type Result<T, E = OptionError> = std::result::Result<T, E>;

pub(crate) const QUOTA_KINDS: &[(&str, QuotaKind)] =
    &[("user", QuotaKind::User), ("group", QuotaKind::Group), ("project", QuotaKind::Project)];

pub(crate) const HASHES: &[(&str, HashAlgorithm)] = &[
    ("half_md4", HashAlgorithm::HalfMd4),
    ("tea", HashAlgorithm::Tea),
    ("legacy", HashAlgorithm::Legacy),
];

pub(crate) const ERROR_BEHAVIOURS: &[(&str, ErrorBehaviour)] = &[
    ("continue", ErrorBehaviour::Continue),
    ("remount-ro", ErrorBehaviour::RemountReadOnly),
    ("panic", ErrorBehaviour::Panic),
];

pub(crate) const CREATORS: &[(&str, CreatorOs)] = &[
    ("linux", CreatorOs::Linux),
    ("hurd", CreatorOs::Hurd),
    ("masix", CreatorOs::Masix),
    ("freebsd", CreatorOs::FreeBsd),
    ("lites", CreatorOs::Lites),
];

pub(crate) const MOUNT_DEFAULTS: &[(&str, MountDefault)] = &[
    ("debug", MountDefault::Debug),
    ("bsdgroups", MountDefault::BsdGroups),
    ("user_xattr", MountDefault::UserXattr),
    ("acl", MountDefault::Acl),
    ("uid16", MountDefault::Uid16),
    ("journal_data", MountDefault::JournalData),
    ("journal_data_ordered", MountDefault::JournalDataOrdered),
    ("journal_data_writeback", MountDefault::JournalDataWriteback),
    ("nobarrier", MountDefault::NoBarrier),
    ("block_validity", MountDefault::BlockValidity),
    ("discard", MountDefault::Discard),
    ("nodelalloc", MountDefault::NoDelalloc),
];

/// The text that was given for an option.
#[derive(Clone, Copy)]
pub(crate) struct Value<'a> {
    /// The key as it was written, for messages.
    pub key: &'a str,
    pub text: &'a str,
}

impl<'a> Value<'a> {
    /// Fails unless the text could be parsed, and then says that `expected` is wanted.
    fn require<T>(self, parsed: Option<T>, expected: &str) -> Result<T> {
        parsed.ok_or_else(|| OptionError::unparsed(self.key, self.text, expected, &[]))
    }

    /// As [`Self::require`], for a number that must also fit a `T`.
    fn bounded<T: TryFrom<u64>>(self, parsed: Option<u64>, expected: &str) -> Result<T> {
        let max = u64::MAX >> (64 - 8 * size_of::<T>());
        self.require(self.require(parsed, expected)?.try_into().ok(), &format!("at most {max}"))
    }

    pub(crate) fn number<T: TryFrom<u64>>(self) -> Result<T> {
        self.bounded(self.text.parse().ok(), "a whole number")
    }

    pub(crate) fn size<T: TryFrom<u64>>(self) -> Result<T> {
        self.bounded(parse_size(self.text), "a size such as 4096, 64K or 1.5G")
    }

    /// A small number without a unit is refused, since it is more likely a share than bytes.
    pub(crate) fn free(self) -> Result<Free> {
        match self.text.parse() {
            Ok(bare @ 1..=100u8) => {
                self.require(None, &format!("a unit, as in {bare}% or {bare}M"))
            }
            _ if self.text.ends_with('%') => self.percent().map(Free::Share),
            _ => self.size().map(Free::Bytes),
        }
    }

    pub(crate) fn seconds(self) -> Result<u32> {
        let units = [('s', 1), ('h', 3600), ('d', 86_400), ('w', 7 * 86_400)];
        let (number, unit) = (units.iter())
            .find_map(|&(suffix, unit)| Some((self.text.strip_suffix(suffix)?, unit)))
            .unwrap_or((self.text, 1));
        let seconds = number.parse().ok().and_then(|count: u64| count.checked_mul(unit));
        self.bounded(seconds, "seconds, or a time such as 12h, 30d or 4w")
    }

    pub(crate) fn percent(self) -> Result<Percent> {
        self.require(Percent::parse(self.text), "a percentage from 0 to 100")
    }

    pub(crate) fn uuid(self) -> Result<Uuid> {
        self.require(self.text.parse().ok(), "a UUID such as 0b6fe4a1-52d3-4c4e-9a57-3f1c2d8e7b90")
    }

    pub(crate) fn uuid_unless_random(self) -> Result<Option<Uuid>> {
        if self.text.eq_ignore_ascii_case("random") { Ok(None) } else { self.uuid().map(Some) }
    }

    /// The serial of a FAT volume, as the start of a UUID.
    pub(crate) fn serial(self) -> Option<Uuid> {
        let (high, low) = self.text.split_once('-').filter(|(high, _)| high.len() == 4)?;
        Uuid::try_parse(&format!("{high}{low}{:024}", 0)).ok().filter(|_| low.len() == 4)
    }

    pub(crate) fn fs_type(self) -> Result<FsType> {
        use FsType::*;
        match self.text {
            "ext2" | "ext3" => self.require(None, &format!("ext, and the profile {}", self.text)),
            "ext4" => Ok(Ext),
            "vfat" => Ok(Fat),
            _ => self.choice(&[
                ("ext", Ext),
                ("fat", Fat),
                ("fat12", Fat12),
                ("fat16", Fat16),
                ("fat32", Fat32),
            ]),
        }
    }

    pub(crate) fn switch(self) -> Result<bool> {
        self.choice(&[("true", true), ("false", false)])
    }

    pub(crate) fn choice<T: Copy>(self, choices: &[(&str, T)]) -> Result<T> {
        let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(self.text));
        let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
        self.require(found.map(|(_, value)| *value), &format!("one of {}", names.join(", ")))
    }

    fn words(self) -> impl Iterator<Item = &'a str> {
        self.text.split([',', ' ']).filter(|word| !word.is_empty())
    }

    pub(crate) fn list_of<T: Copy + Ord>(self, choices: &[(&str, T)]) -> Result<BTreeSet<T>> {
        let words = self.words().filter(|&word| word != "none");
        words.map(|text| Value { text, ..self }.choice(choices)).collect()
    }

    pub(crate) fn image_size(self) -> Result<Size> {
        match self.text {
            "auto" => Ok(Size::Auto),
            "min" => Ok(Size::Min),
            text if text.starts_with('+') => Err(OptionError::unparsed(
                self.key,
                text,
                "the whole size",
                &[Remedy::AskForFreeSpace],
            )),
            text => self
                .require(parse_size(text), "a size such as 512M, or auto or min")
                .map(Size::Exact),
        }
    }

    /// As in mke2fs, 0 asks for the default.
    pub(crate) fn inode_count(self) -> Result<Inodes> {
        self.number().map(|count| if count == 0 { Inodes::Auto } else { Inodes::Count(count) })
    }

    /// Applies a list in the syntax of `mke2fs -O`.
    pub(crate) fn edit_features(self, features: &mut Features) -> Result<()> {
        for word in self.words() {
            let word = word.to_ascii_lowercase();
            let name = word.trim_start_matches(['^', '-', '+']);
            let name = numbered_name(name).unwrap_or(name);
            let remove = word.starts_with(['^', '-']);
            match (Feature::from_name(name), refusal(name)) {
                // A journal device has no use for the features of a filesystem.
                (Some(Feature::JournalDev), _) if !remove => {
                    *features = Features::from_iter([Feature::JournalDev]);
                }
                (Some(feature), _) if remove => features.remove(feature),
                (Some(feature), _) => features.insert(feature),
                (None, Some(_)) if remove => {}
                (None, Some(reason)) => {
                    return Err(OptionError::Refused { name: name.into(), reason });
                }
                (None, None) if word == "none" => *features = Features::default(),
                (None, None) => {
                    let known = Feature::ALL.iter().map(|feature| feature.name());
                    return Err(OptionError::unknown("feature", name, known));
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::OptionName;
    use std::collections::BTreeSet;

    /// Between them, these suit every parser, and none is any option's default.
    const SAMPLES: &[&str] = &[
        "2048",
        "7",
        "true",
        "0",
        "tea",
        "panic",
        "hurd",
        "discard",
        "group",
        "mmp",
        "fat",
        "0b6fe4a1-52d3-4c4e-9a57-3f1c2d8e7b90",
    ];

    /// The names of the fields that the first acceptable sample changes.
    fn fields_changed_by(key: &str) -> BTreeSet<String> {
        let changed = SAMPLES.iter().find_map(|sample| {
            let mut options = Options::bare();
            options.set(key, sample).ok().map(|()| options)
        });
        let (before, after) = (fields(&Options::bare()), fields(&changed.expect(key)));
        let differing = before.into_iter().zip(after).filter(|(old, new)| old != new);
        differing.map(|((name, _), _)| name).collect()
    }

    /// Each field's name, and its value as `Debug` prints it.
    fn fields(options: &Options) -> Vec<(String, String)> {
        let text = format!("{options:#?}").replace("\n     ", "");
        let pairs = text.split("\n    ").filter_map(|line| line.split_once(": "));
        pairs.map(|(name, value)| (name.into(), value.into())).collect()
    }

    #[test]
    fn each_key_sets_the_field_of_its_name() {
        for Definition { key, .. } in definitions() {
            let field = match *key {
                "revision" => "revision_0".into(),
                "bytes-per-inode" => "inodes".into(),
                key => key.replace('-', "_"),
            };
            assert!(fields_changed_by(key).contains(&field), "{key}");
        }
    }

    #[test]
    fn keys_and_short_flags_are_unique() {
        let keys = BTreeSet::from_iter(definitions().map(|definition| definition.key));
        assert_eq!(keys.len(), definitions().count());
        let shorts = Vec::from_iter(definitions().filter_map(|definition| definition.short));
        assert_eq!(BTreeSet::from_iter(&shorts).len(), shorts.len());
        assert!(
            definitions().filter_map(|known| known.conflicts_with).all(|key| keys.contains(key))
        );
    }

    #[test]
    fn a_switch_is_an_option_that_takes_true_and_no_number() {
        for Definition { key, value_name, .. } in definitions() {
            let takes = |text| Options::bare().set(key, text).is_ok();
            assert_eq!(value_name.is_none(), takes("true") && !takes("7"), "{key}");
        }
    }

    #[test]
    fn errors_name_the_field_that_their_key_sets() {
        let all = fields(&Options::bare());
        for name in OptionName::ALL {
            let Some(field) = name.field().strip_prefix("Options::") else { continue };
            assert!(all.iter().any(|(known, _)| known == field), "{name:?}");
            if definitions().any(|definition| definition.key == name.key()) {
                assert!(fields_changed_by(name.key()).contains(field), "{name:?}");
            }
        }
    }

    #[test]
    fn bad_text_is_reported_under_the_key_as_it_was_written() {
        for key in ["block-size", "block_size"] {
            let problem = Options::bare().set(key, "big").unwrap_err().problem();
            assert_eq!(problem, format!("{key} cannot be `big`"));
        }
    }
}
