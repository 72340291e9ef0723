//! The keys of an entry that change attributes.

use crate::document::Field;
use crate::source::accounts::Account;
use crate::source::acl::{self, Acl};
use crate::source::capabilities;
use crate::{Allocation, Attributes, Flag, Kind, OptionError, Result, Timestamp, Tree};
use toml::de::DeValue;
use toml::value::{Datetime, Offset};

/// In the order in which they take effect.
pub const KEYS: [&str; 13] = [
    "uid",
    "gid",
    "mode",
    "mtime",
    "xattrs",
    "acl",
    "default_acl",
    "capabilities",
    "flags",
    "project",
    "casefold",
    "verity",
    "allocation",
];

#[derive(Clone, Debug)]
pub enum Change {
    /// A name, which becomes an id once the tree is known.
    Owner(Account, String),
    Id(Account, u32),
    Mode(u16),
    Mtime(Timestamp),
    Xattr(Vec<u8>, Option<Vec<u8>>),
    /// The text of an ACL and whether it is the default one, until its names are known.
    AclText(String, bool),
    Acl(Acl, bool),
    Capabilities(Option<Vec<u8>>),
    Flag(Flag, bool),
    Project(u32),
    Allocation(Allocation),
}

impl Change {
    pub fn parse(field: &Field<'_>, changes: &mut Vec<Self>) -> Result<()> {
        let change = match field.key() {
            "uid" => owner(field, Account::User)?,
            "gid" => owner(field, Account::Group)?,
            "mode" => Self::Mode(mode(field)?),
            "mtime" => Self::Mtime(mtime(field)?),
            "xattrs" => return xattrs(field, "", changes),
            key @ ("acl" | "default_acl") => {
                let text = field.as_argument()?;
                field.locate(Acl::parse(&text, |_, _| Ok(0)))?;
                Self::AclText(text, key == "default_acl")
            }
            "capabilities" => Self::Capabilities(match field.string()? {
                "" => None,
                text => Some(field.locate(capabilities::parse(text))?),
            }),
            "flags" => {
                return field
                    .items("a list")?
                    .try_for_each(|item| flag(&item).map(|f| changes.push(f)));
            }
            "project" => Self::Project(field.integer("a whole number")?),
            "casefold" => Self::Flag(Flag::Casefold, field.boolean()?),
            "verity" => Self::Flag(Flag::Verity, field.boolean()?),
            _ => Self::Allocation(match field.string()? {
                "sparse" => Allocation::Sparse,
                "dense" => Allocation::Dense,
                "unwritten" => Allocation::Unwritten,
                _ => return Err(field.expected("\"sparse\", \"dense\" or \"unwritten\"")),
            }),
        };
        changes.push(change);
        Ok(())
    }

    /// Looks up the names of users and groups in the tree.
    pub fn resolve(&self, tree: &Tree) -> Result<Self> {
        Ok(match self {
            Self::Owner(account, name) => Self::Id(*account, account.id(name, tree)?),
            Self::AclText(text, default) => {
                Self::Acl(Acl::parse(text, |a, name| a.id(name, tree))?, *default)
            }
            other => other.clone(),
        })
    }

    /// Whether a node of this kind can have what the change gives.
    pub fn suits(&self, kind: &Kind) -> bool {
        let (file, directory) = (matches!(kind, Kind::File(_)), matches!(kind, Kind::Directory));
        match self {
            Self::Mode(_) | Self::Acl(_, false) => !matches!(kind, Kind::Symlink(_)),
            Self::Xattr(name, Some(_)) if name.starts_with(b"user.") => file || directory,
            Self::Acl(_, true) => directory,
            Self::Capabilities(Some(_)) | Self::Allocation(_) => file,
            Self::Flag(flag, true) => flag.suits(kind),
            _ => true,
        }
    }

    /// The key that asked for it, for messages.
    pub fn key(&self) -> &'static str {
        match self {
            Self::Owner(Account::User, _) | Self::Id(Account::User, _) => "uid",
            Self::Owner(..) | Self::Id(..) => "gid",
            Self::Mode(_) => "mode",
            Self::Mtime(_) => "mtime",
            Self::Xattr(..) => "xattrs",
            Self::AclText(_, false) | Self::Acl(_, false) => "acl",
            Self::AclText(..) | Self::Acl(..) => "default_acl",
            Self::Capabilities(_) => "capabilities",
            Self::Flag(flag, _) => flag.name(),
            Self::Project(_) => "project",
            Self::Allocation(_) => "allocation",
        }
    }

    /// Carries out a change that has been resolved.
    pub fn apply(&self, attributes: &mut Attributes) {
        let mut set_xattr = |name: &[u8], value: &Option<Vec<u8>>| match value {
            Some(value) => attributes.xattrs.set(name, value),
            None => attributes.xattrs.remove(name),
        };
        match self {
            Self::Xattr(name, value) => set_xattr(name, value),
            Self::Capabilities(value) => set_xattr(capabilities::XATTR.as_bytes(), value),
            Self::Id(Account::User, id) => attributes.uid = *id,
            Self::Id(Account::Group, id) => attributes.gid = *id,
            Self::Mode(mode) => acl::chmod(attributes, *mode),
            Self::Mtime(mtime) => attributes.mtime = *mtime,
            Self::Acl(acl, false) => acl.clone().set_access(attributes),
            Self::Acl(acl, true) => acl.clone().set_default(attributes),
            Self::Flag(flag, on) => attributes.flags.set(*flag, *on),
            Self::Project(id) => attributes.project = *id,
            Self::Allocation(allocation) => attributes.allocation = *allocation,
            Self::Owner(..) | Self::AclText(..) => unreachable!("{self:?} was not resolved"),
        }
    }
}

