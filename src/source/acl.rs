//! POSIX ACLs: what `setfacl` and `chmod` do to a node's mode and extended attributes.

use super::accounts::Account;
use crate::{Attributes, Result, SyntaxProblem};
use std::collections::BTreeMap;

const ACCESS: &str = "system.posix_acl_access";
const DEFAULT: &str = "system.posix_acl_default";
/// `POSIX_ACL_XATTR_VERSION`.
const VERSION: u32 = 2;
/// `ACL_UNDEFINED_ID`: the id of an entry that names nobody.
const NO_ID: u32 = u32::MAX;
const EXECUTE: u16 = 1;

/// Identifies an entry of an ACL: its tag, and the id of the user or group that it names.
type Key = (Tag, u32);

const OWNING_GROUP: Key = (Tag::OwningGroup, NO_ID);
const MASK: Key = (Tag::Mask, NO_ID);
/// The three entries that every ACL has, each with the shift of its permission bits in a mode.
const BASE: [(Key, u16); 3] =
    [((Tag::Owner, NO_ID), 6), (OWNING_GROUP, 3), ((Tag::Other, NO_ID), 0)];

/// The two ACLs that a node can have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum AclKind {
    /// Who may use the node.
    Access,
    /// The ACL that files inherit when they are created in a directory.
    Default,
}

impl AclKind {
    /// The name of the extended attribute that stores this kind of ACL.
    pub(crate) fn xattr(self) -> &'static str {
        match self {
            Self::Access => ACCESS,
            Self::Default => DEFAULT,
        }
    }
}

/// `e_tag`: whom an entry is for. The values are those of `ACL_USER_OBJ`, `ACL_USER`,
/// `ACL_GROUP_OBJ`, `ACL_GROUP`, `ACL_MASK` and `ACL_OTHER`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Tag {
    Owner = 0x01,
    User = 0x02,
    OwningGroup = 0x04,
    Group = 0x08,
    Mask = 0x10,
    Other = 0x20,
}

#[derive(Clone, Copy, Debug)]
struct Permissions {
    bits: u16,
    /// `X` was given: add execute permission if the node is a directory, or if someone may already
    /// execute it.
    search: bool,
}

/// One entry of an ACL's text.
#[derive(Clone, Copy, Debug)]
struct Entry {
    /// Whether it was written with the prefix `default:`.
    default: bool,
    key: Key,
    permissions: Permissions,
}

/// The entries of an ACL's text, in the order in which they were written. They need not make a
/// complete ACL.
#[derive(Clone, Debug, Default)]
pub(crate) struct Acl(Vec<Entry>);

/// A complete ACL: permission bits by tag and id, in the order that the kernel requires.
#[derive(Default)]
struct Table(BTreeMap<Key, u16>);

impl Table {
    /// The minimal ACL that means the same as `mode`.
    fn of_mode(mode: u16) -> Self {
        Self(BASE.map(|(key, shift)| (key, mode >> shift & 7)).into())
    }

    /// The node's ACL of this kind, if it has one that is valid.
    fn of(kind: AclKind, attributes: &Attributes) -> Option<Self> {
        let tags = [Tag::Owner, Tag::User, Tag::OwningGroup, Tag::Group, Tag::Mask, Tag::Other];
        let value = attributes.xattrs.get(kind.xattr())?;
        let entries = value.strip_prefix(&VERSION.to_le_bytes())?.as_chunks().0.iter();
        let entry = |&[t0, t1, p0, p1, id @ ..]: &[u8; 8]| {
            let tag = *tags.iter().find(|&&tag| tag as u16 == u16::from_le_bytes([t0, t1]))?;
            let named = matches!(tag, Tag::User | Tag::Group);
            let id = if named { u32::from_le_bytes(id) } else { NO_ID };
            Some(((tag, id), Some(u16::from_le_bytes([p0, p1])).filter(|&bits| bits <= 7)?))
        };
        entries.map(entry).collect::<Option<_>>().map(Self).filter(Self::is_complete)
    }

    /// Whether it has entries for the owner, the owning group and others.
    fn is_complete(&self) -> bool {
        BASE.iter().all(|(key, _)| self.0.contains_key(key))
    }

    /// Only the entries of the owner, the owning group and others.
    fn base(&self) -> Self {
        Self(BASE.map(|(key, _)| (key, self.0[&key])).into())
    }

    /// What `setfacl -b` leaves: the three base entries, with the owning group's permissions
    /// limited by the mask.
    fn stripped(&self) -> Self {
        let mut base = self.base();
        base.0.insert(OWNING_GROUP, self.0[&OWNING_GROUP] & self.0.get(&MASK).unwrap_or(&7));
        base
    }

