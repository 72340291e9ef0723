//! Works out the blocks that each inode needs.

use super::carry;
use super::demand::Demand;
use super::node::{Before, NamedInode, SpecialDirectory};
use super::xattrs::BlockUser;
use super::{Inventory, Role};
use crate::ext::format::quota::{self, Usage};
use crate::ext::format::{InodeNumber, NameHasher};
use crate::ext::old::Standing;
use crate::ext::plan::limit;
use crate::ext::plan::reuse::Reuse;
use crate::ext::plan::settings::Settings;
use crate::ext::survey::Survey;
use crate::{Kind, QuotaKind, Result};
use rayon::prelude::*;
use std::collections::BTreeMap;
use uuid::Uuid;

/// Completes an inventory whose inodes have their numbers.
pub(crate) fn measure<'t>(
    settings: &Settings,
    mut inventory: Inventory<'t>,
    reuse: Option<Reuse<'_>>,
    hash_seed: Uuid,
) -> Result<Inventory<'t>> {
    inventory.hash_seed = hash_seed;
    // What cannot keep its blocks is measured as if it were new.
    let base = Reuse::blocks(reuse, settings);
    add_demands(settings, &mut inventory, base.and(reuse))?;
    add_quota_demands(settings, &mut inventory);
    if let Some(survey) = base {
        keep_xattr_blocks(&mut inventory, survey);
    }
    Ok(inventory)
}

fn add_demands(
    settings: &Settings,
    inventory: &mut Inventory<'_>,
    reuse: Option<Reuse<'_>>,
) -> Result<()> {
    let signed = !settings.options.unsigned_hash;
    let hasher = NameHasher::new(settings.options.hash, signed, inventory.hash_seed.into_bytes());
    let (root, lost_found) =
        (inventory.row(InodeNumber::ROOT), inventory.lost_found.map(|it| inventory.row(it)));
    let (values, base_inodes) = (&inventory.xattrs.values, &inventory.base_inodes);
    let before = |row: usize| {
        let reuse = reuse?;
        let id = base_inodes[row]?;
        let same_holes = reuse.matches.same_holes.contains(&id);
        Some(Before { base_inode: reuse.survey.inode(id), same_holes })
    };
    let (old, carried, has_old_limits) =
        (inventory.old, &inventory.carried, inventory.has_old_limits);
    let kept = |row: usize| {
        let (old, it) = (old?, carried[row].filter(|it| it.same.body)?);
        Some((it.same, old.survey.inode(it.id), old.inode(it.id)))
    };
    let may_be_inline = |row: usize| {
        let kept =
            old.and_then(|old| Some(old.inode(carried[row].filter(|it| it.same.fields)?.id)));
        kept.is_none_or(|old| carry::has_usual_fields(settings, old))
    };
    inventory.demands.resize_with(inventory.roles.len(), Demand::default);
    let rows = inventory.roles.par_iter_mut().zip(&mut inventory.demands).enumerate();
    let failures = rows.filter_map(|(row, (role, demand))| {
        match role {
            Role::Node(named) => {
                let special = (row == root).then_some(SpecialDirectory::Root);
                let special =
                    special.or((Some(row) == lost_found).then_some(SpecialDirectory::LostFound));
                let measured = match kept(row) {
                    // The limits are for what is new, and not for what the image holds already.
                    Some((same, base_inode, old)) => {
                        match has_old_limits && same.attributes && same.times {
                            true => Ok(()),
                            false => limit::check_node(settings, named.node),
                        }
                        .and_then(|()| named.measure_kept(settings, base_inode, old))
                    }
                    None => {
                        named.measure(settings, &hasher, special, before(row), may_be_inline(row))
                    }
                };
                match measured {
                    Ok(needed) => *demand = needed,
                    Err(limit) => return Some((row, limit)),
                }
            }
            Role::XattrValue(index) => {
                let len = values[*index].bytes.len() as u64;
                *demand = match kept(row) {
                    Some((_, base_inode, _)) => Demand::kept(settings, base_inode),
                    None => Demand::solid(settings, settings.block_size.blocks_for(len)),
                };
            }
            // The lengths of these depend on the other inodes, or on the size of the image.
            Role::Quota(_) | Role::Journal | Role::OrphanFile | Role::Resize | Role::Unused => {}
        }
        None
    });
    // The first failure is reported, so that the error does not depend on the threads.
    match failures.min_by_key(|(row, _)| *row) {
        Some((row, limit)) => Err(inventory.error(inventory.numbers.at(row), limit)),
        None => Ok(()),
    }
}

