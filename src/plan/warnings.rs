//! What a tree and its options ask for that is allowed, and seldom meant.

use super::settings::Settings;
use crate::tree::NodeId;
use crate::warning::{Warning, Warnings};
use crate::{Feature, OptionConcern, SourceConcern, Tree};

/// The permission of "others" to search a directory.
const OTHERS_SEARCH: u16 = 0o001;
/// The kernel refuses to resize a mounted filesystem that has one of these.
const NO_ONLINE_GROWTH: [Feature; 1] = [Feature::SparseSuper2];

/// The warnings of the tree, then the planner's own.
pub fn of(tree: &Tree, settings: &Settings) -> Vec<Warning> {
    let mut own = Warnings::default();
    let root = &tree.node(NodeId::ROOT).attributes;
    if root.mode & OTHERS_SEARCH == 0 && !settings.has(Feature::JournalDev) {
        own.add(Warning::new(SourceConcern::PrivateRoot).at_path(b"/"));
    }
    if settings.options.grow_to.is_some() && NO_ONLINE_GROWTH.iter().any(|&f| settings.has(f)) {
        own.add(Warning::new(OptionConcern::NoOnlineGrowth));
    }
    tree.warnings().cloned().chain(own).collect()
}
