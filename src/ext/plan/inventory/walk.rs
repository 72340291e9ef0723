//! Walks the tree and gives every inode its number.
//!
//! Inodes are first numbered from 1 without gaps, as for a new image, so until the last step an
//! inode's row is its number less one. With a base image, the last step gives inodes the numbers
//! that they have there.

use super::carry::{Judge, Matched};
use super::directory::{Directory, Entry};
use super::node::NamedInode;
use super::{Inventory, Numbers, Overrides, Role};
use crate::ext::deferred::DeferredFiles;
use crate::ext::format::InodeNumber;
use crate::ext::format::inode::FileType;
use crate::ext::inode_kind::file_type;
use crate::ext::old::OldImage;
use crate::ext::plan::limit::{self, Budget};
use crate::ext::plan::policy::{self, DirectoryOrder};
use crate::ext::plan::reuse::{Reuse, Scope};
use crate::ext::plan::settings::Settings;
use crate::ext::survey::{BaseInodeId, value_key};
use crate::tree::{Name, NodeId};
use crate::{Error, Feature, Limit, Node, QuotaKind, Result, Tree};
use foldhash::HashSetExt;
use rayon::prelude::*;
use std::collections::HashSet;
use std::sync::LazyLock;

const ROOT: InodeNumber = InodeNumber::ROOT;
const LOST_FOUND: InodeNumber = InodeNumber::FIRST_ORDINARY;
static LOST_FOUND_NAME: Name = Name::short(b"lost+found");
static OWN_LOST_FOUND: LazyLock<Node> = LazyLock::new(|| Node::directory().with_mode(0o700));

/// Lists and numbers the inodes, and decides where their extended attributes go.
pub(crate) fn number<'t>(
    settings: &Settings,
    tree: &'t Tree,
    reuse: Option<Reuse<'_>>,
    old: Option<&'t OldImage>,
    overrides: &'t Overrides,
) -> Result<Inventory<'t>> {
    let roles = Vec::with_capacity(tree.id_limit() + 16);
    let has_lost_found = old.is_none()
        || tree.child(NodeId::ROOT, &LOST_FOUND_NAME).is_some()
        || reuse.is_some_and(|reuse| reuse.matches.lost_found.is_some());
    let lost_found = has_lost_found.then_some(LOST_FOUND);
    let mut inventory = Inventory { roles, lost_found, old, ..Inventory::default() };
    inventory.add_special(settings);
    let by_node = inventory.add_tree(settings, tree)?;
    inventory.overrides = Some(overrides);
    for (id, forced) in &overrides.nodes {
        if let Some(number) = by_node[id.index()] {
            let named = inventory.named(number);
            (named.make_extra().forced, named.generation) = (Some(forced), forced.generation);
        }
    }
    let mut matched =
        reuse.map(|reuse| match_nodes(&inventory, reuse, &by_node)).unwrap_or_default();
    let judge = old.zip(reuse).map(|(old, reuse)| Judge::new(settings, old, reuse));
    if let Some(judge) = &judge {
        judge.carry_nodes(&mut inventory, &mut matched)?;
    }
    inventory.assign_xattrs(settings)?;
    let mut budget = Budget::default();
    for (number, named) in inventory.nodes().filter(|(it, _)| !inventory.same(it.index()).body) {
        budget.charge(settings, named.node).map_err(|limit| inventory.error(number, limit))?;
    }
    if let Some(reuse) = reuse {
        let files = reuse.survey.quota_files.iter();
        inventory.quota_limits = files.map(|(&kind, (_, limits))| (kind, limits.clone())).collect();
        match_special(&inventory, reuse, &mut matched);
        if let Some(judge) = &judge {
            judge.carry_special(&mut inventory, &matched);
        }
        renumber(&mut inventory, reuse, matched.into_iter().map(|it| Some(it?.0)).collect());
    } else if overrides.nodes.values().any(|it| it.inode.or(it.value_inode).is_some()) {
        let numbers = forced_numbers(&inventory);
        rewrite(&mut inventory, &numbers, Vec::new());
    }
    Ok(inventory)
}

