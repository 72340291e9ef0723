//! PAX records, `LENGTH KEY=VALUE\n`: a member's own, and the global ones.

use crate::codec::tar_number::decimal;
use crate::{ArchiveProblem, Result};
use std::collections::BTreeMap;
use std::ops::Bound;

/// Global records apply to every later member, so their limit is far lower than that for one
/// member's own records.
const MAX_GLOBAL_BYTES: usize = 64 << 10;

/// A keyword and its value.
pub(crate) type Record<'a> = (&'a [u8], &'a [u8]);

/// Takes the first record off `bytes`.
fn next<'a>(bytes: &mut &'a [u8]) -> Option<Record<'a>> {
    let space = bytes.iter().position(|&byte| byte == b' ')?;
    let (record, rest) = bytes.split_at_checked(decimal(&bytes[..space])?)?;
    let record = record.get(space + 1..)?.strip_suffix(b"\n")?;
    let (key, value) = record.split_at(record.iter().position(|&byte| byte == b'=')?);
    *bytes = rest;
    Some((key, &value[1..]))
}

/// Parses the data of an extended header. Only zeros may follow its last record.
pub(crate) fn parse(mut bytes: &[u8]) -> Result<Vec<Record<'_>>> {
    let records = std::iter::from_fn(|| next(&mut bytes)).collect();
    if bytes.iter().any(|&byte| byte != 0) {
        return Err(ArchiveProblem::Damaged("an extended header").into());
    }
    Ok(records)
}

/// Whether a keyword is either read, or known to say nothing that an image could hold.
pub(crate) fn is_known(key: &[u8]) -> bool {
    const READ: &[&str] = &[
        "mtime",
        "path",
        "linkpath",
        "size",
        "uid",
        "gid",
        "uname",
        "gname",
        "RHT.security.selinux",
        "SCHILY.acl.access",
        "SCHILY.acl.default",
        "SCHILY.acl.ace",
        "SCHILY.devmajor",
        "SCHILY.devminor",
        "SCHILY.fflags",
        "SUN.devmajor",
        "SUN.devminor",
    ];
    // An image has one time for each file, names are bytes, and holes are found from the content.
    // The rest describes the archive itself, or the filesystem that it was made from.
    const NEEDLESS: &[&str] = &[
        "atime",
        "ctime",
        "LIBARCHIVE.creationtime",
        "charset",
        "hdrcharset",
        "SUN.holesdata",
        "comment",
        "GNU.dumpdir",
        "LIBARCHIVE.symlinktype",
        "SCHILY.acl.type",
        "SCHILY.archtype",
        "SCHILY.dev",
        "SCHILY.dir",
        "SCHILY.filetype",
        "SCHILY.ino",
        "SCHILY.nlink",
        "SCHILY.release",
        "SCHILY.tarfiletype",
    ];
    const FAMILIES: &[&str] =
        &["SCHILY.xattr.", "LIBARCHIVE.xattr.", "GNU.sparse.", "GNU.volume.", "SCHILY.volhdr."];
    READ.iter().chain(NEEDLESS).any(|known| key == known.as_bytes())
        || FAMILIES.iter().any(|prefix| key.starts_with(prefix.as_bytes()))
}

/// The records of all global (`g`) headers so far, which apply to every later member.
#[derive(Default)]
pub(crate) struct Globals {
    records: BTreeMap<Vec<u8>, Vec<u8>>,
    /// The length of all keys and values.
    len: usize,
}

impl Globals {
    pub(crate) fn update(&mut self, records: &[Record<'_>]) -> Result<()> {
        for &(key, value) in records.iter().filter(|(key, _)| *key != b"comment" && is_known(key)) {
            self.len += key.len() + value.len();
            if let Some(old) = self.records.insert(key.into(), value.into()) {
                self.len -= key.len() + old.len();
            }
            if self.len > MAX_GLOBAL_BYTES {
                let limit = MAX_GLOBAL_BYTES as u64;
                return Err(ArchiveProblem::TooLong("the global header", limit).into());
            }
        }
        Ok(())
    }
}

/// The records that apply to one member: its own, and the global ones.
pub(crate) struct Records<'a> {
    pub globals: &'a Globals,
    pub own: Vec<Record<'a>>,
}

impl Records<'_> {
    /// The records whose keys start with `prefix`, with the prefix removed. Global ones come first,
    /// so of two with the same key the later one counts.
    pub(crate) fn with_prefix(&self, prefix: &[u8]) -> impl Iterator<Item = Record<'_>> {
        let globals =
            self.globals.records.range::<[u8], _>((Bound::Included(prefix), Bound::Unbounded));
        let strip = move |(key, value)| Some((<[u8]>::strip_prefix(key, prefix)?, value));
        let globals = globals.map(|(key, value)| (&key[..], &value[..])).map_while(strip);
        globals.chain(self.own.iter().copied().filter_map(strip))
    }

    /// The value for `key`. An empty value cancels the record, so that the header's field counts
    /// again.
    pub(crate) fn get(&self, key: &str) -> Option<&[u8]> {
        let own = self.own.iter().rev().find(|(other, _)| *other == key.as_bytes());
        own.map(|(_, value)| *value)
            .or_else(|| self.globals.records.get(key.as_bytes()).map(Vec::as_slice))
            .filter(|value| !value.is_empty())
    }
}
