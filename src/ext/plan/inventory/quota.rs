//! The quota files, with the usage of every user, group and project.

use super::demand::Demand;
use super::inodes::{Inventory, Role};
use super::node::NamedInode;
use crate::QuotaKind;
use crate::ext::format::quota::{self, Usage};
use crate::ext::format::units::InodeNumber;
use crate::ext::plan::settings::Settings;
use std::collections::BTreeMap;

/// The quota file of one kind. `bytes` gives the space that an inode is charged.
pub(crate) fn file(
    inventory: &Inventory<'_>,
    kind: QuotaKind,
    bytes: impl Fn(InodeNumber, &NamedInode<'_>) -> u64,
) -> Vec<u8> {
    let limits = inventory.quota_limits.get(&kind).cloned().unwrap_or_default();
    let mut usage: BTreeMap<u32, Usage> = limits.ids().map(|id| (id, Usage::default())).collect();
    for (number, named) in inventory.nodes() {
        let attributes = &named.node.attributes;
        let id = match kind {
            QuotaKind::User => attributes.uid,
            QuotaKind::Group => attributes.gid,
            QuotaKind::Project => attributes.project,
        };
        let value_inodes = named.xattrs().map_or(0, |x| x.split.outside_values().count());
        let used = usage.entry(id).or_default();
        used.bytes += bytes(number, named);
        used.inodes += 1 + value_inodes as u64;
    }
    quota::file(kind, &usage, &limits)
}

/// The length of a quota file depends on which ids there are and not on their usage, so it is known
/// before anything is placed.
pub(crate) fn add_demands(settings: &Settings, inventory: &mut Inventory<'_>) {
    for row in 0..inventory.roles.len() {
        if let Role::Quota(kind) = inventory.roles[row] {
            let len = file(inventory, kind, |_, _| 0).len() as u64;
            inventory.demands[row] = Demand::solid(settings, settings.block_size.blocks_for(len));
        }
    }
}