fn owner(field: &Field<'_>, account: Account) -> Result<Change> {
    match field.value().as_str() {
        Some(name) => Ok(Change::Owner(account, name.into())),
        None => {
            field.integer("a number up to 4294967294, or a name").map(|id| Change::Id(account, id))
        }
    }
}

/// A bare 755 would be decimal, which nobody means.
fn mode(field: &Field<'_>) -> Result<u16> {
    let digits = match field.value() {
        DeValue::String(text) => Some(text.strip_prefix("0o").unwrap_or(text)),
        DeValue::Integer(number) if number.radix() == 8 => Some(number.as_str()),
        _ => None,
    };
    let mode = digits
        .and_then(|digits| u16::from_str_radix(digits, 8).ok())
        .filter(|&mode| mode <= 0o7777);
    mode.ok_or_else(|| field.expected("up to four octal digits in quotes, such as \"0755\""))
}

fn mtime(field: &Field<'_>) -> Result<Timestamp> {
    let moment = match field.value() {
        DeValue::Datetime(moment) => from_calendar(moment),
        _ => {
            let text = field.as_argument()?;
            Timestamp::parse(&text).or_else(|| from_calendar(&text.parse().ok()?))
        }
    };
    moment
        .ok_or_else(|| field.expected("seconds since 1970, or a time such as 2024-05-01T12:00:00Z"))
}

/// A time without an offset is UTC, never the host's zone.
fn from_calendar(moment: &Datetime) -> Option<Timestamp> {
    let date = moment.date?;
    // Years are counted from March, which puts the leap day last.
    let year = i64::from(date.year) - i64::from(date.month < 3);
    let month = (i64::from(date.month) + 9) % 12;
    let leap_days = year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400);
    let days = year * 365 + leap_days + (153 * month + 2) / 5 + i64::from(date.day) - 719_469;
    let (mut seconds, mut nanoseconds) = (days * 86_400, 0);
    if let Some(time) = moment.time {
        seconds += i64::from(time.hour) * 3600 + i64::from(time.minute) * 60;
        seconds += i64::from(time.second.unwrap_or(0));
        nanoseconds = time.nanosecond.unwrap_or(0);
    }
    if let Some(Offset::Custom { minutes }) = moment.offset {
        seconds -= i64::from(minutes) * 60;
    }
    Some(Timestamp::new(seconds, nanoseconds))
}

/// Text, or `{ hex = "..." }`.
pub fn bytes(field: &Field<'_>) -> Result<Vec<u8>> {
    const FORM: &str = "text in quotes, or bytes such as { hex = \"00ff\" }";
    if let Some(text) = field.value().as_str() {
        return Ok(text.into());
    }
    match &field.table().unwrap_or_default()[..] {
        [hex] if hex.key() == "hex" => {
            crate::text::unhex(hex.string()?).ok_or_else(|| field.expected(FORM))
        }
        _ => Err(field.expected(FORM)),
    }
}

/// TOML reads a name with dots and no quotes as nested tables, so those are joined again.
fn xattrs(table: &Field<'_>, prefix: &str, changes: &mut Vec<Change>) -> Result<()> {
    for field in table.table()? {
        let name = format!("{prefix}{}", field.key());
        match field.value() {
            DeValue::Boolean(false) => changes.push(Change::Xattr(name.into(), None)),
            DeValue::Table(inner) if !(name.contains('.') && inner.contains_key("hex")) => {
                xattrs(&field, &format!("{name}."), changes)?;
            }
            _ => changes.push(Change::Xattr(name.into(), Some(bytes(&field)?))),
        }
    }
    Ok(())
}

fn flag(item: &Field<'_>) -> Result<Change> {
    let word = item.string()?;
    let name = word.strip_prefix('^').unwrap_or(word);
    let names = Flag::ALL.iter().map(|flag| flag.name());
    match Flag::ALL.iter().find(|flag| flag.name() == name) {
        Some(&flag) => Ok(Change::Flag(flag, name == word)),
        None => Err(item.error(OptionError::unknown("flag", name, names))),
    }
}
