//! Sums up what an extraction could not keep.

use super::ExtractReport;
use super::listing::{Index, Listing};
use crate::ext::format::xattr::{ACCESS_ACL_NAME, DEFAULT_ACL_NAME};
use crate::ext::read::FileType;
use crate::util::text::Escaped;
use crate::{ExtractConcern, Flag, Warning};
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::sync::{Mutex, MutexGuard, PoisonError};

/// Threads may note losses in any order, and the sums are the same.
#[derive(Default)]
pub(crate) struct Losses(Mutex<Tally>);

#[derive(Default)]
struct Tally {
    /// For each concern, its first item and how often it has occurred.
    concerns: BTreeMap<ExtractConcern, (Index, u64)>,
    left_out: BTreeSet<Index>,
}

impl Losses {
    fn tally(&self) -> MutexGuard<'_, Tally> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn note(&self, index: Index, concern: ExtractConcern) {
        let mut tally = self.tally();
        let (first, count) = tally.concerns.entry(concern).or_insert((index, 0));
        (*first, *count) = (index.min(*first), *count + 1);
    }

    pub(crate) fn entry(&self, index: Index, file_type: FileType, reason: impl Display) {
        self.tally().left_out.insert(index);
        let (file_type, reason) = (file_type.words(), reason.to_string());
        self.note(index, ExtractConcern::LeftOut { file_type, reason });
    }

    pub(crate) fn is_left_out(&self, index: Index) -> bool {
        self.tally().left_out.contains(&index)
    }

    pub(crate) fn attribute(
        &self,
        index: Index,
        attribute: impl Into<String>,
        reason: impl Display,
    ) {
        let (attribute, reason) = (attribute.into(), reason.to_string());
        self.note(index, ExtractConcern::NotKept { attribute, reason });
    }

    /// An image may have any number of names of attributes, so most are counted by their namespace.
    pub(crate) fn xattr(&self, index: Index, name: &[u8], reason: impl Display) {
        let attribute = match name {
            ACCESS_ACL_NAME | DEFAULT_ACL_NAME => "ACL".into(),
            b"security.capability" | b"security.selinux" => format!("xattr {}", Escaped(name)),
            _ => format!("xattr {}.*", Escaped(name.split(|&b| b == b'.').next().unwrap_or(name))),
        };
        self.attribute(index, attribute, reason);
    }

    pub(crate) fn flag(&self, index: Index, flag: Flag, reason: impl Display) {
        self.attribute(index, format!("flag {}", flag.name()), reason);
    }

    pub(crate) fn link(&self, index: Index, reason: impl Display) {
        self.note(index, ExtractConcern::CopiedLink { reason: reason.to_string() });
    }

    pub(crate) fn report(&self, listing: &Listing<'_>) -> ExtractReport {
        let tally = self.tally();
        let warnings = tally.concerns.iter().map(|(concern, &(first, count))| Warning {
            count,
            ..Warning::new(concern.clone()).at_path(&listing.path(first))
        });
        ExtractReport {
            entries: listing.entries() - tally.left_out.len() as u64,
            data_bytes: listing.data_bytes(),
            warnings: warnings.collect(),
        }
    }
}
