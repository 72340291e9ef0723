//! The keys of an entry that change attributes, and their values.

use super::mode::{self, SymbolicMode, octal};
use crate::diag::error::choose;
use crate::document::Field;
use crate::rules::capabilities;
use crate::source::accounts::{Account, Accounts};
use crate::source::acl::{self, Acl, AclKind};
use crate::util::calendar;
use crate::{Allocation, Attributes, Flag, Kind, Result, Timestamp, Tree};
use toml::de::DeValue;
use toml::value::{Datetime, Offset};

/// The keys that change attributes, in the order in which they take effect.
pub(crate) const KEYS: [&str; 13] = [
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

/// One change to the attributes of a node.
#[derive(Clone, Debug)]
pub(crate) enum Change {
    /// An owner or group by name. [`Change::resolve`] turns it into an `Id` once the tree is known.
    Owner(Account, String),
    Id(Account, u32),
    Mode(u16),
    SymbolicMode(SymbolicMode),
    Mtime(Timestamp),
    /// The name of an extended attribute, and its new value, or `None` to remove it.
    Xattr(Vec<u8>, Option<Vec<u8>>),
    /// An ACL as text. [`Change::resolve`] turns it into an `Acl` once its names can be looked up.
    AclText(AclKind, String),
    Acl(AclKind, Acl),
    Capabilities(Option<Vec<u8>>),
    Flag(Flag, bool),
    Project(u32),
    Allocation(Allocation),
}

impl Change {
    /// Reads a field whose key is one of [`KEYS`], and appends its changes to `changes`.
    pub(crate) fn parse(field: &Field<'_>, changes: &mut Vec<Self>) -> Result<()> {
        let change = match field.key() {
            "uid" => owner(field, Account::User)?,
            "gid" => owner(field, Account::Group)?,
            "mode" => mode(field)?,
            "mtime" => Self::Mtime(mtime(field)?),
            "xattrs" => return xattrs(field, "", changes),
            "acl" => acl(field, AclKind::Access)?,
            "default_acl" => acl(field, AclKind::Default)?,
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
            "allocation" => Self::Allocation(field.choice(&[
                ("sparse", Allocation::Sparse),
                ("dense", Allocation::Dense),
                ("unwritten", Allocation::Unwritten),
            ])?),
            other => unreachable!("`{other}` is not one of `KEYS`"),
        };
        changes.push(change);
        Ok(())
    }

    /// Replaces the names of users and groups by their ids in the tree. The result may be two
    /// changes, because one text can hold both an access and a default ACL.
    pub(crate) fn resolve(&self, tree: &Tree, accounts: &mut Accounts) -> Result<Vec<Self>> {
        let mut id_of = |account, name: &str| accounts.id(account, name, tree);
        Ok(match self {
            Self::Owner(account, name) => vec![Self::Id(*account, id_of(*account, name)?)],
            Self::AclText(kind, text) => {
                let acls = Acl::parse(text, id_of)?.split(*kind);
                acls.into_iter().map(|(kind, acl)| Self::Acl(kind, acl)).collect()
            }
            other => vec![other.clone()],
        })
    }

    /// Whether a node of this kind can have what the change gives.
    pub(crate) fn suits(&self, kind: &Kind) -> bool {
        let (file, directory) = (matches!(kind, Kind::File(_)), matches!(kind, Kind::Directory));
        match self {
            Self::Mode(_) | Self::SymbolicMode(_) | Self::Acl(AclKind::Access, _) => {
                !matches!(kind, Kind::Symlink(_))
            }
            Self::Xattr(name, Some(_)) if name.starts_with(b"user.") => file || directory,
            Self::Xattr(name, Some(_)) if name == AclKind::Access.xattr().as_bytes() => {
                !matches!(kind, Kind::Symlink(_))
            }
            Self::Xattr(name, Some(_)) if name == AclKind::Default.xattr().as_bytes() => directory,
            Self::Acl(AclKind::Default, _) => directory,
            Self::Capabilities(Some(_)) | Self::Allocation(_) => file,
            Self::Flag(flag, true) => flag.suits(kind),
            _ => true,
        }
    }

    /// The manifest key that this change came from, for messages.
    pub(crate) fn key(&self) -> &'static str {
        match self {
            Self::Owner(Account::User, _) | Self::Id(Account::User, _) => "uid",
            Self::Owner(..) | Self::Id(..) => "gid",
            Self::Mode(_) | Self::SymbolicMode(_) => "mode",
            Self::Mtime(_) => "mtime",
            Self::Xattr(..) => "xattrs",
            Self::AclText(AclKind::Access, _) | Self::Acl(AclKind::Access, _) => "acl",
            Self::AclText(..) | Self::Acl(..) => "default_acl",
            Self::Capabilities(_) => "capabilities",
            Self::Flag(flag, _) => flag.name(),
            Self::Project(_) => "project",
            Self::Allocation(_) => "allocation",
        }
    }

    /// Applies a change that [`resolve`](Self::resolve) has returned.
    pub(crate) fn apply(&self, attributes: &mut Attributes, directory: bool) {
        let mut set_xattr = |name: &[u8], value: &Option<Vec<u8>>| match value {
            Some(value) => acl::setxattr(attributes, name, value),
            None => attributes.xattrs.remove(name),
        };
        match self {
            Self::Xattr(name, value) => set_xattr(name, value),
            Self::Capabilities(value) => set_xattr(crate::tree::CAPABILITY_XATTR.as_bytes(), value),
            Self::Id(Account::User, id) => attributes.uid = *id,
            Self::Id(Account::Group, id) => attributes.gid = *id,
            Self::Mode(mode) => acl::chmod(attributes, *mode),
            Self::SymbolicMode(letters) => {
                acl::chmod(attributes, letters.apply(attributes.mode, directory));
            }
            Self::Mtime(mtime) => {
                (attributes.mtime, attributes.made_for_filesystem) = (*mtime, false)
            }
            Self::Acl(kind, acl) => acl.modify(*kind, attributes, directory),
            Self::Flag(flag, on) => attributes.flags.set(*flag, *on),
            Self::Project(id) => {
                attributes.project = *id;
                if directory {
                    attributes.flags.set(Flag::ProjectInherit, *id != 0);
                }
            }
            Self::Allocation(allocation) => attributes.allocation = *allocation,
            Self::Owner(..) | Self::AclText(..) => unreachable!("{self:?} was not resolved"),
        }
    }
}

