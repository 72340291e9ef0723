//! POSIX ACLs, which are the values of two extended attributes.
//!
//! An ACL has two binary forms, and both are a version number followed by entries. In the form that
//! `getxattr` and `setxattr` use, every entry has an id. In the form that ext4 stores, only the
//! entries for named users and named groups have one.

use super::xattr;
use crate::util::{Le16, Le32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// The size of `ext4_acl_entry_short`, an entry that has no id.
const SHORT_ENTRY: usize = std::mem::offset_of!(Entry, id);
/// `POSIX_ACL_XATTR_VERSION`: the `a_version` of `posix_acl_xattr_header`.
const SYSCALL_VERSION: u32 = 2;
/// `EXT4_ACL_VERSION`: the `a_version` of `ext4_acl_header`.
const DISK_VERSION: u32 = 1;

/// `ACL_USER_OBJ`.
const OWNER: u16 = 0x01;
/// `ACL_USER`.
const NAMED_USER: u16 = 0x02;
/// `ACL_GROUP_OBJ`.
const OWNING_GROUP: u16 = 0x04;
/// `ACL_GROUP`.
const NAMED_GROUP: u16 = 0x08;
/// `ACL_MASK`: the most permissions that named users and any group can get.
const MASK: u16 = 0x10;
/// `ACL_OTHER`.
const OTHER: u16 = 0x20;

/// `ext4_acl_entry`, which has the same fields as `posix_acl_xattr_entry`.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Entry {
    /// `e_tag`: whom the entry is for, as one of the constants above.
    tag: Le16,
    /// `e_perm`: read (4), write (2) and execute (1).
    permissions: Le16,
    /// `e_id`: the uid or gid. `getxattr` gives `ACL_UNDEFINED_ID`, all ones, where there is none.
    id: Le32,
}

/// Whether an attribute is an ACL with no entries, which `setxattr` takes to mean no ACL.
pub(crate) fn is_empty(name: &[u8], value: &[u8]) -> bool {
    (value.is_empty() || value == SYSCALL_VERSION.to_le_bytes())
        && [xattr::ACCESS_ACL_NAME, xattr::DEFAULT_ACL_NAME].contains(&name)
}

/// Converts an ACL from the form that `getxattr` gives to the stored form, or says what is wrong
/// with it.
pub(crate) fn to_disk(value: &[u8]) -> Result<Vec<u8>, &'static str> {
    let entries = value
        .strip_prefix(&SYSCALL_VERSION.to_le_bytes())
        .and_then(|entries| <[Entry]>::ref_from_bytes(entries).ok())
        .ok_or("it is not in the binary form that getxattr gives")?;
    let count = |tag: u16| entries.iter().filter(|entry| entry.tag == tag).count();
    let (named, masks) = (count(NAMED_USER) + count(NAMED_GROUP), count(MASK));
    if [OWNER, OWNING_GROUP, OTHER].map(count) != [1; 3] {
        return Err("it needs one entry each for the owner, the group and others");
    }
    if masks > 1 || (named > 0 && masks == 0) {
        return Err("it needs one mask entry");
    }
    if entries.len() != 3 + named + masks || entries.iter().any(|e| e.permissions.get() > 7) {
        return Err("an entry has an unknown tag or permission");
    }
    if !entries.is_sorted_by_key(|entry| entry.tag.get()) {
        return Err("its entries are out of order");
    }
    let mut disk = DISK_VERSION.to_le_bytes().to_vec();
    for entry in entries {
        let len = if [NAMED_USER, NAMED_GROUP].contains(&entry.tag.get()) {
            size_of::<Entry>()
        } else {
            SHORT_ENTRY
        };
        disk.extend(&entry.as_bytes()[..len]);
    }
    Ok(disk)
}

/// Converts an ACL from the form that `getxattr` gives to that of `getfacl --numeric`, or says what
/// is wrong with it.
pub(crate) fn to_text(value: &[u8]) -> Result<String, &'static str> {
    to_disk(value)?;
    let line = |bytes: &[u8]| {
        let Entry { tag, permissions, id } = crate::util::bytes::zero_extended(bytes);
        let whom = match tag.get() {
            OWNER => "user:".into(),
            NAMED_USER => format!("user:{id}"),
            OWNING_GROUP => "group:".into(),
            NAMED_GROUP => format!("group:{id}"),
            MASK => "mask:".into(),
            _ => "other:".into(),
        };
        let letter = |(bit, letter)| if permissions.get() & bit != 0 { letter } else { '-' };
        format!("{whom}:{}\n", String::from_iter([(4, 'r'), (2, 'w'), (1, 'x')].map(letter)))
    };
    Ok(value[size_of::<Le32>()..].chunks(size_of::<Entry>()).map(line).collect())
}

/// Converts a stored ACL to the form that `getxattr` gives, unless it is malformed.
pub(crate) fn from_disk(disk: &[u8]) -> Option<Vec<u8>> {
    let mut rest = disk.strip_prefix(&DISK_VERSION.to_le_bytes())?;
    let mut value = SYSCALL_VERSION.to_le_bytes().to_vec();
    while !rest.is_empty() {
        let len = match crate::util::bytes::get::<Le16>(rest, 0)?.get() {
            NAMED_USER | NAMED_GROUP => size_of::<Entry>(),
            OWNER | OWNING_GROUP | MASK | OTHER => SHORT_ENTRY,
            _ => return None,
        };
        let (entry, after) = rest.split_at_checked(len)?;
        value.extend(entry);
        value.resize(value.len() + size_of::<Entry>() - len, 0xFF);
        rest = after;
    }
    Some(value)
}