/// Lets inodes share the xattr blocks that they shared in the base.
fn keep_xattr_blocks(inventory: &mut Inventory<'_>, survey: &Survey) {
    let (base_inodes, carried) = (&inventory.base_inodes, &inventory.carried);
    let users = inventory.roles.iter_mut().enumerate().filter_map(|(row, role)| {
        let Role::Node(named) = role else { return None };
        Some(BlockUser {
            index: named.extra_mut()?.xattrs.as_mut()?.block.as_mut()?,
            base_block: base_inodes[row].and_then(|id| survey.inode(id).xattr_block),
            is_carried: carried.get(row).is_some_and(|it| it.is_some_and(|it| it.same.xattrs)),
        })
    });
    inventory.xattrs.regroup(users.collect());
}

/// The quota file of one kind, and whether that is an edited image's own with new figures. `bytes`
/// gives the space that an inode is charged, which may be another if any inode `has_moved`.
pub(crate) fn quota_file(
    inventory: &Inventory<'_>,
    kind: QuotaKind,
    has_moved: bool,
    bytes: impl Fn(InodeNumber, &NamedInode<'_>) -> u64,
) -> (Vec<u8>, bool) {
    let limits = inventory.quota_limits.get(&kind).cloned().unwrap_or_default();
    let mut usage: BTreeMap<u32, Usage> = limits.ids().map(|id| (id, Usage::default())).collect();
    for (number, named) in inventory.nodes() {
        let old = inventory.old.and_then(|_| inventory.carried(inventory.row(number)));
        // e2fsck counts neither a reserved inode nor an inline symlink.
        if old.is_some_and(|(_, _, old)| old.standing == Standing::Reserved)
            || (named.inline && matches!(named.node.kind, Kind::Symlink(_)))
        {
            continue;
        }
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
    let row =
        inventory.roles.iter().position(|role| matches!(role, Role::Quota(it) if *it == kind));
    let old = inventory.old.filter(|_| row.is_some_and(|row| inventory.same(row).body));
    let old_file = old.map(|old| &old.quota_files[&kind]);
    let kept = old_file.filter(|_| owns_the_same(inventory)).cloned();
    match old_file
        .filter(|_| has_moved || kept.is_none())
        .and_then(|it| quota::updated(it, &usage))
        .or(kept)
    {
        Some(file) => (file, true),
        None => (quota::file(kind, &usage, &limits), false),
    }
}

/// Whether an edit leaves every owner with the inodes that it had. Its quota files then stay as they
/// are, even if their figures were wrong.
fn owns_the_same(inventory: &Inventory<'_>) -> bool {
    let Some(old) = inventory.old.filter(|old| old.orphans.is_empty()) else { return false };
    let is_same = |(number, _)| {
        let same = inventory.same(inventory.row(number));
        same.attributes && same.body && same.xattrs
    };
    let before = old.inodes.iter().filter(|it| it.standing != Standing::Special).count();
    inventory.nodes().count() == before && inventory.nodes().all(is_same)
}

/// The length of a quota file depends on which ids there are and not on their usage, so it is known
/// before anything is placed.
fn add_quota_demands(settings: &Settings, inventory: &mut Inventory<'_>) {
    for row in 0..inventory.roles.len() {
        if let Role::Quota(kind) = inventory.roles[row] {
            let (file, is_old) = quota_file(inventory, kind, false, |_, _| 0);
            if let Some(Some(carried)) = inventory.carried.get_mut(row) {
                carried.same.body = is_old;
            }
            inventory.demands[row] = match inventory.carried(row).filter(|_| is_old) {
                Some((_, base_inode, _)) => Demand::kept(settings, base_inode),
                None => Demand::solid(settings, settings.block_size.blocks_for(file.len() as u64)),
            };
        }
    }
}
