//! Changes a volume in the way that a kernel would: an entry, a cluster or a byte of the reserved
//! sectors that no change needs stays as it is. Only free clusters and deleted names are erased.

mod device;
mod directory;
mod old;
mod space;

pub(crate) use device::Revised;
pub(crate) use old::OldVolume;

use super::Settings;
use super::format::{DirEntry, ENTRY_LEN, MAX_ENTRIES, Width, attribute};
use super::plan::inventory::{Body, body_of, losses, time_of};
use super::plan::names;
use crate::diag::cancel;
use crate::diag::warning::Warnings;
use crate::tree::NodeId;
use crate::util::fit;
use crate::{Content, DiskProblem, Error, FatLimit, Kind, Limit, Node, Result, Tree, Warning};
use device::Changes;
use directory::Slots;
use old::OldItem;
use space::{Chain, Space};
use std::collections::HashMap;

/// A directory of the tree, with what the volume has in its place.
struct Pair<'t> {
    old: Option<&'t OldItem>,
    /// It is empty for the root.
    path: Vec<u8>,
    names: Vec<Name<'t>>,
    /// The entries of the old directory that go.
    gone: Vec<&'t OldItem>,
}

/// A name in the tree.
struct Name<'t> {
    name: &'t [u8],
    node: &'t Node,
    /// The file or directory that has this name in the volume, if it is of the same kind.
    old: Option<&'t OldItem>,
    /// The index of its pair, if it is a directory.
    pair: Option<usize>,
}

impl<'t> Name<'t> {
    /// The bytes of a file, unless they are in the volume under this name.
    fn new_content(&self) -> Option<&'t Content> {
        let Kind::File(content) = &self.node.kind else { return None };
        let old = self.old.and_then(|old| old.content.as_ref());
        old.is_none_or(|old| !old.is_clone_of(content)).then_some(content)
    }
}

fn joined(directory: &[u8], name: &[u8]) -> Vec<u8> {
    [directory, b"/", name].concat()
}

fn refusal(path: Vec<u8>, limit: FatLimit) -> Error {
    Error::Entry { path, limit: Limit::Fat(limit) }
}

impl OldVolume {
    /// The volume with the files of `tree`. Of the settings, the serial number and the times count,
    /// and the label if it `sets_label`.
    pub(crate) fn revised<'t>(
        &'t self,
        tree: &'t Tree,
        settings: &Settings,
        sets_label: bool,
    ) -> Result<Revised<'t>> {
        let (label, serial) = (sets_label.then(|| settings.padded_label()), settings.serial);
        let mut editor = Editor {
            old: self,
            settings,
            space: Space::of(&self.volume)?,
            changes: Changes { label, serial, ..Changes::default() },
            starts: HashMap::new(),
            warnings: Warnings::default(),
        };
        editor.warnings.extend(tree.warnings().cloned());
        // All that goes is freed first, so that anything new can take its place.
        let pairs = editor.pair_up(tree)?;
        pairs.iter().enumerate().try_for_each(|(index, pair)| editor.directory(index, pair))?;
        let Editor { space, changes, warnings, .. } = editor;
        match space.missing {
            0 => Revised::new(&self.volume, &space, changes, warnings.into_iter().collect()),
            missing => {
                Err(DiskProblem::FullVolume(missing * self.volume.geometry().cluster_size()).into())
            }
        }
    }
}

struct Editor<'t, 's> {
    old: &'t OldVolume,
    settings: &'s Settings,
    space: Space,
    changes: Changes<'t>,
    /// The clusters and the first two entries of each new directory, by the index of its pair.
    starts: HashMap<usize, (Chain, [DirEntry; 2])>,
    warnings: Warnings,
}

