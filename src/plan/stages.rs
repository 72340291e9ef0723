//! The entry points of the planner, which run its stages in order.

use super::identity::Identity;
use super::inventory::{self, Overrides};
use super::layout::{self, Layout};
use super::settings::Settings;
use super::taken::Taken;
use super::{search, validate, warnings};
use crate::{Feature, OptionError, Options, Result, Tree};
use std::sync::LazyLock;

impl Options {
    /// Checks that the options agree with each other, as [`plan`] does first. Calling this before
    /// reading a large tree reports a mistake sooner.
    ///
    /// # Errors
    /// The first rule that they break.
    pub fn check(&self) -> Result<(), OptionError> {
        checked_settings(self).map(drop)
    }
}

/// Decides the size of an image and the owner of every block in it, reading and writing nothing.
///
/// # Errors
/// The options must agree with each other, and the tree must fit the features and the size.
pub fn plan<'tree>(tree: &'tree Tree, options: &Options) -> Result<Layout<'tree>> {
    plan_around(tree, options, &Taken::default())
}

/// Plans an image in which some paths keep inode numbers and blocks that they already have.
///
/// # Errors
/// Those of [`plan`]. Besides, each path in `taken` must be in the tree, no two may take the same
/// number or block, and no block may be one that the format keeps for a superblock or descriptors.
pub fn plan_around<'tree>(
    tree: &'tree Tree,
    options: &Options,
    taken: &Taken,
) -> Result<Layout<'tree>> {
    static NONE: LazyLock<Overrides> = LazyLock::new(Overrides::new);
    plan_with_overrides(tree, options, taken, &NONE)
}

/// Runs every stage. Only test fixtures have `overrides`.
pub fn plan_with_overrides<'t>(
    tree: &'t Tree,
    options: &Options,
    taken: &Taken,
    overrides: &'t Overrides,
) -> Result<Layout<'t>> {
    let settings = checked_settings(options)?;
    let (identity, numbered) = rayon::join(
        || Identity::of(tree, &settings),
        || inventory::number(&settings, tree, taken, overrides),
    );
    let warnings = warnings::of(tree, &settings);
    if settings.has(Feature::JournalDev) {
        return Ok(Layout { warnings, ..layout::of_journal_device(&settings, tree, &identity)? });
    }
    let hash_seed = options.hash_seed.unwrap_or_else(|| identity.hash_seed());
    let inventory = inventory::measure(&settings, numbered?, hash_seed)?;
    let fit = search::choose_size(&settings, &inventory)?;
    Ok(Layout { warnings, ..layout::of_filesystem(settings, inventory, fit, &identity) })
}

/// The first stage.
pub fn checked_settings(options: &Options) -> Result<Settings, OptionError> {
    let settings = Settings::unchecked(options)?;
    validate::check(&settings)?;
    Ok(settings.without_bigalloc_of_1k())
}
