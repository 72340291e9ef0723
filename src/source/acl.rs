//! POSIX ACLs, from the text that `getfacl` prints to the value that `setxattr` takes.

use super::accounts::Account;
use crate::{Attributes, Error, Result};
use std::collections::BTreeMap;

const ACCESS: &str = "system.posix_acl_access";
const DEFAULT: &str = "system.posix_acl_default";
const VERSION: u32 = 2;
const NO_ID: u32 = u32::MAX;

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

/// Permissions by tag and id, in the order that the kernel wants.
#[derive(Clone, Debug, Default)]
pub struct Acl(BTreeMap<(Tag, u32), u16>);

impl Acl {
    /// Reads entries such as `u:ada:rw-`, separated by commas or lines. An entry may end in the
    /// numeric id of its name, as archivers write it.
    pub fn parse(text: &str, mut id_of: impl FnMut(Account, &str) -> Result<u32>) -> Result<Self> {
        let mut acl = Self::default();
        let lines = text.lines().map(|line| line.split('#').next().unwrap_or_default());
        for entry in lines.flat_map(|line| line.split(',')).map(str::trim).filter(|e| !e.is_empty())
        {
            let bad = || {
                let entry = entry.escape_debug();
                Error::syntax(format!("`{entry}` is no ACL entry; write one like user:1000:rw-"))
            };
            let (tag, name, permissions) = match entry.split(':').collect::<Vec<_>>()[..] {
                [tag @ ("o" | "other" | "m" | "mask"), permissions] => (tag, "", permissions),
                [tag, name, permissions] | [tag, _, permissions, name] => (tag, name, permissions),
                _ => return Err(bad()),
            };
            let key = match (tag, name) {
                ("u" | "user", "") => (Tag::Owner, NO_ID),
                ("g" | "group", "") => (Tag::OwningGroup, NO_ID),
                ("m" | "mask", "") => (Tag::Mask, NO_ID),
                ("o" | "other", "") => (Tag::Other, NO_ID),
                ("u" | "user", _) => (Tag::User, id_of(Account::User, name)?),
                ("g" | "group", _) => (Tag::Group, id_of(Account::Group, name)?),
                _ => return Err(bad()),
            };
            let bits = permissions.chars().try_fold(0, |bits, letter| match letter {
                'r' => Some(bits | 4),
                'w' => Some(bits | 2),
                'x' => Some(bits | 1),
                '-' => Some(bits),
                _ => None,
            });
            acl.0.insert(key, bits.ok_or_else(bad)?);
        }
        Ok(acl)
    }

    fn from_value(value: &[u8]) -> Option<Self> {
        let tags = [Tag::Owner, Tag::User, Tag::OwningGroup, Tag::Group, Tag::Mask, Tag::Other];
        let entries = value.strip_prefix(&VERSION.to_le_bytes())?.as_chunks().0.iter();
        let entry = |&[t0, t1, p0, p1, id @ ..]: &[u8; 8]| {
            let tag = *tags.iter().find(|&&tag| tag as u16 == u16::from_le_bytes([t0, t1]))?;
            Some(((tag, u32::from_le_bytes(id)), u16::from_le_bytes([p0, p1])))
        };
        entries.map(entry).collect::<Option<_>>().map(Self)
    }

    fn value(&self) -> Vec<u8> {
        let mut value = VERSION.to_le_bytes().to_vec();
        for (&(tag, id), permissions) in &self.0 {
            value.extend([tag as u16, *permissions].map(u16::to_le_bytes).as_flattened());
            value.extend(id.to_le_bytes());
        }
        value
    }

    /// The entries that the owner, group and other bits of a mode stand for, with their shifts.
    fn mode_entries(&self) -> [((Tag, u32), u16); 3] {
        let group =
            if self.0.contains_key(&(Tag::Mask, NO_ID)) { Tag::Mask } else { Tag::OwningGroup };
        [(Tag::Owner, 6), (group, 3), (Tag::Other, 0)].map(|(tag, shift)| ((tag, NO_ID), shift))
    }

    /// Adds what `setfacl` would: the three entries of `mode`, and a mask if one is needed.
    fn complete(&mut self, mode: u16) {
        for (key, shift) in Self::default().mode_entries() {
            self.0.entry(key).or_insert(mode >> shift & 7);
        }
        if self.0.len() > 3 {
            let masked =
                self.0.iter().filter(|((tag, _), _)| !matches!(tag, Tag::Owner | Tag::Other));
            let all = masked.fold(0, |all, (_, permissions)| all | permissions);
            self.0.entry((Tag::Mask, NO_ID)).or_insert(all);
        }
    }

    pub fn set(self, kind: AclKind, attributes: &mut Attributes) {
        match kind {
            AclKind::Access => self.set_access(attributes),
            AclKind::Default => self.set_default(attributes),
        }
    }

    /// Makes this a node's access ACL, as the kernel would: the mode follows it, and an ACL that
    /// says no more than a mode is not kept.
    fn set_access(mut self, attributes: &mut Attributes) {
        self.complete(attributes.mode);
        let bits = self.mode_entries().map(|(key, shift)| self.0[&key] << shift);
        attributes.mode = attributes.mode & !0o777 | bits.iter().sum::<u16>();
        match self.0.len() {
            3 => attributes.xattrs.remove(ACCESS),
            _ => attributes.xattrs.set(ACCESS, self.value()),
        }
    }

    /// Makes this a directory's default ACL; an empty one takes that away.
    fn set_default(mut self, attributes: &mut Attributes) {
        if self.0.is_empty() {
            return attributes.xattrs.remove(DEFAULT);
        }
        self.complete(attributes.mode);
        attributes.xattrs.set(DEFAULT, self.value());
    }
}

/// Sets a node's mode as `chmod` does, which takes its access ACL along.
pub fn chmod(attributes: &mut Attributes, mode: u16) {
    attributes.mode = mode;
    if let Some(mut acl) = attributes.xattrs.get(ACCESS).and_then(Acl::from_value) {
        for (key, shift) in acl.mode_entries() {
            acl.0.insert(key, mode >> shift & 7);
        }
        attributes.xattrs.set(ACCESS, acl.value());
    }
}
