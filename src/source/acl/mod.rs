//! POSIX ACLs: what `setfacl` and `chmod` do to a node's mode and extended attributes.

mod text;

use crate::Attributes;
use std::collections::BTreeMap;

const ACCESS: &str = "system.posix_acl_access";
const DEFAULT: &str = "system.posix_acl_default";
/// `POSIX_ACL_XATTR_VERSION`.
const VERSION: u32 = 2;
/// `ACL_UNDEFINED_ID`: the id of an entry that names nobody.
const NO_ID: u32 = u32::MAX;
const EXECUTE: u16 = 1;

type Key = (Tag, u32);

const OWNING_GROUP: Key = (Tag::OwningGroup, NO_ID);
const MASK: Key = (Tag::Mask, NO_ID);
/// The entries that every ACL has, with the shifts of their bits in a mode.
const BASE: [(Key, u16); 3] =
    [((Tag::Owner, NO_ID), 6), (OWNING_GROUP, 3), ((Tag::Other, NO_ID), 0)];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AclKind {
    /// Who may use the node.
    Access,
    /// What a directory hands down to what is made in it.
    Default,
}

impl AclKind {
    pub fn xattr(self) -> &'static str {
        match self {
            Self::Access => ACCESS,
            Self::Default => DEFAULT,
        }
    }
}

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
    /// `X`: execute too, for a directory or for what someone may execute already.
    search: bool,
}

#[derive(Clone, Copy, Debug)]
struct Entry {
    /// It was written with the prefix `default:`.
    default: bool,
    key: Key,
    permissions: Permissions,
}

/// Entries in the order in which they were written. They need not make a whole ACL.
#[derive(Clone, Debug, Default)]
pub struct Acl(Vec<Entry>);

impl Acl {
    /// The entries for each ACL that a text given as `kind` speaks of, the access ACL first.
    pub fn split(self, kind: AclKind) -> Vec<(AclKind, Self)> {
        let (default, access): (Vec<_>, Vec<_>) = self.0.iter().partition(|entry| entry.default);
        match kind {
            AclKind::Access if default.is_empty() => vec![(kind, self)],
            AclKind::Access if !access.is_empty() => {
                vec![(kind, Self(access)), (AclKind::Default, Self(default))]
            }
            _ => vec![(AclKind::Default, self)],
        }
    }

    /// Puts these entries in place of a node's ACL. The owner, group and others keep what they have
    /// unless an entry says otherwise.
    pub fn set(self, kind: AclKind, attributes: &mut Attributes) {
        for (kind, acl) in self.split(kind) {
            attributes.xattrs.remove(kind.xattr());
            acl.modify(kind, attributes, kind == AclKind::Default);
        }
    }

    /// Edits one ACL as `setfacl -m` does. Entries that make a whole ACL replace it, as with
    /// `--set`, and none at all remove it, as with `-b` or `-k`.
    pub fn modify(&self, kind: AclKind, attributes: &mut Attributes, directory: bool) {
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
        if given.is_whole() {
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
}

/// Permissions by tag and id, in the order that the kernel wants.
#[derive(Default)]
struct Table(BTreeMap<Key, u16>);

impl Table {
    fn of_mode(mode: u16) -> Self {
        Self(BASE.map(|(key, shift)| (key, mode >> shift & 7)).into())
    }

    /// The ACL that a node has, if it has a sound one.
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
        entries.map(entry).collect::<Option<_>>().map(Self).filter(Self::is_whole)
    }

    fn is_whole(&self) -> bool {
        BASE.iter().all(|(key, _)| self.0.contains_key(key))
    }

    /// Only the entries of the owner, the owning group and others.
    fn base(&self) -> Self {
        Self(BASE.map(|(key, _)| (key, self.0[&key])).into())
    }

    /// The same, where the owning group keeps only what the mask left it.
    fn stripped(&self) -> Self {
        let mut base = self.base();
        base.0.insert(OWNING_GROUP, self.0[&OWNING_GROUP] & self.0.get(&MASK).unwrap_or(&7));
        base
    }

    /// Makes the mask, if one is needed, the union of the entries that it limits.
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

    /// The entries that the bits of a mode stand for: the group's bits are the mask, if there is one.
    fn mode_entries(&self) -> [(Key, u16); 3] {
        let masked = self.0.contains_key(&MASK);
        BASE.map(|(key, shift)| (if masked && key == OWNING_GROUP { MASK } else { key }, shift))
    }

    fn update_mode(&self, attributes: &mut Attributes) {
        let bits = self.mode_entries().map(|(key, shift)| self.0[&key] << shift);
        attributes.mode = attributes.mode & !0o777 | bits.iter().sum::<u16>();
    }

    /// Makes this a node's access ACL, as the kernel would: the mode follows it, and an ACL that
    /// says no more than a mode is not kept.
    fn store(&self, attributes: &mut Attributes) {
        self.update_mode(attributes);
        match self.0.len() > BASE.len() {
            true => attributes.xattrs.set(ACCESS, self.value()),
            false => attributes.xattrs.remove(ACCESS),
        }
    }
}

/// Sets a node's mode as `chmod` does, which takes its access ACL along.
pub fn chmod(attributes: &mut Attributes, mode: u16) {
    attributes.mode = mode;
    if let Some(mut table) = Table::of(AclKind::Access, attributes) {
        for (key, shift) in table.mode_entries() {
            table.0.insert(key, mode >> shift & 7);
        }
        attributes.xattrs.set(ACCESS, table.value());
    }
}

/// Sets an extended attribute as `setxattr` does, where the mode follows an access ACL.
pub fn setxattr(attributes: &mut Attributes, name: &[u8], value: &[u8]) {
    attributes.xattrs.set(name, value);
    if name == ACCESS.as_bytes()
        && let Some(table) = Table::of(AclKind::Access, attributes)
    {
        table.update_mode(attributes);
    }
}
