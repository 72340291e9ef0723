//! The entry points of the planner, which run its stages in order.

use super::identity::{Identity, with_content_digest};
use super::inventory::{self, Overrides};
use super::layout::{self, Layout};
use super::settings::Settings;
use super::taken::Taken;
use super::{inherit, search, validate, warnings};
use crate::{Feature, OptionError, Options, Result, Tree};
use std::sync::LazyLock;

pub(crate) static NO_OVERRIDES: LazyLock<Overrides> = LazyLock::new(Overrides::new);

impl Options {
    /// Checks that the options agree with each other, as [`plan`] does first. Calling this before
    /// reading a large tree reports a mistake sooner.
    ///
    /// # Errors
    /// The first rule that they break.
    pub fn check(&self) -> Result<(), OptionError> {
        checked_settings(self, None).map(drop)
    }
}

/// Decides the size of an image and the owner of every block in it. It writes nothing, and reads
/// nothing unless [`Options::uuid_covers_content`] is set.
///
/// # Errors
/// The options must agree with each other, and the tree must fit the features and the size.
pub fn plan<'tree>(tree: &'tree Tree, options: &Options) -> Result<Layout<'tree>> {
    run(tree, &with_content_digest(options, tree)?, None, &NO_OVERRIDES)
}

/// Plans a test fixture.
pub(crate) fn plan_with_overrides<'t>(
    tree: &'t Tree,
    options: &Options,
    overrides: &'t Overrides,
) -> Result<Layout<'t>> {
    run(tree, &with_content_digest(options, tree)?, None, overrides)
}

/// Runs every stage.
pub(crate) fn run<'t>(
    tree: &'t Tree,
    options: &Options,
    taken: Option<Taken<'_>>,
    overrides: &'t Overrides,
) -> Result<Layout<'t>> {
    let settings = checked_settings(options, taken)?;
    let (identity, numbered) = rayon::join(
        || Identity::of(tree, &settings),
        || inventory::number(&settings, tree, taken, overrides),
    );
    let warnings = warnings::of(tree, &settings);
    if settings.has(Feature::JournalDev) {
        return Ok(Layout { warnings, ..layout::of_journal_device(&settings, tree, &identity)? });
    }
    let hash_seed = settings.options.hash_seed.unwrap_or_else(|| identity.hash_seed());
    let inventory = inventory::measure(&settings, numbered?, taken, hash_seed)?;
    let fit = search::choose_size(&settings, &inventory, taken)?;
    let base = taken.map(|taken| taken.survey);
    Ok(Layout { warnings, ..layout::of_filesystem(settings, inventory, fit, base, &identity) })
}

/// The first stage.
pub(crate) fn checked_settings(
    options: &Options,
    taken: Option<Taken<'_>>,
) -> Result<Settings, OptionError> {
    let mut settings = Settings::unchecked(options)?;
    validate::check(&settings)?;
    if let Some(taken) = taken {
        inherit::fill(&mut settings, taken);
    }
    Ok(settings.without_bigalloc_of_1k())
}