/// Reads an ACL. Its syntax is checked here, so that a mistake is reported before any source is
/// read.
fn acl(field: &Field<'_>, kind: AclKind) -> Result<Change> {
    let text = field.as_argument()?;
    field.locate(Acl::parse(&text, |_, _| Ok(0)))?;
    Ok(Change::AclText(kind, text))
}

/// Reads a mode in octal, as `ls -l` prints it, or as `chmod` takes it in letters.
pub(crate) fn parse_mode(text: &str) -> Option<Change> {
    const MAX_MODE_BYTES: usize = 256;
    let text = Some(text).filter(|text| text.len() <= MAX_MODE_BYTES)?;
    let whole = octal(text.strip_prefix("0o").unwrap_or(text)).or_else(|| mode::parse(text));
    let steps = || SymbolicMode::parse(text).filter(|_| !mode::is_mistyped(text));
    whole.map(Change::Mode).or_else(|| steps().map(Change::SymbolicMode))
}

fn mode(field: &Field<'_>) -> Result<Change> {
    let change = match field.value() {
        DeValue::String(text) => parse_mode(text),
        // A bare 755 would be decimal, which nobody means.
        DeValue::Integer(number) if number.radix() == 8 => octal(number.as_str()).map(Change::Mode),
        _ => None,
    };
    change.ok_or_else(|| {
        field.expected(
            "up to four octal digits in quotes, such as \"0755\", or letters such as \"go-w\" or \
             \"-rw-r--r--\"",
        )
    })
}

/// Reads a `uid` or `gid`, which is a number or a name.
fn owner(field: &Field<'_>, account: Account) -> Result<Change> {
    match field.value().as_str() {
        Some(name) => Ok(Change::Owner(account, name.into())),
        None => {
            let id = field.integer("a number up to 4294967294, or a name")?;
            Ok(Change::Id(account, field.locate(account.checked(id))?))
        }
    }
}

/// Reads a table of extended attributes. TOML takes an unquoted name with dots for nested tables,
/// so their keys are joined again, after `prefix`.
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

/// Reads one name in `flags`. A `^` before it clears the flag.
fn flag(item: &Field<'_>) -> Result<Change> {
    let word = item.string()?;
    let name = word.strip_prefix('^').unwrap_or(word);
    let flag = choose("flag", name, Flag::ALL.iter().map(|&flag| (flag.name(), flag)));
    Ok(Change::Flag(flag.map_err(|error| item.error(error))?, name == word))
}

/// Reads a time, given as seconds since 1970 or as a TOML date and time.
pub(crate) fn mtime(field: &Field<'_>) -> Result<Timestamp> {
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

/// Converts a date and time. One without an offset is UTC, never the host's time zone.
fn from_calendar(moment: &Datetime) -> Option<Timestamp> {
    let date = moment.date?;
    let days = calendar::days_to(date.year.into(), date.month.into(), date.day.into());
    let (mut seconds, mut nanoseconds) = (days * calendar::DAY, 0);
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

/// Reads bytes, given as text or as `{ hex = "..." }`.
pub(crate) fn bytes(field: &Field<'_>) -> Result<Vec<u8>> {
    const FORM: &str = "text in quotes, or bytes such as { hex = \"00ff\" }";
    if let Some(text) = field.value().as_str() {
        return Ok(text.into());
    }
    match &field.table().unwrap_or_default()[..] {
        [hex] if hex.key() == "hex" => {
            crate::util::text::unhex(hex.string()?).ok_or_else(|| field.expected(FORM))
        }
        _ => Err(field.expected(FORM)),
    }
}
