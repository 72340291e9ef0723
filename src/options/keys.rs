//! Options by name, as the command line and profiles set them.

use super::{CreatorOs, ErrorBehaviour, Free, Inodes, MountDefault, Options};
use super::{Percent, Size};
use crate::OptionError;
use crate::format::features::{numbered_name, refusal};
use crate::text::parse_size;
use crate::{Feature, Features, HashAlgorithm, QuotaKind};
use std::collections::BTreeSet;
use uuid::Uuid;

type Result<T> = std::result::Result<T, OptionError>;
type Setter = fn(&mut Options, Value<'_>) -> Result<()>;

/// Builds the table from lines of the form `"key" => field = value`, or `"key" => function`.
macro_rules! keys {
    ($value:ident: $($key:literal => $name:ident $(= $parse:expr)?,)*) => {
        &[$(($key, keys!(@setter $value $name $($parse)?))),*]
    };
    (@setter $value:ident $function:ident) => { $function };
    (@setter $value:ident $field:ident $parse:expr) => {
        |options, $value| {
            options.$field = $parse;
            Ok(())
        }
    };
}

const KEYS: &[(&str, Setter)] = keys! { v:
    "size" => size = match v.text {
        "auto" => Size::Auto,
        "min" => Size::Min,
        text if text.starts_with('+') => return Err(OptionError::unparsed(v.key, text, "the whole size", &[crate::Remedy::AskForFreeSpace])),
        text => Size::Exact(v.or(parse_size(text), "a size such as 512M, or auto or min")?),
    },
    "free" => free = Some(v.free()?),
    "free-inodes" => free_inodes = Some(v.number()?),
    "grow-to" => grow_to = Some(v.size()?),
    "revision" => set_revision,
    "features" => set_features,
    "block-size" => block_size = v.size()?,
    "cluster-size" => set_cluster_size,
    "blocks-per-group" => blocks_per_group = Some(v.number()?),
    "groups-per-flex" => groups_per_flex = Some(v.number()?),
    "descriptor-size" => descriptor_size = Some(v.number()?),
    "backups" => backups = Some(v.number()?),
    "packed-metadata" => packed_metadata = v.switch()?,
    "stride" => stride = v.number()?,
    "stripe-width" => stripe_width = v.number()?,
    "inode-size" => inode_size = v.size()?,
    "inodes" => inodes = match v.number()? {
        0 => Inodes::Auto,
        count => Inodes::Count(count),
    },
    "bytes-per-inode" => inodes = Inodes::BytesPer(v.size()?),
    "lazy-inode-tables" => lazy_inode_tables = v.switch()?,
    "lazy-journal" => lazy_journal = v.switch()?,
    "reserved-percent" => reserved_percent = v.percent()?,
    "reserved-uid" => reserved_uid = v.number()?,
    "reserved-gid" => reserved_gid = v.number()?,
    "journal-size" => journal_size = Some(v.size()?),
    "journal-location" => journal_location = Some(v.size()?),
    "journal-device" => journal_device = Some(v.uuid()?),
    "journal-user" => journal_user = Some(v.uuid()?),
    "quota-types" => quota_types = Some(v.set(QUOTA_KINDS)?),
    "orphan-file-size" => orphan_file_size = Some(v.size()?),
    "mmp-interval" => mmp_interval = Some(v.number()?),
    "hash" => hash = v.choice(HASHES)?,
    "unsigned-hash" => unsigned_hash = v.switch()?,
    "hash-seed" => set_hash_seed,
    "casefold-strict" => casefold_strict = v.switch()?,
    "uuid" => set_uuid,
    "label" => label = v.text.into(),
    "last-mounted" => last_mounted = v.text.into(),
    "errors" => errors = v.choice(ERROR_BEHAVIOURS)?,
    "default-mount-options" => default_mount_options = v.set(MOUNT_DEFAULTS)?,
    "mount-options" => mount_options = v.text.into(),
    "max-mount-count" => max_mount_count = Some(v.number()?).filter(|&count| count > 0),
    "check-interval" => set_check_interval,
    "creator-os" => creator_os = v.choice(CREATORS)?,
};

const QUOTA_KINDS: &[(&str, QuotaKind)] =
    &[("user", QuotaKind::User), ("group", QuotaKind::Group), ("project", QuotaKind::Project)];

const HASHES: &[(&str, HashAlgorithm)] = &[
    ("half_md4", HashAlgorithm::HalfMd4),
    ("tea", HashAlgorithm::Tea),
    ("legacy", HashAlgorithm::Legacy),
];

const ERROR_BEHAVIOURS: &[(&str, ErrorBehaviour)] = &[
    ("continue", ErrorBehaviour::Continue),
    ("remount-ro", ErrorBehaviour::RemountReadOnly),
    ("panic", ErrorBehaviour::Panic),
];

const CREATORS: &[(&str, CreatorOs)] = &[
    ("linux", CreatorOs::Linux),
    ("hurd", CreatorOs::Hurd),
    ("masix", CreatorOs::Masix),
    ("freebsd", CreatorOs::FreeBsd),
    ("lites", CreatorOs::Lites),
];

const MOUNT_DEFAULTS: &[(&str, MountDefault)] = &[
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

impl Options {
    /// Sets an option from text. `key` is the command's long option without its leading dashes,
    /// such as `block-size`; `block_size` is the same. A list is separated by commas.
    ///
    /// A `uuid` or `hash-seed` of `random` takes [`Options::draw_random`].
    ///
    /// # Errors
    /// The key must be known, and the value must have its form.
    pub fn set(&mut self, key: &str, value: &str) -> Result<()> {
        let dashed = key.replace('_', "-");
        match KEYS.iter().find(|(known, _)| *known == dashed) {
            Some((_, set)) => set(self, Value { key, text: value }),
            None => Err(OptionError::unknown("option", key, KEYS.iter().map(|(key, _)| *key))),
        }
    }
}

fn set_revision(options: &mut Options, value: Value<'_>) -> Result<()> {
    options.revision_0 = value.choice(&[("0", true), ("1", false)])?;
    if options.revision_0 {
        (options.features, options.inode_size) = (Features::default(), 128);
    }
    Ok(())
}

fn set_cluster_size(options: &mut Options, value: Value<'_>) -> Result<()> {
    options.cluster_size = Some(value.size()?);
    options.features.insert(Feature::Bigalloc);
    Ok(())
}

fn set_uuid(options: &mut Options, value: Value<'_>) -> Result<()> {
    options.uuid = value.uuid_unless_random()?;
    options.random_uuid = options.uuid.is_none();
    Ok(())
}

fn set_hash_seed(options: &mut Options, value: Value<'_>) -> Result<()> {
    options.hash_seed = value.uuid_unless_random()?;
    options.random_hash_seed = options.hash_seed.is_none();
    Ok(())
}

fn set_check_interval(options: &mut Options, value: Value<'_>) -> Result<()> {
    options.check_interval = value.seconds()?;
    options.bare_check_interval = value.text.parse().ok().filter(|&seconds| seconds > 0);
    Ok(())
}

fn set_features(options: &mut Options, value: Value<'_>) -> Result<()> {
    for word in value.words() {
        let word = word.to_ascii_lowercase();
        let name = word.trim_start_matches(['^', '-', '+']);
        let name = numbered_name(name).unwrap_or(name);
        let remove = word.starts_with(['^', '-']);
        match (Feature::from_name(name), refusal(name)) {
            // A journal device has no use for the features of a filesystem.
            (Some(Feature::JournalDev), _) if !remove => {
                options.features = Features::from_iter([Feature::JournalDev]);
            }
            (Some(feature), _) if remove => options.features.remove(feature),
            (Some(feature), _) => options.features.insert(feature),
            (None, Some(_)) if remove => {}
            (None, Some(reason)) => return Err(OptionError::Refused { name: name.into(), reason }),
            (None, None) if word == "none" => options.features = Features::default(),
            (None, None) => {
                let known = Feature::ALL.iter().map(|feature| feature.name());
                return Err(OptionError::unknown("feature", name, known));
            }
        }
    }
    Ok(())
}

#[derive(Clone, Copy)]
struct Value<'a> {
    key: &'a str,
    text: &'a str,
}

impl<'a> Value<'a> {
    fn or<T>(self, parsed: Option<T>, expected: &str) -> Result<T> {
        parsed.ok_or_else(|| OptionError::unparsed(self.key, self.text, expected, &[]))
    }

    fn bounded<T: TryFrom<u64>>(self, parsed: Option<u64>, expected: &str) -> Result<T> {
        let max = u64::MAX >> (64 - 8 * size_of::<T>());
        self.or(self.or(parsed, expected)?.try_into().ok(), &format!("at most {max}"))
    }

    fn number<T: TryFrom<u64>>(self) -> Result<T> {
        self.bounded(self.text.parse().ok(), "a whole number")
    }

    fn size<T: TryFrom<u64>>(self) -> Result<T> {
        self.bounded(parse_size(self.text), "a size such as 4096, 64K or 1.5G")
    }

    fn free(self) -> Result<Free> {
        match self.text.parse() {
            Ok(bare @ 1..=100u8) => self.or(None, &format!("a unit, as in {bare}% or {bare}M")),
            _ if self.text.ends_with('%') => self.percent().map(Free::Share),
            _ => self.size().map(Free::Bytes),
        }
    }

    fn seconds(self) -> Result<u32> {
        let units = [('s', 1), ('h', 3600), ('d', 86_400), ('w', 7 * 86_400)];
        let (number, unit) = (units.iter())
            .find_map(|&(suffix, unit)| Some((self.text.strip_suffix(suffix)?, unit)))
            .unwrap_or((self.text, 1));
        let seconds = number.parse().ok().and_then(|count: u64| count.checked_mul(unit));
        self.bounded(seconds, "seconds, or a time such as 12h, 30d or 4w")
    }

    fn percent(self) -> Result<Percent> {
        self.or(Percent::parse(self.text), "a percentage from 0 to 100")
    }

    fn uuid(self) -> Result<Uuid> {
        self.or(self.text.parse().ok(), "a UUID such as 0b6fe4a1-52d3-4c4e-9a57-3f1c2d8e7b90")
    }

    fn uuid_unless_random(self) -> Result<Option<Uuid>> {
        if self.text.eq_ignore_ascii_case("random") { Ok(None) } else { self.uuid().map(Some) }
    }

    fn switch(self) -> Result<bool> {
        self.choice(&[("true", true), ("false", false)])
    }

    fn choice<T: Copy>(self, choices: &[(&str, T)]) -> Result<T> {
        let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(self.text));
        let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
        self.or(found.map(|(_, value)| *value), &format!("one of {}", names.join(", ")))
    }

    fn words(self) -> impl Iterator<Item = &'a str> {
        self.text.split([',', ' ']).filter(|word| !word.is_empty())
    }

    fn set<T: Copy + Ord>(self, choices: &[(&str, T)]) -> Result<BTreeSet<T>> {
        let words = self.words().filter(|&word| word != "none");
        words.map(|text| Value { text, ..self }.choice(choices)).collect()
    }
}
