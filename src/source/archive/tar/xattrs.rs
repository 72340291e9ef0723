//! The PAX records that carry extended attributes, ACLs and SELinux labels.

use crate::codec::tar::pax::Records;
use crate::diag::error::input::MAX_XATTRS;
use crate::source::acl::AclKind;
use crate::source::archive::TextAcls;
use crate::{ArchiveProblem, Result, Xattrs};
use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use std::collections::BTreeMap;

pub(crate) const NFS4_ACL: &[u8] = b"system.nfs4_acl";

/// Adds a member's extended attributes to `xattrs`, and returns the ACLs that it has only as text.
pub(crate) fn read(records: &Records<'_>, xattrs: &mut Xattrs) -> Result<TextAcls> {
    let with_prefix = |prefix: &'static [u8]| -> Result<BTreeMap<_, _>> {
        let mut by_name = BTreeMap::new();
        for (name, value) in records.with_prefix(prefix) {
            by_name.insert(name, value);
            if by_name.len() > MAX_XATTRS {
                return Err(ArchiveProblem::TooManyXattrs.into());
            }
        }
        Ok(by_name)
    };
    let mut found = BTreeMap::new();
    if let Some(label) = records.get("RHT.security.selinux") {
        found.insert(
            b"security.selinux".to_vec(),
            [label.strip_suffix(b"\0").unwrap_or(label), b"\0"].concat(),
        );
    }
    // ext4 cannot hold an NFSv4 ACL. It is made an attribute here, so that it is later left out
    // with the same warning as any other foreign attribute.
    if let Some(acl) = records.get("SCHILY.acl.ace") {
        found.insert(NFS4_ACL.into(), acl.into());
    }
    // bsdtar writes each attribute as both a `LIBARCHIVE` and a `SCHILY` record, with the same
    // percent-encoded name. GNU tar writes only the latter, and encodes only `%` and `=`.
    let encoded = with_prefix(b"LIBARCHIVE.xattr.")?;
    for (name, value) in
        with_prefix(b"SCHILY.xattr.")?.into_iter().filter(|(name, _)| !encoded.contains_key(name))
    {
        found.insert(percent_decoded(name, |byte| b"%=".contains(&byte)), value.into());
    }
    for (name, value) in encoded {
        let unpadded = value.split(|&byte| byte == b'=').next().unwrap_or_default();
        let value = STANDARD_NO_PAD
            .decode(unpadded)
            .map_err(|_| ArchiveProblem::Damaged("an extended attribute"))?;
        found.insert(percent_decoded(name, |_| true), value);
    }
    found.into_iter().for_each(|(name, value)| xattrs.set(name, value));

    let acls = [("SCHILY.acl.access", AclKind::Access), ("SCHILY.acl.default", AclKind::Default)];
    let as_text = acls.into_iter().filter_map(|(key, kind)| {
        let text =
            records.get(key).filter(|_| xattrs.get(kind.xattr()).is_none_or(<[u8]>::is_empty))?;
        Some((kind, String::from_utf8_lossy(text).into_owned()))
    });
    Ok(as_text.collect())
}

/// Decodes the `%XX` escapes of those bytes for which `encoded` is true, and keeps all others.
fn percent_decoded(mut text: &[u8], encoded: impl Fn(u8) -> bool) -> Vec<u8> {
    let mut bytes = Vec::new();
    while let [first, rest @ ..] = text {
        let digits =
            rest.get(..2).filter(|_| *first == b'%').and_then(|digits| str::from_utf8(digits).ok());
        let escape = digits
            .and_then(crate::util::text::unhex)
            .map(|byte| byte[0])
            .filter(|&byte| encoded(byte));
        bytes.push(escape.unwrap_or(*first));
        text = if escape.is_some() { &rest[2..] } else { rest };
    }
    bytes
}