impl<'t> Inventory<'t> {
    /// Adds the reserved inodes, a row for `lost+found`, and the special files that have no fixed
    /// number.
    fn add_special(&mut self, settings: &Settings) {
        let last = self.lost_found.unwrap_or(InodeNumber(LOST_FOUND.0 - 1));
        while self.push(Role::Unused) < last {}
        if settings.has(Feature::ResizeInode) {
            self.roles[InodeNumber::RESIZE.index()] = Role::Resize;
        }
        if settings.has_internal_journal() {
            self.roles[InodeNumber::JOURNAL.index()] = Role::Journal;
        }
        for kind in settings.quota_kinds() {
            let role = Role::Quota(kind);
            match kind {
                QuotaKind::User => self.roles[InodeNumber::USER_QUOTA.index()] = role,
                QuotaKind::Group => self.roles[InodeNumber::GROUP_QUOTA.index()] = role,
                QuotaKind::Project => self.project_quota = Some(self.push(role)),
            }
        }
        if settings.has(Feature::OrphanFile) {
            self.orphan_file = Some(self.push(Role::OrphanFile));
        }
    }

    /// Adds an inode for each node of the tree. The result gives each node's number by its id.
    fn add_tree(
        &mut self,
        settings: &Settings,
        tree: &'t Tree,
    ) -> Result<Vec<Option<InodeNumber>>> {
        let mut numbers = vec![None; tree.id_limit()];
        numbers[NodeId::ROOT.index()] = Some(ROOT);
        self.roles[ROOT.index()] = Role::Node(NamedInode::new(tree.node(NodeId::ROOT), ROOT));
        let given = tree.child(NodeId::ROOT, &LOST_FOUND_NAME);
        let mut lost_found =
            NamedInode::new(given.map_or(&OWN_LOST_FOUND, |id| tree.node(id)), ROOT);
        if !lost_found.node.is_directory() {
            let path = [b"/", &*LOST_FOUND_NAME].concat();
            return Err(Error::Entry { path, limit: Limit::LostFound });
        } else if let Some(id) = given {
            numbers[id.index()] = Some(LOST_FOUND);
        } else if self.lost_found.is_some() {
            self.own_lost_found_time = Some(settings.lost_found_time(tree.lost_found_date()));
            lost_found.make_extra().directory = Some(Directory::new(Vec::new()).into());
        }
        if self.lost_found.is_some() {
            self.roles[LOST_FOUND.index()] = Role::Node(lost_found);
        }

        let old_inodes = self.old.par_iter().flat_map(|old| &old.inodes);
        let encrypted: HashSet<_> =
            old_inodes.filter(|it| it.is_encrypted()).filter_map(|it| it.id).collect();
        let mut order = DirectoryOrder::starting_at((NodeId::ROOT, ROOT));
        while let Some((id, number)) = order.visit_next() {
            crate::diag::cancel::check()?;
            let mut entries = Vec::with_capacity(tree.children(id).len());
            for (name, &child) in tree.shared_children(id) {
                let node = tree.node(child);
                let inode = *numbers[child.index()]
                    .get_or_insert_with(|| self.push(Role::Node(NamedInode::new(node, number))));
                // An encrypted name is shown as Base64, which may be longer than any name.
                let allow = |limit| if encrypted.contains(&id) { Ok(()) } else { Err(limit) };
                limit::check_name(name).or_else(allow).map_err(|limit| {
                    let parent = if number == ROOT { Vec::new() } else { self.path(number) };
                    Error::Entry { path: [parent.as_slice(), name].join(&b'/'), limit }
                })?;
                entries.push(Entry::new(name, inode, file_type(&node.kind)));
                self.named(inode).links += 1;
                if node.is_directory() {
                    order.found((child, inode));
                }
            }
            if number == ROOT && self.own_lost_found_time.is_some() {
                entries.reserve_exact(1);
                entries.insert(0, Entry::new(&LOST_FOUND_NAME, LOST_FOUND, FileType::Directory));
            }
            self.named(number).make_extra().directory = Some(Directory::new(entries).into());
        }
        Ok(numbers)
    }

