//! The keys of an entry that change attributes.

use super::symbolic_mode::SymbolicMode;
use super::value::{bytes, mode, mtime};
use crate::document::Field;
use crate::error::choose;
use crate::source::accounts::{Account, Accounts};
use crate::source::acl::{self, Acl, AclKind};
use crate::source::capabilities;
use crate::{Allocation, Attributes, Flag, Kind, Result, Timestamp, Tree};
use toml::de::DeValue;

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
    SymbolicMode(SymbolicMode),
    Mtime(Timestamp),
    Xattr(Vec<u8>, Option<Vec<u8>>),
    /// The text of an ACL, until its names are known.
    AclText(AclKind, String),
    Acl(AclKind, Acl),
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
            _ => Self::Allocation(field.choice(&[
                ("sparse", Allocation::Sparse),
                ("dense", Allocation::Dense),
                ("unwritten", Allocation::Unwritten),
            ])?),
        };
        changes.push(change);
        Ok(())
    }

    /// Looks up the names of users and groups in the tree. One text may change both ACLs.
    pub fn resolve(&self, tree: &Tree, accounts: &mut Accounts) -> Result<Vec<Self>> {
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
    pub fn suits(&self, kind: &Kind) -> bool {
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

    /// The key that asked for it, for messages.
    pub fn key(&self) -> &'static str {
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

    /// Carries out a change that has been resolved.
    pub fn apply(&self, attributes: &mut Attributes, directory: bool) {
        let mut set_xattr = |name: &[u8], value: &Option<Vec<u8>>| match value {
            Some(value) => acl::setxattr(attributes, name, value),
            None => attributes.xattrs.remove(name),
        };
        match self {
            Self::Xattr(name, value) => set_xattr(name, value),
            Self::Capabilities(value) => set_xattr(capabilities::XATTR.as_bytes(), value),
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

/// The form is checked now, so that a mistake is reported before any source is read.
fn acl(field: &Field<'_>, kind: AclKind) -> Result<Change> {
    let text = field.as_argument()?;
    field.locate(Acl::parse(&text, |_, _| Ok(0)))?;
    Ok(Change::AclText(kind, text))
}

fn owner(field: &Field<'_>, account: Account) -> Result<Change> {
    match field.value().as_str() {
        Some(name) => Ok(Change::Owner(account, name.into())),
        None => {
            let id = field.integer("a number up to 4294967294, or a name")?;
            Ok(Change::Id(account, field.locate(account.checked(id))?))
        }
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
    let flag = choose("flag", name, Flag::ALL.iter().map(|&flag| (flag.name(), flag)));
    Ok(Change::Flag(flag.map_err(|error| item.error(error))?, name == word))
}
