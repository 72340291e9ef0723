//! The lists of `name=value` that `-E` and `-J` take.

use super::messages::{fail, invalid};
use super::values::{Amount, number};
use crate::cli::failure::Result;
use crate::{QuotaKind, Uuid};
use std::collections::BTreeSet;

/// One member of a list.
struct Item<'a> {
    key: &'a str,
    /// The flag and the key, for messages.
    name: String,
    value: Option<&'a str>,
}

fn items<'a>(flag: &'a str, list: &'a str) -> impl Iterator<Item = Item<'a>> {
    list.split(',').filter(|item| !item.is_empty()).map(move |item| {
        let (key, value) = item.split_once('=').map_or((item, None), |(k, v)| (k, Some(v)));
        Item { key, name: format!("{flag} {}", key.escape_debug()), value }
    })
}

impl Item<'_> {
    fn text(&self) -> Result<&str> {
        self.value.ok_or_else(|| fail(format!("{} needs a value", self.name)))
    }

    fn number<T: TryFrom<u64>>(&self) -> Result<T> {
        number(&self.name, self.text()?)
    }

    fn amount(&self) -> Result<Amount> {
        Amount::parse(&self.name, self.text()?)
    }

    /// On unless its value is 0.
    fn switch(&self) -> Result<bool> {
        Ok(self.value.is_none() || self.number::<u64>()? != 0)
    }

    fn parsed<T>(&self, expected: &str, parse: impl FnOnce(&str) -> Option<T>) -> Result<T> {
        let text = self.text()?;
        parse(text).ok_or_else(|| invalid(&self.name, text, expected))
    }

    fn owner(&self) -> Result<(u32, u32)> {
        if self.value.is_none() {
            return Ok((rustix::process::getuid().as_raw(), rustix::process::getgid().as_raw()));
        }
        self.parsed("two numbers, such as 0:0", |text| {
            let (uid, gid) = text.split_once(':')?;
            number("", uid).ok().zip(number("", gid).ok())
        })
    }
}

/// What `-j` and `-J` ask for.
#[derive(Clone, Copy, Default)]
pub struct JournalArgs {
    pub mebibytes: Option<u32>,
    pub fast_commit_kibibytes: Option<u32>,
    pub location: Option<Amount>,
}

impl JournalArgs {
    pub fn apply(&mut self, list: &str) -> Result {
        for item in items("-J", list) {
            match item.key {
                "size" => self.mebibytes = Some(item.number()?).filter(|&size| size > 0),
                "fast_commit_size" => self.fast_commit_kibibytes = Some(item.number()?),
                "location" => self.location = Some(item.amount()?),
                "device" => {
                    return Err(fail(
                        "-J device is not supported: only the target is written; \
                         use ext4img build --external-journal, or tune2fs -J afterwards",
                    ));
                }
                _ => {
                    let known = "size, fast_commit_size or location";
                    return Err(fail(format!("no option {}; give {known}", item.name)));
                }
            }
        }
        Ok(())
    }
}

/// What `-E` asks for. What is `None` is left to the configuration.
#[derive(Default)]
pub struct Extended {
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
    pub fn apply(&mut self, list: &str) -> Result {
        items("-E", list).try_for_each(|item| self.set(&item))
    }

    fn set(&mut self, item: &Item<'_>) -> Result {
        match item.key {
            "root_owner" => self.root_owner = Some(item.owner()?),
            "root_perms" => {
                let mode = |text: &str| u16::from_str_radix(text, 8).ok().filter(|&m| m <= 0o7777);
                self.root_mode = Some(item.parsed("an octal mode, such as 0755", mode)?);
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
                let size = |text: &str| {
                    let size = number::<u16>("", text).ok();
                    size.filter(|size| size.is_power_of_two() && (64..=1024).contains(size))
                };
                self.descriptor_size = Some(item.parsed("a power of two from 64 to 1024", size)?);
            }
            "num_backup_sb" => self.backups = Some(item.number()?),
            "packed_meta_blocks" => self.packed_metadata = Some(item.switch()?),
            "quotatype" => {
                let expected = "some of usrquota:grpquota:prjquota";
                self.quota_types = Some(item.parsed(expected, quota_types)?);
            }
            "revision" => self.revision = Some(item.number()?),
            "encoding" => self.casefold = item.parsed("utf8", |t| is_utf8(t).then_some(true))?,
            "encoding_flags" => {
                self.casefold_strict = Some(item.parsed("strict or nostrict", is_strict)?);
            }
            "orphan_file_size" => self.orphan_file_size = Some(item.amount()?),
            "mmp_update_interval" => self.mmp_interval = Some(item.number()?).filter(|&n| n > 0),
            "test_fs" => {
                return Err(fail("-E test_fs is not supported; run tune2fs -E test_fs afterwards"));
            }
            _ => return Err(fail(format!("no option {}", item.name))),
        }
        Ok(())
    }
}

/// Whether this names the one encoding that ext4 has.
pub fn is_utf8(encoding: &str) -> bool {
    matches!(encoding, "utf8" | "utf8-12.1")
}

pub fn is_strict(flags: &str) -> Option<bool> {
    match flags {
        "strict" => Some(true),
        "nostrict" => Some(false),
        _ => None,
    }
}

fn quota_types(list: &str) -> Option<BTreeSet<QuotaKind>> {
    let mut kinds = BTreeSet::new();
    for word in list.split(':') {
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
    Some(kinds)
}
