//! What `-E`, `-j` and `-J` ask for, in lists of `name=value`.

use super::messages::{fail, invalid};
use super::values::{Amount, KIB, MIB, integer, integer_or_zero, number};
use crate::cli::failure::{Failure, Result};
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

/// One member of a list.
pub(crate) struct Item<'a> {
    pub key: &'a str,
    /// The flag and the key, for messages.
    name: String,
    value: Option<&'a str>,
}

pub(crate) fn items<'a>(flag: &'a str, list: &'a str) -> impl Iterator<Item = Item<'a>> {
    list.split(',').filter(|item| !item.is_empty()).map(move |item| {
        let (key, value) = match item.split_once('=') {
            Some((key, value)) => (key, Some(value)),
            None => (item, None),
        };
        Item { key, name: format!("{flag} {}", key.escape_debug()), value }
    })
}

impl Item<'_> {
    fn has_value(&self) -> bool {
        self.value.is_some()
    }

    pub(crate) fn text(&self) -> Result<&str> {
        self.value.ok_or_else(|| fail(format!("{} needs a value", self.name)))
    }

    pub(crate) fn number<T: TryFrom<u64>>(&self) -> Result<T> {
        number(&self.name, self.text()?)
    }

    pub(crate) fn amount(&self) -> Result<Amount> {
        Amount::parse(&self.name, self.text()?)
    }

    /// On unless its value is 0.
    pub(crate) fn switch(&self) -> Result<bool> {
        Ok(!self.has_value() || self.number::<u64>()? != 0)
    }

    pub(crate) fn parsed<T>(
        &self,
        expected: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Result<T> {
        let text = self.text()?;
        parse(text).ok_or_else(|| invalid(&self.name, text, expected))
    }

    /// The error for a key that is none of those `known`.
    pub(crate) fn unknown(&self, known: &str) -> Failure {
        fail(format!("no option {}; give {known}", self.name))
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct JournalArgs {
    /// `-j` or `-J size` was given, which turns the journal on. The other `-J` options only describe
    /// a journal that is on already.
    pub asked: bool,
    /// The program's name turns the journal on.
    pub implied: bool,
    pub log_bytes: Option<u64>,
    pub fast_commit_bytes: Option<u64>,
    pub location: Option<Amount>,
}

impl JournalArgs {
    pub(crate) fn wanted(self) -> bool {
        self.asked || self.implied
    }

    /// Whether `-j` or `-J` said anything.
    pub(crate) fn is_given(self) -> bool {
        Self { implied: false, ..self } != Self::default()
    }

    pub(crate) fn apply(&mut self, list: &str) -> Result {
        for item in items("-J", list) {
            let bytes = |unit: u64| item.number().map(|count: u32| u64::from(count) * unit);
            match item.key {
                "size" => {
                    self.log_bytes = Some(bytes(MIB)?).filter(|&bytes| bytes > 0);
                    (self.asked, self.implied) = (self.log_bytes.is_some(), false);
                }
                "fast_commit_size" => {
                    self.fast_commit_bytes = Some(bytes(KIB)?).filter(|&bytes| bytes > 0)
                }
                "location" => self.location = Some(item.amount()?),
                "device" => {
                    return Err(fail(
                        "-J device is not supported, since only the target is written; \
                         use -O ^has_journal and then tune2fs -J device, \
                         or ext4img build --external-journal",
                    ));
                }
                "v1_superblock" => {
                    return Err(fail("-J v1_superblock is not supported; leave it out"));
                }
                _ => return Err(item.unknown("size, fast_commit_size or location")),
            }
        }
        Ok(())
    }
}