    /// Sets the mask to the union of the entries that it limits, if the ACL needs a mask.
    fn calculate_mask(&mut self) {
        if self.0.len() > BASE.len() {
            let limited = |tag| matches!(tag, Tag::User | Tag::OwningGroup | Tag::Group);
            let entries = self.0.iter().filter(|((tag, _), _)| limited(*tag));
            self.0.insert(MASK, entries.fold(0, |all, (_, bits)| all | bits));
        }
    }

    /// The value that `setxattr` takes.
    fn value(&self) -> Vec<u8> {
        let mut value = VERSION.to_le_bytes().to_vec();
        for (&(tag, id), permissions) in &self.0 {
            value.extend([tag as u16, *permissions].map(u16::to_le_bytes).as_flattened());
            value.extend(id.to_le_bytes());
        }
        value
    }

    /// The entries that correspond to the permission bits of a mode, each with its shift. The
    /// group's bits correspond to the mask, if there is one.
    fn mode_entries(&self) -> [(Key, u16); 3] {
        let masked = self.0.contains_key(&MASK);
        BASE.map(|(key, shift)| (if masked && key == OWNING_GROUP { MASK } else { key }, shift))
    }

    fn update_mode(&self, attributes: &mut Attributes) {
        let bits = self.mode_entries().map(|(key, shift)| self.0[&key] << shift);
        attributes.mode = attributes.mode & !0o777 | bits.iter().sum::<u16>();
    }

    /// Makes this the node's access ACL as the kernel would: the mode is updated to match, and an
    /// ACL that the mode alone can express is not stored.
    fn store(&self, attributes: &mut Attributes) {
        self.update_mode(attributes);
        match self.0.len() > BASE.len() {
            true => attributes.xattrs.set(ACCESS, self.value()),
            false => attributes.xattrs.remove(ACCESS),
        }
    }
}

/// Sets a node's mode as `chmod` does, which also updates its access ACL.
pub(crate) fn chmod(attributes: &mut Attributes, mode: u16) {
    attributes.mode = mode;
    if let Some(mut table) = Table::of(AclKind::Access, attributes) {
        for (key, shift) in table.mode_entries() {
            table.0.insert(key, mode >> shift & 7);
        }
        attributes.xattrs.set(ACCESS, table.value());
    }
}

/// Sets an extended attribute as `setxattr` does: setting an access ACL also updates the mode.
pub(crate) fn setxattr(attributes: &mut Attributes, name: &[u8], value: &[u8]) {
    attributes.xattrs.set(name, value);
    if name == ACCESS.as_bytes()
        && let Some(table) = Table::of(AclKind::Access, attributes)
    {
        table.update_mode(attributes);
    }
}

impl Acl {
    /// Sorts the entries into the access ACL and the default ACL, in that order. A text that was
    /// given as an access ACL may hold entries with `default:` too.
    pub(crate) fn split(self, kind: AclKind) -> Vec<(AclKind, Self)> {
        let (default, access): (Vec<_>, Vec<_>) = self.0.iter().partition(|entry| entry.default);
        match kind {
            AclKind::Access if default.is_empty() => vec![(kind, self)],
            AclKind::Access if !access.is_empty() => {
                vec![(kind, Self(access)), (AclKind::Default, Self(default))]
            }
            _ => vec![(AclKind::Default, self)],
        }
    }

    /// Replaces a node's ACL with these entries. The owner, the owning group and others keep their
    /// permissions unless an entry sets them.
    pub(crate) fn set(self, kind: AclKind, attributes: &mut Attributes) {
        for (kind, acl) in self.split(kind) {
            attributes.xattrs.remove(kind.xattr());
            acl.modify(kind, attributes, kind == AclKind::Default);
        }
    }

    /// Edits one of a node's ACLs as `setfacl -m` does. If the entries make a complete ACL, they
    /// replace it, as with `--set`. If there are none, the ACL is removed, as with `-b` or `-k`.
    pub(crate) fn modify(&self, kind: AclKind, attributes: &mut Attributes, directory: bool) {
        let access = Table::of(AclKind::Access, attributes);
        let access = access.unwrap_or_else(|| Table::of_mode(attributes.mode));
        let mut table = match kind {
            AclKind::Access if self.0.is_empty() => return access.stripped().store(attributes),
            AclKind::Default if self.0.is_empty() => return attributes.xattrs.remove(DEFAULT),
            AclKind::Access => access,
            AclKind::Default => Table::of(kind, attributes).unwrap_or_else(|| access.base()),
        };
        let mut given = Table::default();
        for &Entry { key, permissions: Permissions { bits, search }, .. } in &self.0 {
            let execute = search && (directory || table.0.values().any(|b| b & EXECUTE != 0));
            let bits = if execute { bits | EXECUTE } else { bits };
            table.0.insert(key, bits);
            given.0.insert(key, bits);
        }
        let mask_is_given = given.0.contains_key(&MASK);
        if given.is_complete() {
            table = given;
        }
        if !mask_is_given {
            table.calculate_mask();
        }
        match kind {
            AclKind::Access => table.store(attributes),
            AclKind::Default => attributes.xattrs.set(DEFAULT, table.value()),
        }
    }

