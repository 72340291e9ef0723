//! The entry points of the planner, which run its stages in order and collect its warnings.

use super::identity::{Identity, with_content_digest};
use super::inventory::{self, Overrides};
use super::layout::{self, Layout};
use super::reuse::Reuse;
use super::settings::Settings;
use super::{inherit, search, validate};
use crate::diag::warning::{Warning, Warnings};
use crate::ext::old::OldImage;
use crate::ext::survey::BaseInodeId;
use crate::tree::NodeId;
use crate::{Feature, Node, OptionConcern, OptionError, Options, Result, SourceConcern, Tree};
use std::sync::LazyLock;

pub(crate) static NO_OVERRIDES: LazyLock<Overrides> = LazyLock::new(Overrides::default);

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
    run(tree, &with_content_digest(options, tree)?, None, None, &NO_OVERRIDES)
}

/// Plans a test fixture.
pub(crate) fn plan_with_overrides<'t>(
    tree: &'t Tree,
    options: &Options,
    overrides: &'t Overrides,
) -> Result<Layout<'t>> {
    run(tree, &with_content_digest(options, tree)?, None, None, overrides)
}

/// Runs every stage.
pub(crate) fn run<'t>(
    tree: &'t Tree,
    options: &Options,
    reuse: Option<Reuse<'_>>,
    old: Option<&'t OldImage>,
    overrides: &'t Overrides,
) -> Result<Layout<'t>> {
    let settings = checked_settings(options, reuse)?;
    let (identity, numbered) = rayon::join(
        || Identity::of(tree, &settings),
        || inventory::number(&settings, tree, reuse, old, overrides),
    );
    let warnings = warnings_of(tree, &settings, old);
    if settings.has(Feature::JournalDev) {
        return Ok(Layout { warnings, ..layout::of_journal_device(&settings, tree, &identity)? });
    }
    let hash_seed = settings.options.hash_seed.unwrap_or_else(|| identity.hash_seed());
    let inventory = inventory::measure(&settings, numbered?, reuse, hash_seed)?;
    crate::diag::cancel::check()?;
    let fit = search::choose_size(&settings, &inventory, reuse)?;
    crate::diag::cancel::check()?;
    let base = reuse.map(|reuse| reuse.survey);
    Ok(Layout { warnings, ..layout::of_filesystem(settings, inventory, fit, base, &identity) })
}

/// The first stage.
pub(crate) fn checked_settings(
    options: &Options,
    reuse: Option<Reuse<'_>>,
) -> Result<Settings, OptionError> {
    options.check_ext()?;
    let mut settings = Settings::unchecked(options)?;
    validate::check(&settings)?;
    if let Some(reuse) = reuse {
        inherit::fill(&mut settings, reuse);
    }
    Ok(settings.without_bigalloc_of_1k())
}

/// The permission of "others" to search a directory.
const OTHERS_SEARCH: u16 = 0o001;
/// The kernel refuses to resize a mounted filesystem that has one of these.
const NO_ONLINE_GROWTH: [(Feature, OptionConcern); 2] = [
    (Feature::SparseSuper2, OptionConcern::NoOnlineGrowth),
    (Feature::ReadOnly, OptionConcern::ReadOnlyGrowth),
];

/// The warnings of the tree, then the planner's own.
fn warnings_of(tree: &Tree, settings: &Settings, old: Option<&OldImage>) -> Vec<Warning> {
    let mut own = Warnings::default();
    let is_private = |root: &Node| root.attributes.mode & OTHERS_SEARCH == 0;
    let was_private = old.is_some_and(|old| is_private(&old.inode(BaseInodeId::ROOT).node));
    if is_private(tree.node(NodeId::ROOT)) && !was_private && !settings.has(Feature::JournalDev) {
        own.add(Warning::new(SourceConcern::PrivateRoot).at_path(b"/"));
    }
    for (feature, concern) in NO_ONLINE_GROWTH {
        if settings.options.grow_to.is_some() && settings.has(feature) {
            own.add(Warning::new(concern));
        }
    }
    let interval = settings.options.check_interval;
    if settings.options.bare_check_interval == Some(interval) {
        own.add(Warning::new(OptionConcern::BareCheckInterval(interval)));
    }
    tree.warnings().cloned().chain(own).collect()
}
