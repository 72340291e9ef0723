//! Checks that a plan leaves the deferred files of an edit as they are stored. They have no rows, so no
//! stage would notice if they had to move or change.
//!
//! A plan that fails here is made again once every file has been read.

use super::inherit;
use super::layout::Layout;
use super::reuse::Scope;
use crate::ext::old::OldImage;
use crate::{Error, Options, Result, Timestamp};
use std::collections::HashSet;

fn require(holds: bool) -> Result<()> {
    holds.then_some(()).ok_or_else(|| Error::syntax("the edit needs files that it has not read"))
}

/// Only the label and the size may change, and no time of a deferred file may need clamping.
pub(super) fn check_options(old: &OldImage, options: &Options, scope: Scope) -> Result<()> {
    let Options { label, size, source_date_epoch, .. } = options.clone();
    let allowed = Options { label, size, source_date_epoch, ..inherit::options_of(&old.survey) };
    let epoch = source_date_epoch.map(|epoch| Timestamp::new(epoch.cast_signed(), 0));
    require(
        scope == Scope::Groups
            && *options == allowed
            && epoch.is_none_or(|epoch| old.deferred.latest <= Some(epoch)),
    )
}

/// Their blocks and inode tables must stay where they are, and their directories as they are stored.
pub(super) fn check_layout(old: &OldImage, layout: &Layout<'_>) -> Result<()> {
    let Some(fs) = &layout.filesystem else { return require(false) };
    let mut directories = HashSet::<_>::from_iter(&old.deferred.directories);
    for carried in fs.inventory.carried.iter().flatten().filter(|it| it.same.body) {
        directories.remove(&carried.id);
    }
    let (survey, tables) = (&old.survey, fs.groups.iter().map(|plan| &plan.tables));
    require(
        directories.is_empty()
            && fs.placement.in_place.has_deferred_files
            && fs.unchanged.seed
            && fs.geometry.inodes_per_group == survey.geometry.inodes_per_group
            && tables.take(survey.tables.len()).eq(&survey.tables),
    )
}
