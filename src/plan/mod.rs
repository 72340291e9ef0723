//! Options and a tree to an immutable [`Layout`]. The planner is pure, and every "does not fit"
//! is raised here.

mod budget;
pub(crate) mod demand;
pub(crate) mod directory;
mod geometry;
pub(crate) mod groups;
mod identity;
pub(crate) mod inventory;
pub(crate) mod journal;
mod last_group;
mod layout;
mod limit;
pub(crate) mod node;
pub(crate) mod placement;
mod quota;
pub(crate) mod regions;
pub(crate) mod settings;
pub(crate) mod shapes;
mod sizing;
mod space;
mod space_map;
mod superblock;
mod tables;
mod validate;
mod warnings;
pub(crate) mod xattrs;

pub(crate) use layout::Filesystem;
pub use layout::Layout;

use crate::{Feature, Options, Result, Tree};
use identity::Identity;
use inventory::Inventory;
use settings::Settings;
use shapes::Shapes;
use std::sync::LazyLock;

impl Options {
    /// Checks that the options agree with each other, as [`plan`] does first. Calling this before
    /// reading a large tree reports a mistake sooner.
    ///
    /// # Errors
    /// The first rule that they break.
    pub fn check(&self) -> Result<(), crate::OptionError> {
        Settings::new(self).map(drop)
    }
}

/// Decides the size of an image and the owner of every block in it, reading and writing nothing.
///
/// # Errors
/// The options must agree with each other, and the tree must fit the features and the size.
pub fn plan<'tree>(tree: &'tree Tree, options: &Options) -> Result<Layout<'tree>> {
    static NONE: LazyLock<Shapes> = LazyLock::new(Shapes::new);
    plan_shaped(tree, &NONE, options)
}

pub(crate) fn plan_shaped<'t>(
    tree: &'t Tree,
    shapes: &'t Shapes,
    options: &Options,
) -> Result<Layout<'t>> {
    let settings = Settings::new(options)?;
    let (identity, inventory) = rayon::join(
        || Identity::of(tree, &settings),
        || Inventory::numbered(tree, shapes, &settings),
    );
    let warnings = warnings::of(tree, &settings);
    if settings.has(Feature::JournalDev) {
        return Ok(Layout { warnings, ..journal::device_alone(tree, &settings, &identity)? });
    }
    let hash_seed = options.hash_seed.unwrap_or_else(|| identity.hash_seed());
    let inventory = inventory?.shaped(&settings, hash_seed)?;
    let fit = sizing::choose(&settings, &inventory)?;
    Ok(Layout { warnings, ..Layout::of_filesystem(settings, inventory, fit, &identity) })
}
