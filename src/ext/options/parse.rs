//! Parses the values of options, as the command line and manifests write them.

use super::values::{CreatorOs, ErrorBehaviour, Free, Inodes, MountDefault, Percent, Size};
use crate::ext::format::features::{numbered_name, refusal};
use crate::util::parse_size;
use crate::{Feature, Features, HashAlgorithm, OptionError, QuotaKind, Remedy};
use std::collections::BTreeSet;
use uuid::Uuid;

type Result<T> = std::result::Result<T, OptionError>;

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
