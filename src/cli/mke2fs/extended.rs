//! What `-E` asks for.

use super::list::{Item, items};
use super::messages::fail;
use super::values::{Amount, integer, integer_or_zero};
use crate::cli::failure::Result;
use crate::ext::format::inode::FileType;
use crate::{QuotaKind, Uuid};
use std::collections::BTreeSet;

const KEYS: &str = "android_sparse, assume_storage_prezeroed, desc_size, discard, encoding, \
    encoding_flags, hash_seed, lazy_itable_init, lazy_journal_init, mmp_update_interval, \
    no_copy_xattrs, nodiscard, num_backup_sb, offset, orphan_file_size, packed_meta_blocks, \
    quotatype, resize, revision, root_owner, root_perms, root_selinux, stride or stripe_width";

/// A field that is `None` was not given, and is left to mke2fs.conf.
#[derive(Default)]
pub(crate) struct Extended {
    pub root_owner: Option<(u32, u32)>,
    pub root_mode: Option<u16>,
    pub root_label: Option<String>,
    pub no_copy_xattrs: bool,
    pub hash_seed: Option<Uuid>,
    pub lazy_inode_tables: Option<bool>,
    pub lazy_journal: Option<bool>,
    pub discard: Option<bool>,
    pub prezeroed: bool,
    pub offset: u64,
    pub android_sparse: bool,
    pub stride: u16,
    pub stripe_width: u32,
    pub resize: Option<Amount>,
    pub descriptor_size: Option<u16>,
    pub backups: Option<u8>,
    pub packed_metadata: Option<bool>,
    pub quota_types: Option<BTreeSet<QuotaKind>>,
    pub revision: Option<u32>,
    pub casefold: bool,
    pub casefold_strict: Option<bool>,
    pub orphan_file_size: Option<Amount>,
    pub mmp_interval: Option<u16>,
}

impl Extended {
    pub(crate) fn apply(&mut self, list: &str) -> Result {
        items("-E", list).try_for_each(|item| self.set(&item))
    }

    fn set(&mut self, item: &Item<'_>) -> Result {
        match item.key {
            "root_owner" => self.root_owner = Some(owner(item)?),
            "root_perms" => {
                self.root_mode = Some(item.parsed("an octal mode, such as 0755", mode)?)
            }
            "root_selinux" => self.root_label = Some(item.text()?.into()),
            "no_copy_xattrs" => self.no_copy_xattrs = item.switch()?,
            "hash_seed" => self.hash_seed = Some(item.parsed("a UUID", |text| text.parse().ok())?),
            "lazy_itable_init" => self.lazy_inode_tables = Some(item.switch()?),
            "lazy_journal_init" => self.lazy_journal = Some(item.switch()?),
            "discard" => self.discard = Some(item.switch()?),
            "nodiscard" => self.discard = Some(!item.switch()?),
            "assume_storage_prezeroed" => self.prezeroed = item.switch()?,
            "offset" => self.offset = item.number()?,
            "android_sparse" => self.android_sparse = item.switch()?,
            "stride" => self.stride = item.number()?,
            "stripe_width" | "stripe-width" => self.stripe_width = item.number()?,
            "resize" => self.resize = Some(item.amount()?),
            "desc_size" | "desc-size" => {
                let expected = "a power of two from 64 to 1024";
                self.descriptor_size = Some(item.parsed(expected, descriptor_size)?);
            }
            "num_backup_sb" => self.backups = Some(item.number()?),
            "packed_meta_blocks" => self.packed_metadata = Some(item.switch()?),
            "quotatype" => {
                let expected = "some of usrquota:grpquota:prjquota";
                self.quota_types = Some(item.parsed(expected, quota_types)?);
            }
            "revision" => self.revision = Some(item.number()?),
            "encoding" => {
                item.parsed("utf8", |encoding| is_utf8(encoding).then_some(()))?;
                self.casefold = true;
            }
            "encoding_flags" => {
                self.casefold_strict = Some(item.parsed("strict or nostrict", is_strict)?);
            }
            "orphan_file_size" => self.orphan_file_size = Some(item.amount()?),
            "mmp_update_interval" => self.mmp_interval = Some(item.number()?).filter(|&n| n > 0),
            "test_fs" => {
                return Err(fail("-E test_fs is not supported; run tune2fs -E test_fs afterwards"));
            }
            _ => return Err(item.unknown(KEYS)),
        }
        Ok(())
    }
}

/// `root_owner` without a value means the user and group that run the program.
fn owner(item: &Item<'_>) -> Result<(u32, u32)> {
    if !item.has_value() {
        return Ok(crate::host::process::user_and_group());
    }
    item.parsed("two numbers, such as 0:0", |text| {
        let (uid, gid) = text.split_once(':')?;
        Some((integer_or_zero(uid)?, integer_or_zero(gid)?))
    })
}

/// The mode may include `S_IFDIR`, as `st_mode` does.
fn mode(text: &str) -> Option<u16> {
    let mode = u16::from_str_radix(text, 8).ok()?;
    Some(mode & !FileType::Directory.mode_bits()).filter(|&mode| mode <= 0o7777)
}

fn descriptor_size(text: &str) -> Option<u16> {
    integer(text).filter(|size: &u16| size.is_power_of_two() && (64..=1024).contains(size))
}

/// Whether this names the one encoding that ext4 has.
pub(crate) fn is_utf8(encoding: &str) -> bool {
    matches!(encoding, "utf8" | "utf8-12.1")
}

pub(crate) fn is_strict(flags: &str) -> Option<bool> {
    match flags {
        "strict" => Some(true),
        "nostrict" => Some(false),
        _ => None,
    }
}

fn quota_types(list: &str) -> Option<BTreeSet<QuotaKind>> {
    let mut kinds = BTreeSet::new();
    for word in list.split(':').filter(|word| !word.is_empty()) {
        let kind = match word.trim_start_matches('^').trim_end_matches("quota") {
            "usr" => QuotaKind::User,
            "grp" => QuotaKind::Group,
            "prj" => QuotaKind::Project,
            _ => return None,
        };
        if word.starts_with('^') {
            kinds.remove(&kind);
        } else {
            kinds.insert(kind);
        }
    }
    // `^usrquota` alone looks like "all the others" but selects nothing, so it is refused.
    (!kinds.is_empty() || list.is_empty()).then_some(kinds)
}
