//! Converts one extended attribute to the form that ext4 stores, or refuses it.

use super::attribute::{Attribute, Split, stored};
use crate::Limit;
use crate::diag::error::Lift;
use crate::ext::format::xattr::{self, Namespace};
use crate::ext::format::{acl, inode};
use crate::ext::plan::settings::Settings;
use crate::{Feature, Kind, Node};

pub(crate) fn refuse(name: &[u8], reason: &'static str, lift: Option<Lift>) -> Limit {
    Limit::xattr(name, reason, lift)
}

/// `listed` is the length of the list that `listxattr` gives, up to and including this name.
pub(crate) fn encode<'t>(
    settings: &Settings,
    name: &'t [u8],
    value: &'t [u8],
    listed: usize,
) -> Result<Attribute<'t>, Limit> {
    let no = |reason| refuse(name, reason, None);
    if !settings.has(Feature::ExtAttr) {
        return Err(refuse(name, "feature ext_attr is off", Some(Lift::UseExtAttr)));
    }
    let (namespace, rest) = xattr::split_name(name).ok_or_else(|| {
        no("ext4 holds ACLs and names that start with user., trusted. or security.")
    })?;
    if name.len() > xattr::MAX_NAME
        || value.len() > xattr::MAX_VALUE
        || listed > xattr::MAX_NAME_LIST
    {
        return Err(no(
            "Linux allows names of 255 bytes, values of 64 KiB, and 64 KiB of names on a file",
        ));
    }
    let value = match namespace {
        Namespace::AccessAcl | Namespace::DefaultAcl => acl::to_disk(value).map_err(no)?.into(),
        _ => value.into(),
    };
    Ok(Attribute { namespace, name: rest, value, own_inode: None })
}

/// Refuses what the kernel would not show on this kind of node.
pub(crate) fn check_owner(node: &Node, split: &Split<'_>) -> Result<(), Limit> {
    for (name, _) in stored(&node.attributes.xattrs) {
        let reason = match (xattr::split_name(name).map(|(namespace, _)| namespace), &node.kind) {
            (_, Kind::Directory) => continue,
            (Some(Namespace::DefaultAcl), _) => "only a directory has a default ACL",
            (_, Kind::File(_)) => continue,
            (Some(Namespace::User), _) => "Linux shows it only on regular files and directories",
            (Some(Namespace::AccessAcl), Kind::Symlink(_)) => "a symlink has no ACL",
            // Before 6.17, the kernel recognises a fast symlink by its `i_blocks`, which such a
            // value raises.
            (_, Kind::Symlink(target))
                if target.len() < inode::MAP_SIZE && split.outside_values().next().is_some() =>
            {
                let reason = "Linux misreads a short symlink whose xattrs outgrow a block";
                return Err(refuse(name, reason, Some(Lift::LargerBlocksOrInodes)));
            }
            _ => continue,
        };
        return Err(refuse(name, reason, None));
    }
    Ok(())
}