impl<'t> Editor<'t, '_> {
    fn clusters_for(&self, bytes: u64) -> u64 {
        bytes.div_ceil(self.old.volume.geometry().cluster_size())
    }

    /// Lists every directory, each after its parent, and frees what is no longer needed.
    fn pair_up(&mut self, tree: &'t Tree) -> Result<Vec<Pair<'t>>> {
        let (mut pairs, mut queue) =
            (Vec::new(), vec![(NodeId::ROOT, Some(self.old.root()), vec![])]);
        while let Some((id, old, path)) =
            queue.get_mut(pairs.len()).map(|(id, old, path)| (*id, *old, std::mem::take(path)))
        {
            cancel::check()?;
            let before = old.map_or(&[][..], |old| self.old.children(old));
            let is_alike =
                |old: &OldItem, id| old.entry.is_directory() == tree.node(id).is_directory();
            let mut names = Vec::with_capacity(tree.children(id).len());
            for (name, id) in tree.children(id) {
                let found = before.binary_search_by(|it| it.entry.name.as_slice().cmp(name));
                let old = found.ok().map(|at| &before[at]).filter(|old| is_alike(old, id));
                let node = tree.node(id);
                let pair = node.is_directory().then_some(queue.len());
                queue.extend(pair.map(|_| (id, old, joined(&path, name))));
                let name = Name { name, node, old, pair };
                if let Some((content, old)) = name.new_content().zip(old) {
                    self.space.release(&old.chain.after(self.reusable(content, old)));
                }
                names.push(name);
            }
            let goes = |old: &&OldItem| {
                tree.child(id, &old.entry.name).is_none_or(|id| !is_alike(old, id))
            };
            let gone = Vec::from_iter(before.iter().filter(goes));
            let mut below = gone.clone();
            while let Some(item) = below.pop() {
                self.space.release(&item.chain);
                below.extend(self.old.children(item));
            }
            pairs.push(Pair { old, path, names, gone });
        }
        Ok(pairs)
    }

    /// How many of a file's clusters its new bytes use again. If those are too few, it moves, so as to
    /// be in one piece.
    fn reusable(&self, content: &Content, old: &OldItem) -> u64 {
        Some(self.clusters_for(content.len())).filter(|&it| it <= old.chain.len()).unwrap_or(0)
    }

    fn directory(&mut self, index: usize, pair: &Pair<'t>) -> Result<()> {
        cancel::check()?;
        let (volume, geometry) = (&self.old.volume, self.old.volume.geometry());
        let (mut chain, mut slots) = match pair.old {
            Some(old) => (old.chain.clone(), Slots::read(volume, &old.chain)?),
            None => {
                let (chain, dots) = self.starts.remove(&index).expect("its parent has started it");
                (chain, Slots::new(dots))
            }
        };
        let before = pair.old.map(|_| slots.clone());
        pair.gone.iter().for_each(|old| slots.remove(&old.entry));
        slots.erase_deleted();
        // The root counts as cluster 0 in a `..`, even in FAT32.
        let own = if pair.path.is_empty() { 0 } else { chain.first() };
        let mut added = Vec::new();
        if let Some(label) = self.changes.label.filter(|_| pair.path.is_empty()) {
            added.extend(slots.set_label(label, self.settings.date()).map(|entry| (entry, None)));
        }
        for name in &pair.names {
            let lost = losses(self.settings, &name.node.attributes);
            let path = || joined(&pair.path, name.name);
            self.warnings.extend(lost.map(|loss| Warning::new(loss).at_path(&path())));
        }
        for (name, old) in pair.names.iter().filter_map(|name| Some((name, name.old?))) {
            if name.new_content().is_some() || name.node.attributes.mtime != old.entry.mtime() {
                slots.replace(&old.entry, self.entry(pair, name, own)?);
            }
        }
        for (name, text, stored) in new_names(pair)? {
            let entry =
                DirEntry { name: stored.short, case: stored.case, ..self.entry(pair, name, own)? };
            added.push((entry, (stored.long_entries > 0).then_some(text)));
        }
        slots.add(added);

        let entries = slots.len();
        if pair.path.is_empty() && geometry.width != Width::Fat32 {
            let max = geometry.root_entries.into();
            if entries > max {
                return Err(refusal(b"/".into(), FatLimit::RootSize { entries, max }));
            }
        } else if entries > MAX_ENTRIES {
            let path = if pair.path.is_empty() { b"/".into() } else { pair.path.clone() };
            return Err(refusal(path, FatLimit::DirectorySize(entries)));
        } else if let more @ 1.. =
            self.clusters_for(entries * ENTRY_LEN).saturating_sub(chain.len())
        {
            // A new directory that found no room has been counted with its first cluster.
            chain.extend(self.space.take(more - u64::from(chain.len() == 0)));
            self.changes.chains.push(chain.clone());
        }
        if before.is_none_or(|before| before != slots) {
            self.changes.directories.push((chain, slots.into_bytes()));
        }
        Ok(())
    }

    /// The short entry of a name that is new or has changed, in the directory that starts at `parent`.
    /// What it points to is given its clusters.
    fn entry(&mut self, pair: &Pair<'t>, name: &Name<'t>, parent: u32) -> Result<DirEntry> {
        let (path, attributes) = (|| joined(&pair.path, name.name), &name.node.attributes);
        let body = body_of(&name.node.kind).map_err(|limit| refusal(path(), limit))?;
        let time = time_of(self.settings, attributes).map_err(|limit| refusal(path(), limit))?;
        let mut entry = name.old.map_or(DirEntry::new([0; _], 0, time), |old| old.entry.stored);
        entry.modified = time;
        let chain = match (body, name.old, name.new_content()) {
            (Body::Directory { .. }, None, _) => {
                let (chain, pair) = (self.space.take(1), name.pair.expect("it is a directory"));
                entry.attributes = attribute::DIRECTORY;
                let dot = |name, cluster| DirEntry { name, ..entry }.with_cluster(cluster);
                let dots = [dot(DirEntry::DOT, chain.first()), dot(DirEntry::DOT_DOT, parent)];
                self.starts.insert(pair, (chain.clone(), dots));
                chain
            }
            (_, old, Some(content)) => {
                let chain = match old.map(|old| (old, self.reusable(content, old))) {
                    Some((old, count @ 1..)) => old.chain.first_of(count),
                    _ => self.space.take(self.clusters_for(content.len())),
                };
                entry.attributes |= attribute::ARCHIVE;
                entry.size = fit::<u32, _>(content.len()).into();
                self.changes.files.push((chain.clone(), content));
                chain
            }
            _ => return Ok(entry),
        };
        let first = chain.first();
        self.changes.chains.push(chain);
        // Outside FAT32 the high half of the cluster is for other uses.
        Ok(match self.old.volume.geometry().width {
            Width::Fat32 => entry.with_cluster(first),
            _ => DirEntry { cluster_hi: entry.cluster_hi, ..entry.with_cluster(first) },
        })
    }
}

