//! Gives inodes the numbers that they have in a base image. A new image never gets here.

use super::inodes::{Inventory, Role};
use super::numbers::Numbers;
use crate::ext::format::units::InodeNumber;
use crate::ext::plan::policy::order;
use crate::ext::plan::taken::Taken;
use crate::ext::survey::{FormerId, value_key};
use std::collections::HashSet;

/// The inventory's numbers are provisional, and run from 1 without gaps. `by_node` gives each
/// node's.
pub(crate) fn apply(
    inventory: &mut Inventory<'_>,
    taken: Taken<'_>,
    by_node: &[Option<InodeNumber>],
) {
    let mut formers = special_formers(inventory, taken);
    formers[inventory.lost_found.index()] = taken.matches.lost_found;
    for (id, former) in taken.matches.iter() {
        if let Some(number) = by_node[id.index()] {
            formers[number.index()] = Some(former);
        }
    }
    let numbers = final_numbers(taken, &formers);
    for ((role, former), &number) in inventory.roles.iter_mut().zip(&formers).zip(&numbers) {
        if let (Role::Node(named), Some(former)) = (role, former.map(|id| taken.survey.inode(id)))
            && former.number == number
        {
            named.generation = former.generation;
        }
    }
    rewrite(inventory, &numbers, formers);
}

/// For each row, the inode of the base that has the same purpose, if the row has no name.
fn special_formers(inventory: &Inventory<'_>, taken: Taken<'_>) -> Vec<Option<FormerId>> {
    let survey = taken.survey;
    let former = |role: &Role<'_>| match role {
        Role::Journal => survey.journal.map(|(id, _)| id),
        Role::OrphanFile => survey.orphan_file,
        Role::Quota(kind) => survey.quota_files.get(kind).map(|(id, _)| *id),
        Role::XattrValue(index) => {
            survey.xattr_values.get(&value_key(&inventory.xattrs.values[*index].bytes)).copied()
        }
        Role::Unused | Role::Resize | Role::Node(_) => None,
    };
    inventory.roles.iter().map(former).collect()
}

/// The number that each inode ends up with, in the order of their provisional numbers.
fn final_numbers(taken: Taken<'_>, formers: &[Option<FormerId>]) -> Vec<InodeNumber> {
    let allowed = InodeNumber::FIRST_ORDINARY.0..=taken.highest_inode;
    let mut used = HashSet::with_capacity(formers.len());
    let keep = |(row, former): (usize, &Option<FormerId>)| match InodeNumber::from_index(row) {
        reserved if reserved < InodeNumber::FIRST_ORDINARY => Some(reserved),
        _ => Some(taken.survey.inode((*former)?).number)
            .filter(|number| allowed.contains(&number.0) && used.insert(*number)),
    };
    let kept: Vec<_> = formers.iter().enumerate().map(keep).collect();
    let mut free = order::free_inode_numbers(|number| used.contains(&number));
    let choose = |kept: Option<InodeNumber>| {
        kept.or_else(|| free.next()).expect("there are no more inodes than numbers")
    };
    kept.into_iter().map(choose).collect()
}

/// Changes every mention of an inode to its final number, and sorts the rows by those.
fn rewrite(inventory: &mut Inventory<'_>, numbers: &[InodeNumber], formers: Vec<Option<FormerId>>) {
    let change = |number: &mut InodeNumber| *number = numbers[number.index()];
    change(&mut inventory.lost_found);
    inventory.project_quota.iter_mut().chain(&mut inventory.orphan_file).for_each(change);
    inventory.value_inodes.iter_mut().for_each(change);
    for role in &mut inventory.roles {
        if let Role::Node(named) = role {
            change(&mut named.parent);
            let directory = named.extra_mut().and_then(|extra| extra.directory.as_mut());
            let entries = directory.into_iter().flat_map(|directory| &mut directory.entries);
            entries.for_each(|entry| change(&mut entry.inode));
        }
    }
    let mut rows: Vec<_> = numbers.iter().zip(inventory.roles.drain(..)).zip(formers).collect();
    rows.sort_unstable_by_key(|((number, _), _)| **number);
    inventory.numbers = Numbers::default();
    for ((&number, role), former) in rows {
        inventory.numbers.push(number);
        inventory.roles.push(role);
        inventory.formers.push(former);
    }
}
