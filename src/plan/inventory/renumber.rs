//! Gives paths the inode numbers that they have already taken. A new image never gets here.

use super::claims::Claim;
use super::inodes::{Inventory, Role};
use super::numbers::Numbers;
use crate::Result;
use crate::format::units::InodeNumber;
use crate::plan::policy::order;
use crate::plan::settings::Settings;
use crate::plan::taken::{Conflict, Holding, Taken};
use std::collections::BTreeMap;

/// What each inode has taken and the path that says so, by the inode's provisional number.
type Holders<'a> = BTreeMap<InodeNumber, (&'a [u8], &'a Holding)>;

/// The inventory's numbers are provisional, and run from 1 without gaps. `find` gives a path's.
pub fn apply(
    settings: &Settings,
    inventory: &mut Inventory<'_>,
    taken: &Taken,
    find: impl Fn(&[u8]) -> Option<InodeNumber>,
) -> Result<()> {
    let mut holders = Holders::new();
    for (path, holding) in &taken.by_path {
        let number = find(path).ok_or_else(|| Conflict::NotInTree.at(path))?;
        if let Some((other, held)) = holders.insert(number, (path, holding))
            && held != holding
        {
            return Err(Conflict::OtherName(other.into()).at(path));
        }
    }
    let numbers = final_numbers(inventory.len(), &holders)?;
    for (provisional, (_, holding)) in holders {
        let claim = Claim::new(holding, settings.cluster_blocks());
        inventory.claims.by_inode.insert(numbers[provisional.index()], claim);
    }
    rewrite(inventory, &numbers);
    Ok(())
}

/// The number that each of `count` inodes ends up with, in the order of their provisional numbers.
fn final_numbers(count: u32, holders: &Holders<'_>) -> Result<Vec<InodeNumber>> {
    let is_reserved = |number| number < InodeNumber::FIRST_ORDINARY;
    let mut owners = BTreeMap::new();
    for (&provisional, &(path, holding)) in holders {
        let Some(number) = holding.number else { continue };
        if (is_reserved(number) || is_reserved(provisional)) && number != provisional {
            return Err(Conflict::ReservedInode.at(path));
        }
        if let Some(other) = owners.insert(number, path) {
            return Err(Conflict::SharedInode(other.into(), number).at(path));
        }
    }
    let mut free = order::free_inode_numbers(|number| owners.contains_key(&number));
    let choose = |provisional| match holders.get(&provisional).and_then(|(_, held)| held.number) {
        Some(pinned) => pinned,
        None if is_reserved(provisional) => provisional,
        None => free.next().expect("there are no more inodes than numbers"),
    };
    Ok((1..=count).map(InodeNumber).map(choose).collect())
}

/// Changes every mention of an inode to its final number, and sorts the rows by those.
fn rewrite(inventory: &mut Inventory<'_>, numbers: &[InodeNumber]) {
    let change = |number: &mut InodeNumber| *number = numbers[number.index()];
    change(&mut inventory.lost_found);
    inventory.project_quota.iter_mut().chain(&mut inventory.orphan_file).for_each(change);
    inventory.value_inodes.iter_mut().for_each(change);
    for role in &mut inventory.roles {
        if let Role::Node(named) = role {
            change(&mut named.parent);
            let entries = named.directory.iter_mut().flat_map(|directory| &mut directory.entries);
            entries.for_each(|entry| change(&mut entry.inode));
        }
    }
    let mut rows: Vec<_> = numbers.iter().zip(inventory.roles.drain(..)).collect();
    rows.sort_unstable_by_key(|(number, _)| **number);
    inventory.numbers = Numbers::default();
    for (&number, role) in rows {
        inventory.numbers.push(number);
        inventory.roles.push(role);
    }
}