    fn assign_xattrs(&mut self, settings: &Settings) -> Result<()> {
        for row in 0..self.roles.len() {
            let (carried, image) = (self.carried(row), self.old);
            let Role::Node(named) = &mut self.roles[row] else { continue };
            let location = named.forced().and_then(|forced| forced.xattrs);
            let stored = image.zip(carried.and_then(|(_, _, old)| old.xattrs.as_deref()));
            let assigned = match carried {
                Some((same, ..)) if same.xattrs => Ok(stored.map(|it| self.xattrs.assign_old(it))),
                _ => self.xattrs.assign(settings, named.node, location, stored),
            };
            match assigned {
                Ok(None) => {}
                Ok(assigned) => named.make_extra().xattrs = assigned,
                Err(limit) => return Err(self.error(InodeNumber::from_index(row), limit)),
            }
        }
        let values = 0..self.xattrs.values.len();
        self.value_inodes = values.map(|index| self.push(Role::XattrValue(index))).collect();
        Ok(())
    }

    fn named(&mut self, number: InodeNumber) -> &mut NamedInode<'t> {
        match &mut self.roles[number.index()] {
            Role::Node(named) => named,
            other => unreachable!("{other:?} has no name"),
        }
    }
}

/// The inode of the base that each node takes over. `by_node` gives each node's provisional number.
fn match_nodes(
    inventory: &Inventory<'_>,
    reuse: Reuse<'_>,
    by_node: &[Option<InodeNumber>],
) -> Matched {
    let mut matched = vec![None; inventory.roles.len()];
    if let Some(number) = inventory.lost_found {
        matched[number.index()] = reuse.matches.lost_found.map(|base_inode| (base_inode, true));
    }
    for (id, (number, base_inode)) in by_node.iter().zip(&reuse.matches.by_node).enumerate() {
        if let Some((number, base_inode)) = number.zip(*base_inode) {
            let id = Some(NodeId::from_index(id));
            let is_own = inventory.old.is_some_and(|old| old.inode(base_inode).id == id);
            matched[number.index()] = Some((base_inode, is_own));
        }
    }
    matched
}

/// Gives each row that has no name the inode of the base that has the same purpose.
fn match_special(inventory: &Inventory<'_>, reuse: Reuse<'_>, matched: &mut Matched) {
    let survey = reuse.survey;
    matched.resize(inventory.roles.len(), None);
    for (role, found) in inventory.roles.iter().zip(matched) {
        let base_inode = match role {
            Role::Journal => survey.journal.map(|(id, _)| id),
            Role::OrphanFile => survey.orphan_file,
            Role::Quota(kind) => survey.quota_files.get(kind).map(|(id, _)| *id),
            Role::XattrValue(index) => {
                let value = &inventory.xattrs.values[*index];
                value
                    .duplicate
                    .or_else(|| survey.xattr_values.get(&value_key(&value.bytes)).copied())
            }
            Role::Resize => inventory.old.and_then(|old| old.resize_inode),
            Role::Unused | Role::Node(_) => continue,
        };
        *found = base_inode.map(|id| (id, true));
    }
}

/// Replaces the provisional numbers, which run from 1 without gaps, if the scope keeps the base's.
fn renumber(
    inventory: &mut Inventory<'_>,
    reuse: Reuse<'_>,
    base_inodes: Vec<Option<BaseInodeId>>,
) {
    let keeps_numbers = reuse.scope >= Scope::Files;
    let numbers = match keeps_numbers {
        true => final_numbers(reuse, &base_inodes, inventory.deferred()),
        false => inventory.numbers.iter().collect(),
    };
    for (row, (base_inode, &number)) in base_inodes.iter().zip(&numbers).enumerate() {
        let Some(base_inode) = base_inode.map(|id| reuse.survey.inode(id)) else { continue };
        let is_carried = inventory.carried(row).is_some();
        if let Role::Node(named) = &mut inventory.roles[row] {
            if is_carried || (keeps_numbers && base_inode.number == number) {
                named.generation = base_inode.generation;
            }
            if inventory.old.is_some() && base_inode.number != number {
                inventory.renumbered.insert(base_inode.number, number);
            }
        }
    }
    if keeps_numbers {
        rewrite(inventory, &numbers, base_inodes);
        let deferred = &inventory.deferred().numbers;
        inventory.with_deferred = (!deferred.is_empty()).then(|| inventory.numbers.with(deferred));
    }
}

