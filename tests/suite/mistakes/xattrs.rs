//! Extended attributes.

use super::reader::{Inode, Reader, index, number, word};
use std::collections::BTreeMap;

const MAGIC: u32 = 0xEA02_0000;
const INLINE_DATA: &str = "system.data";
const PREFIXES: [&str; 8] = [
    "",
    "user.",
    "system.posix_acl_access",
    "system.posix_acl_default",
    "trusted.",
    "lustre.",
    "security.",
    "system.",
];

type Xattrs = BTreeMap<String, Vec<u8>>;

/// ext4 leaves out the ids of the entries that name no user or group.
fn acl_for_getxattr(stored: &[u8]) -> Option<Vec<u8>> {
    let (mut value, mut rest) = (vec![2, 0, 0, 0], stored.get(4..)?);
    while !rest.is_empty() {
        let len = if matches!(rest[0], 2 | 8) { 8 } else { 4 };
        value.extend(rest.split_off(..len)?);
        value.extend(&[0xFF; 4][len - 4..]);
    }
    Some(value)
}

impl Reader<'_> {
    /// The entries start at `at`, and the offsets of their values count from the start of `area`.
    fn table(&self, area: &[u8], mut at: usize) -> Option<Xattrs> {
        let mut all = Xattrs::new();
        while word(area, at)? != 0 {
            let (name_len, prefix) = (index(area, at, 1)?, index(area, at + 1, 1)?);
            (name_len < 128 || !self.makes("xattr-name-length-signed")).then_some(())?;
            let shift = usize::from(prefix > 4 && self.makes("xattr-prefix"));
            let name = String::from_utf8_lossy(area.get(at + 16..at + 16 + name_len)?);
            let start =
                usize::try_from(self.narrow("value-start", number(area, at + 2, 2)?)).ok()?;
            let start = start.checked_add(self.pick("xattr-value-offset", at, 0))?;
            let mut value = match self.pick("xattr-inode-ignored", 0, word(area, at + 4)?) {
                0 => area.get(start..)?.get(..index(area, at + 8, 4)?)?.into(),
                own => self.content(
                    &self.inode(self.narrow("value-inode", own.into()).try_into().ok()?)?,
                )?,
            };
            if matches!(prefix, 2 | 3) && !self.makes("acl-raw") {
                value = acl_for_getxattr(&value)?;
            }
            let is_dropped = (value.is_empty() && self.makes("xattr-empty-value"))
                || (name.is_empty() && self.makes("xattr-empty-name"));
            if !is_dropped {
                all.insert(format!("{}{name}", PREFIXES.get(prefix + shift)?), value);
            }
            at += 16 + (name_len + self.pick("xattr-name-padding", 1, 0)).next_multiple_of(4);
        }
        Some(all)
    }

    fn in_inode(&self, inode: &Inode) -> Option<Xattrs> {
        let start = self.pick("xattr-start-assumed", 160, inode.end());
        let start = self.pick("extra-isize-8-bit", 128 + (start - 128) % 256, start);
        match word(&inode.bytes, start) {
            Some(MAGIC) => self.table(&inode.bytes[start + 4..], 0),
            _ => Some(Xattrs::new()),
        }
    }

    /// The inline data that does not fit `i_block`.
    pub fn inline_rest(&self, inode: &Inode) -> Option<Vec<u8>> {
        self.in_inode(inode)?.remove(INLINE_DATA)
    }

    pub fn xattrs(&self, inode: &Inode) -> Option<Xattrs> {
        let mut all = self.pick("xattrs-in-inode-missed", Xattrs::new(), self.in_inode(inode)?);
        let block = number(&inode.bytes, 104, 4)? | number(&inode.bytes, 118, 2)? << 32;
        let block = self.pick("xattr-block-missed", 0, self.narrow("xattr-block", block));
        if block != 0 || self.makes("xattr-block-zero-read") {
            let block = self.block(block).filter(|block| word(block, 0) == Some(MAGIC))?;
            all.extend(self.table(&block, 32)?);
        }
        all.retain(|name, _| name != INLINE_DATA || self.makes("system-data-listed"));
        Some(all)
    }
}
