//! Spreads a directory's entries over its blocks as a base image did, so that only the blocks that
//! gain or lose a name change.

use super::directory::{Constraints, Directory, Entry, Form, leaf_room, least_hash};
use crate::Feature;
use crate::ext::format::htree::{CONTINUED, Child, Htree, NodeKind};
use crate::ext::format::{NameHasher, dirent, inode};
use crate::ext::plan::settings::Settings;
use crate::ext::survey::Listing;
use crate::util::fit;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;

const ALL_HASHES: Range<u64> = 0..1 << u32::BITS;

impl<'t> Directory<'t> {
    /// Replaces the arrangement of a new directory with that of `old`, where that is possible.
    pub(super) fn follow(
        &mut self,
        settings: &Settings,
        hasher: &NameHasher,
        constraints: &Constraints,
        old: &Listing,
    ) {
        let is_indexed = matches!(self.form, Form::Indexed(_));
        let usable = match old.htree {
            Some(_) => settings.has(Feature::DirIndex),
            // Only an indexed directory may have more subdirectories than `i_links_count` counts.
            None => !is_indexed || self.entries.len() + 2 <= inode::MAX_LINKS as usize,
        };
        if old.blocks == 0 || !usable {
            return;
        }
        if old.htree.is_some() && !is_indexed {
            self.hash_names(hasher, constraints.casefold);
        }
        let (mut blocks, added) = Blocks::of(settings, old, &self.entries);
        let form = match &old.htree {
            Some(htree) => blocks.add_to_htree(settings, htree, added).map(Form::Indexed),
            None => blocks.add_to_list(added).map(|()| Form::Linear),
        };
        let Some(form) = form else { return };
        let (len, changed) = (blocks.entries.len() as u64, blocks.changed.len() as u64);
        let too_long = len * settings.block_size.bytes() >= inode::LARGE_FILE
            && !settings.has(Feature::LargeDir);
        // A directory is repacked when half its blocks change and it would fit in half as many.
        let needs_index = old.htree.is_none() && is_indexed && len >= 2 * u64::from(old.blocks);
        let can_halve = 2 * changed >= len && 2 * self.blocks() <= len;
        if !(too_long || needs_index || can_halve) {
            self.set_blocks(blocks.entries, form);
        }
    }
}

/// The blocks of a directory while entries are added to them.
struct Blocks<'t> {
    /// The entries of each logical block. A node of an htree has none.
    entries: Vec<Vec<Entry<'t>>>,
    nodes: BTreeMap<u32, Vec<Child>>,
    changed: BTreeSet<u32>,
    /// The bytes for entries in a block.
    room: usize,
    /// The most children of an interior node.
    per_node: usize,
}

