//! Works out the blocks that each inode needs.

use super::claims::Claims;
use super::demand::Demand;
use super::inodes::{Inventory, Role};
use super::node::SpecialDirectory;
use super::quota;
use crate::Result;
use crate::format::hash::NameHasher;
use crate::format::units::{Block, InodeNumber};
use crate::plan::settings::Settings;
use crate::plan::taken::Conflict;
use rayon::prelude::*;
use uuid::Uuid;

/// Completes an inventory whose inodes have their numbers.
pub fn measure<'t>(
    settings: &Settings,
    mut inventory: Inventory<'t>,
    hash_seed: Uuid,
) -> Result<Inventory<'t>> {
    inventory.hash_seed = hash_seed;
    add_demands(settings, &mut inventory)?;
    quota::add_demands(settings, &mut inventory);
    settle_claims(settings, &mut inventory)?;
    Ok(inventory)
}

fn add_demands(settings: &Settings, inventory: &mut Inventory<'_>) -> Result<()> {
    let signed = !settings.options.unsigned_hash;
    let hasher = NameHasher::new(settings.options.hash, signed, inventory.hash_seed.into_bytes());
    let (root, lost_found) =
        (inventory.row(InodeNumber::ROOT), inventory.row(inventory.lost_found));
    let values = &inventory.xattrs.values;
    inventory.demands.resize_with(inventory.roles.len(), Demand::default);
    let rows = inventory.roles.par_iter_mut().zip(&mut inventory.demands).enumerate();
    let failures = rows.filter_map(|(row, (role, demand))| {
        match role {
            Role::Node(named) => {
                let special = (row == root).then_some(SpecialDirectory::Root);
                let special =
                    special.or((row == lost_found).then_some(SpecialDirectory::LostFound));
                match named.measure(settings, &hasher, special) {
                    Ok(needed) => *demand = needed,
                    Err(limit) => return Some((row, limit)),
                }
            }
            Role::XattrValue(index) => {
                let len = values[*index].bytes.len() as u64;
                *demand = Demand::solid(settings, settings.block_size.blocks_for(len));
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

/// Cuts each claim down to what its inode needs, and checks that no two of them overlap.
fn settle_claims(settings: &Settings, inventory: &mut Inventory<'_>) -> Result<()> {
    let mut by_inode = std::mem::take(&mut inventory.claims.by_inode);
    by_inode.iter_mut().for_each(|(&number, claim)| claim.trim_to(inventory.demand(number)));
    inventory.claims = Claims::new(by_inode);
    let runs = &inventory.claims.in_disk_order;
    match runs.iter().zip(runs.iter().skip(1)).find(|(first, next)| next.0.start < first.0.end) {
        Some(((_, owner), (run, other))) => {
            let block = Block(run.start.0 * settings.cluster_blocks());
            Err(Conflict::SharedBlock(inventory.path(*owner), block).at(&inventory.path(*other)))
        }
        None => Ok(()),
    }
}