    /// Reads entries such as `u:ada:rw-`, separated by commas or lines. One that starts with
    /// `default:` or `d:` belongs to the default ACL. A name may spell a byte as `\040`, and an
    /// entry may end in the numeric id of its name, as archivers write it.
    pub(crate) fn parse(
        text: &str,
        mut id_of: impl FnMut(Account, &str) -> Result<u32>,
    ) -> Result<Self> {
        let lines = text.lines().map(|line| line.split('#').next().unwrap_or_default());
        let entries = lines.flat_map(|line| line.split(',')).map(str::trim);
        let entries = entries.filter(|text| !text.is_empty()).map(|text| entry(text, &mut id_of));
        entries.collect::<Result<_>>().map(Self)
    }
}

/// Reads one entry. `id_of` looks up the name of a user or group.
fn entry(text: &str, id_of: &mut impl FnMut(Account, &str) -> Result<u32>) -> Result<Entry> {
    let bad = || {
        let text = text.escape_debug();
        SyntaxProblem::Malformed(text.to_string())
            .says(format!("`{text}` is no ACL entry; write one like user:1000:rw-"))
    };
    let fields: Vec<_> = text.splitn(6, ':').map(str::trim).collect();
    let (default, fields) = match &fields[..] {
        ["d" | "default", rest @ ..] => (true, rest),
        all => (false, all),
    };
    let (tag, name, letters) = match *fields {
        [tag @ ("o" | "other" | "m" | "mask"), letters] => (tag, "", letters),
        ["u" | "user" | "g" | "group", _] => return Err(bad()),
        [name, letters] => ("user", name, letters),
        [tag, name, letters] | [tag, _, letters, name] => (tag, name, letters),
        _ => return Err(bad()),
    };
    let permissions = permissions(letters).ok_or_else(bad)?;
    let mut id = |account: Account| account.checked(id_of(account, &unescaped(name))?);
    let key = match (tag, name) {
        ("u" | "user", "") => (Tag::Owner, NO_ID),
        ("g" | "group", "") => (Tag::OwningGroup, NO_ID),
        ("m" | "mask", "") => (Tag::Mask, NO_ID),
        ("o" | "other", "") => (Tag::Other, NO_ID),
        ("u" | "user", _) => (Tag::User, id(Account::User)?),
        ("g" | "group", _) => (Tag::Group, id(Account::Group)?),
        _ => return Err(bad()),
    };
    Ok(Entry { default, key, permissions })
}

/// Reads permissions, given as letters in any order or as one octal digit.
fn permissions(text: &str) -> Option<Permissions> {
    let bits = match text.trim_start_matches('0').as_bytes() {
        [] => 0,
        &[digit @ b'1'..=b'7'] => u16::from(digit - b'0'),
        _ => text.chars().try_fold(0, |bits, letter| match letter {
            'r' => Some(bits | 4),
            'w' => Some(bits | 2),
            'x' => Some(bits | 1),
            'X' | '-' => Some(bits),
            _ => None,
        })?,
    };
    Some(Permissions { bits, search: text.contains('X') })
}

/// Undoes `\\` and three-digit octal escapes. Any other backslash stands for itself, as in the
/// Windows name `DOMAIN\ada`.
fn unescaped(name: &str) -> String {
    let (mut bytes, mut rest) = (Vec::new(), name.as_bytes());
    loop {
        let (byte, len) = match *rest {
            [b'\\', high @ b'0'..=b'3', middle @ b'0'..=b'7', low @ b'0'..=b'7', ..] => {
                ((high - b'0') << 6 | (middle - b'0') << 3 | (low - b'0'), 4)
            }
            [b'\\', b'\\', ..] => (b'\\', 2),
            [byte, ..] => (byte, 1),
            [] => return String::from_utf8_lossy(&bytes).into_owned(),
        };
        bytes.push(byte);
        rest = &rest[len..];
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_unescaped_before_they_are_looked_up() {
        let mut names = Vec::new();
        let text = r"g:domain\040users:r,default:u:AD\\ada:7,u:AD\bob:r,caf\303\251:r,u:a\054b:r";
        Acl::parse(text, |_, name| {
            names.push(name.to_owned());
            Ok(1)
        })
        .unwrap();
        assert_eq!(names, ["domain users", r"AD\ada", r"AD\bob", "café", "a,b"]);
    }
}
