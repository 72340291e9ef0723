//! What `-j` and `-J` ask for.

use super::list::items;
use super::messages::fail;
use super::values::{Amount, KIB, MIB};
use crate::cli::failure::Result;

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