fn bytes_of(entries: &[Entry<'_>]) -> usize {
    entries.iter().map(|entry| dirent::record_len(entry.name())).sum()
}

impl<'t> Blocks<'t> {
    /// Puts each entry that `old` has where it was, and returns the others too.
    fn of(settings: &Settings, old: &Listing, entries: &[Entry<'t>]) -> (Self, Vec<Entry<'t>>) {
        let mut blocks = Self {
            entries: vec![Vec::new(); old.blocks as usize],
            nodes: old.htree.as_ref().map(|htree| htree.nodes.clone()).unwrap_or_default(),
            changed: BTreeSet::new(),
            room: leaf_room(settings),
            per_node: NodeKind::Interior
                .limit(settings.block_size, settings.has(Feature::MetadataCsum)),
        };
        let mut unplaced: HashMap<_, _> =
            entries.iter().map(|entry| (entry.name(), entry)).collect();
        for listed in old.names.iter().filter(|listed| !blocks.nodes.contains_key(&listed.block)) {
            match unplaced.remove(&*listed.name) {
                Some(entry) => blocks.entries[listed.block as usize].push(*entry),
                None => drop(blocks.changed.insert(listed.block)),
            }
        }
        let added = entries.iter().filter(|entry| unplaced.contains_key(entry.name()));
        (blocks, added.copied().collect())
    }

    /// Appends a block, and returns its logical number.
    fn append(&mut self, entries: Vec<Entry<'t>>) -> u32 {
        let block = fit(self.entries.len());
        self.entries.push(entries);
        self.changed.insert(block);
        block
    }

    /// Adds entries to a linear directory: to a block that changes anyway, or else to the emptiest,
    /// or else to a new one. It fails if a block no longer holds its old entries.
    fn add_to_list(&mut self, added: Vec<Entry<'t>>) -> Option<()> {
        // Each set holds the free bytes and the number of its blocks.
        let (mut changed, mut unchanged) = (BTreeSet::new(), BTreeSet::new());
        for (block, entries) in (0..).zip(&self.entries) {
            let dots = if block == 0 { dirent::DOTS_SIZE } else { 0 };
            let free = self.room.checked_sub(dots + bytes_of(entries))?;
            let set = if self.changed.contains(&block) { &mut changed } else { &mut unchanged };
            // Of blocks that are equally empty, the first is the greatest.
            set.insert((free, !block));
        }
        for entry in added {
            let len = dirent::record_len(entry.name());
            let tightest = changed.range((len, 0)..).next().copied();
            let (free, key) = match tightest {
                Some(found) => changed.take(&found)?,
                None if unchanged.last().is_some_and(|&(free, _)| free >= len) => {
                    unchanged.pop_last()?
                }
                None => (self.room, !self.append(Vec::new())),
            };
            changed.insert((free - len, key));
            self.changed.insert(!key);
            self.entries[!key as usize].push(entry);
        }
        Some(())
    }

    /// Adds entries to an htree. It fails if a name is in the wrong leaf, as after a change of the
    /// hash, or if the htree would grow too deep.
    fn add_to_htree(
        &mut self,
        settings: &Settings,
        old: &Htree,
        mut added: Vec<Entry<'t>>,
    ) -> Option<Htree> {
        added.sort_unstable_by_key(|entry| (entry.hash, entry.name()));
        let mut children = self.add_below(0, old.levels, ALL_HASHES, &added)?;
        let per_root =
            NodeKind::Root.limit(settings.block_size, settings.has(Feature::MetadataCsum));
        let mut levels = old.levels;
        while children.len() > per_root {
            let parts = even_parts(&children, self.per_node);
            children = parts.map(|part| self.append_node(part)).collect();
            levels += 1;
        }
        self.nodes.insert(0, children);
        let most = Htree::MAX_LEVELS - usize::from(!settings.has(Feature::LargeDir));
        (levels <= most).then(|| Htree { levels, nodes: std::mem::take(&mut self.nodes) })
    }

    fn append_node(&mut self, children: &[Child]) -> Child {
        let block = self.append(Vec::new());
        self.nodes.insert(block, children.into());
        Child { hash: children[0].hash, block }
    }

    /// Adds entries below a node that covers `hashes` and has `levels` levels of nodes below it.
    /// The result is its new list of children, which may be too long for one block.
    fn add_below(
        &mut self,
        node: u32,
        levels: usize,
        hashes: Range<u64>,
        mut added: &[Entry<'t>],
    ) -> Option<Vec<Child>> {
        let old = self.nodes.remove(&node)?;
        let (mut children, mut start) = (Vec::with_capacity(old.len()), hashes.start);
        for (at, child) in old.iter().enumerate() {
            let end = old.get(at + 1).map_or(hashes.end, |next| next.hash.into());
            if end < start {
                return None;
            }
            let own;
            (own, added) = added.split_at(added.partition_point(|e| u64::from(e.hash) < end));
            children.push(*child);
            if levels == 0 {
                self.add_to_leaf(child.block, start..end, own, &mut children)?;
            } else {
                let below = self.add_below(child.block, levels - 1, start..end, own)?;
                let mut parts = even_parts(&below, self.per_node);
                self.nodes.insert(child.block, parts.next()?.into());
                children.extend(parts.map(|part| self.append_node(part)));
            }
            start = end;
        }
        if children.len() > old.len() {
            self.changed.insert(node);
        }
        Some(children)
    }

    /// Adds entries to a leaf. If they do not fit, it is split into parts of about equal length, and
    /// those after the first are added to `siblings`.
    fn add_to_leaf(
        &mut self,
        leaf: u32,
        hashes: Range<u64>,
        added: &[Entry<'t>],
        siblings: &mut Vec<Child>,
    ) -> Option<()> {
        let entries = &mut self.entries[leaf as usize];
        let hashes = hashes.start & !u64::from(CONTINUED)..hashes.end;
        if !entries.iter().all(|entry| hashes.contains(&entry.hash.into())) {
            return None;
        }
        entries.extend(added);
        let bytes = bytes_of(entries);
        if !added.is_empty() || bytes > self.room {
            self.changed.insert(leaf);
        }
        if bytes <= self.room {
            return Some(());
        }
        let mut all = std::mem::take(entries);
        all.sort_unstable_by_key(|entry| (entry.hash, entry.name()));
        let share = bytes.div_ceil(bytes.div_ceil(self.room));
        let (mut block, mut used) = (leaf, 0);
        for (at, entry) in all.iter().enumerate() {
            let len = dirent::record_len(entry.name());
            if used >= share || used + len > self.room {
                (block, used) = (self.append(Vec::new()), 0);
                siblings.push(Child { hash: least_hash(&all, at), block });
            }
            self.entries[block as usize].push(*entry);
            used += len;
        }
        Some(())
    }
}

/// Cuts `children` into the fewest parts that have at most `most` each, of about equal length.
fn even_parts(children: &[Child], most: usize) -> impl Iterator<Item = &[Child]> {
    children.chunks(children.len().div_ceil(children.len().div_ceil(most)))
}