/// The names that are added to a directory, each as text and as it is stored.
fn new_names<'p, 't>(
    pair: &'p Pair<'t>,
) -> Result<Vec<(&'p Name<'t>, &'t str, names::StoredName)>> {
    let new = Vec::from_iter(pair.names.iter().filter(|name| name.old.is_none()));
    if new.is_empty() {
        return Ok(Vec::new());
    }
    // A lookup matches long and short names alike, whatever their case.
    let (mut long, mut short) = (HashMap::new(), HashMap::new());
    for old in pair.names.iter().filter_map(|name| name.old) {
        let (name, text) = (old.entry.name.as_slice(), String::from_utf8_lossy(&old.entry.name));
        long.insert(names::folded(&text), name);
        short.extend(names::as_short(&text).map(|it| (it.short, name)));
        short.insert(old.entry.stored.name, name);
    }
    let mut texts = Vec::with_capacity(new.len());
    for &&Name { name, .. } in &new {
        let refuse = |limit| refusal(joined(&pair.path, name), limit);
        let text = names::checked(name).map_err(refuse)?;
        let by_alias = names::as_short(text).and_then(|it| short.get(&it.short).copied());
        if let Some(other) = long.insert(names::folded(text), name).or(by_alias) {
            return Err(refuse(FatLimit::CaseCollision(joined(&pair.path, other))));
        }
        texts.push(text);
    }
    let entries = texts.iter().map(|text| names::entries_for(text)).sum();
    if entries > MAX_ENTRIES {
        return Err(refusal(joined(&pair.path, b""), FatLimit::DirectorySize(entries)));
    }
    let stored = names::stored(&texts, short.into_keys().collect());
    Ok(new.into_iter().zip(texts).zip(stored).map(|((a, b), c)| (a, b, c)).collect())
}
