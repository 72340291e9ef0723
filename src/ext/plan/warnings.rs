//! Warnings about what a tree and its options ask for that is allowed, but seldom meant.

use super::settings::Settings;
use crate::diag::warning::{Warning, Warnings};
use crate::tree::NodeId;
use crate::{Feature, OptionConcern, SourceConcern, Tree};

/// The permission of "others" to search a directory.
const OTHERS_SEARCH: u16 = 0o001;
/// The kernel refuses to resize a mounted filesystem that has one of these.
const NO_ONLINE_GROWTH: [(Feature, OptionConcern); 2] = [
    (Feature::SparseSuper2, OptionConcern::NoOnlineGrowth),
    (Feature::ReadOnly, OptionConcern::ReadOnlyGrowth),
];

/// The warnings of the tree, then the planner's own.
pub(crate) fn of(tree: &Tree, settings: &Settings) -> Vec<Warning> {
    let mut own = Warnings::default();
    let root = &tree.node(NodeId::ROOT).attributes;
    if root.mode & OTHERS_SEARCH == 0 && !settings.has(Feature::JournalDev) {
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