/// The number that each inode ends up with, in the order of their provisional numbers.
fn final_numbers(
    reuse: Reuse<'_>,
    base_inodes: &[Option<BaseInodeId>],
    deferred: &DeferredFiles,
) -> Vec<InodeNumber> {
    let wanted = base_inodes.iter().map(|&id| Some(reuse.survey.inode(id?).number));
    grant_numbers(wanted.map(|number| number.filter(|it| it.0 <= reuse.highest_inode)), deferred)
}

/// As [`final_numbers`], by the overrides of a fixture.
fn forced_numbers(inventory: &Inventory<'_>) -> Vec<InodeNumber> {
    let mut wanted = vec![None; inventory.roles.len()];
    for (number, named) in inventory.nodes() {
        let Some(forced) = named.forced() else { continue };
        wanted[number.index()] = forced.inode;
        let split = named.xattrs().map(|it| &it.split);
        let values = split.into_iter().flat_map(|it| it.in_inode.iter().chain(&*it.in_block));
        let numbers = forced.value_inode.into_iter().flat_map(|first| first.0..=u32::MAX);
        for (index, number) in values.filter_map(|it| it.own_inode).zip(numbers) {
            wanted[inventory.value_inodes[index].index()] = Some(InodeNumber(number));
        }
    }
    grant_numbers(wanted.into_iter(), inventory.deferred())
}

/// Gives each inode the number that it wants if that is free, and otherwise the lowest free one.
fn grant_numbers(
    wanted: impl ExactSizeIterator<Item = Option<InodeNumber>>,
    deferred: &DeferredFiles,
) -> Vec<InodeNumber> {
    let mut used = foldhash::HashSet::with_capacity(wanted.len());
    let keep = |(row, wanted): (usize, Option<InodeNumber>)| match InodeNumber::from_index(row) {
        reserved if reserved < InodeNumber::FIRST_ORDINARY => Some(reserved),
        _ => wanted.filter(|&number| number >= InodeNumber::FIRST_ORDINARY && used.insert(number)),
    };
    let kept: Vec<_> = wanted.enumerate().map(keep).collect();
    let mut free =
        policy::free_inode_numbers(|number| deferred.has(number) || used.contains(&number));
    let choose = |kept: Option<InodeNumber>| {
        kept.or_else(|| free.next()).expect("there are no more inodes than numbers")
    };
    kept.into_iter().map(choose).collect()
}

/// Changes every mention of an inode to its final number, and sorts the rows by those.
fn rewrite(
    inventory: &mut Inventory<'_>,
    numbers: &[InodeNumber],
    base_inodes: Vec<Option<BaseInodeId>>,
) {
    let change = |number: &mut InodeNumber| *number = numbers[number.index()];
    inventory.lost_found.iter_mut().for_each(change);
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
    let mut order: Vec<_> = numbers.iter().copied().zip(0u32..).collect();
    // Most rows are in order already, which this sort makes use of.
    order.sort();
    let (mut roles, carried) =
        (std::mem::take(&mut inventory.roles), std::mem::take(&mut inventory.carried));
    inventory.numbers = Numbers::default();
    inventory.roles.reserve_exact(order.len());
    for (number, row) in order.into_iter().map(|(number, row)| (number, row as usize)) {
        inventory.numbers.push(number);
        inventory.roles.push(std::mem::replace(&mut roles[row], Role::Unused));
        inventory.base_inodes.extend(base_inodes.get(row));
        inventory.carried.extend(carried.get(row));
    }
}
