//! Lists the files and directories of a volume, and decides all that does not depend on its size.

use super::names::{self, StoredName};
use super::settings::Settings;
use crate::diag::cancel;
use crate::diag::warning::Warnings;
use crate::fat::format::{DateTime, ENTRY_LEN, MAX_ENTRIES};
use crate::tree::NodeId;
use crate::util::fit;
use crate::{
    Attributes, Content, Error, FatLimit, Flags, Kind, Limit, Result, SourceConcern, Tree, Warning,
};
use std::collections::{HashMap, HashSet};
use std::ops::Range;

/// One name of the tree. Each name of a hard link is an item with clusters of its own.
pub(crate) struct Item<'t> {
    pub name: &'t str,
    pub stored: StoredName,
    /// The index of its directory's item.
    pub parent: u32,
    /// The index of its first entry, long or short, in that directory.
    pub slot: u32,
    pub time: DateTime,
    pub body: Body<'t>,
    /// Its first cluster, or 0 if it has none. This is set once the size is known.
    pub cluster: u32,
}

pub(crate) enum Body<'t> {
    File(&'t Content),
    Directory {
        /// The indices of the items in it.
        children: Range<u32>,
        /// How many entries it has, with long entries, the label, `.` and `..`.
        entries: u32,
    },
}

impl Item<'_> {
    /// The bytes that its clusters must hold.
    pub(crate) fn len(&self) -> u64 {
        match self.body {
            Body::File(content) => content.len(),
            // Even an empty root has a cluster.
            Body::Directory { entries, .. } => u64::from(entries.max(1)) * ENTRY_LEN,
        }
    }

    pub(crate) fn is_directory(&self) -> bool {
        matches!(self.body, Body::Directory { .. })
    }
}

pub(super) struct Inventory<'t> {
    /// The root comes first, and the items of each directory stand together, sorted by name.
    pub items: Vec<Item<'t>>,
    pub warnings: Warnings,
}

impl<'t> Inventory<'t> {
    pub(super) fn of(tree: &'t Tree, settings: &Settings) -> Result<Self> {
        let root = Item {
            name: "",
            stored: StoredName::default(),
            parent: 0,
            slot: 0,
            time: DateTime::of(settings.date().seconds()),
            body: Body::Directory { children: 0..0, entries: 0 },
            cluster: 0,
        };
        let mut inventory = Self { items: vec![root], warnings: Warnings::default() };
        inventory.warnings.extend(tree.warnings().cloned());
        // The root has no time.
        losses(settings, &tree.node(NodeId::ROOT).attributes)
            .filter(|loss| *loss != SourceConcern::TimeBeforeFat)
            .for_each(|loss| inventory.note(loss, 0, b""));
        let mut pending = vec![(0, NodeId::ROOT)];
        while let Some((index, id)) = pending.pop() {
            let first = inventory.items.len();
            inventory.add_directory(tree, settings, index, id)?;
            let children = tree.children(id).zip(first..).map(|((_, id), index)| (index, id));
            let at = pending.len();
            pending.extend(children.filter(|&(_, id)| tree.node(id).is_directory()));
            pending[at..].reverse();
        }
        Ok(inventory)
    }

    /// Adds the items in the directory whose own item is at `index`.
    fn add_directory(
        &mut self,
        tree: &'t Tree,
        settings: &Settings,
        index: usize,
        id: NodeId,
    ) -> Result<()> {
        let mut names = Vec::with_capacity(tree.children(id).len());
        let mut by_folded = HashMap::with_capacity(names.capacity());
        let mut slot = if index == 0 { u32::from(!settings.label.is_empty()) } else { 2 };
        let mut entries = u64::from(slot);
        for (name, _) in tree.children(id) {
            cancel::check()?;
            let text = names::checked(name).map_err(|limit| self.error(index, name, limit))?;
            if let Some(other) = by_folded.insert(names::folded(text), name) {
                let limit = FatLimit::CaseCollision(self.path(index, other));
                return Err(self.error(index, name, limit));
            }
            entries += names::entries_for(text);
            names.push(text);
        }
        if entries > MAX_ENTRIES {
            return Err(self.error(index, b"", FatLimit::DirectorySize(entries)));
        }
        let children = fit(self.items.len())..fit(self.items.len() + names.len());
        self.items[index].body = Body::Directory { children, entries: fit(entries) };

        let stored = names::stored(&names, HashSet::new());
        for ((name, stored), (bytes, id)) in names.into_iter().zip(stored).zip(tree.children(id)) {
            let node = tree.node(id);
            let body = body_of(&node.kind).map_err(|limit| self.error(index, bytes, limit))?;
            let time =
                time_of(settings, &node.attributes).map_err(|it| self.error(index, bytes, it))?;
            losses(settings, &node.attributes).for_each(|loss| self.note(loss, index, bytes));
            self.items.push(Item {
                name,
                stored,
                parent: fit(index),
                slot,
                time,
                body,
                cluster: 0,
            });
            slot += 1 + u32::from(stored.long_entries);
        }
        Ok(())
    }

    fn note(&mut self, concern: SourceConcern, directory: usize, name: &[u8]) {
        let warning = Warning::new(concern);
        // Only the first path is kept, and a path takes as long to find as it is deep.
        self.warnings.add(match self.warnings.has(&warning.concern) {
            true => warning,
            false => warning.at_path(&self.path(directory, name)),
        });
    }

    /// The path of a name in a directory, or of the directory itself if the name is empty.
    fn path(&self, mut directory: usize, name: &[u8]) -> Vec<u8> {
        let mut names = Vec::from_iter((!name.is_empty()).then_some(name));
        while directory != 0 {
            names.push(self.items[directory].name.as_bytes());
            directory = self.items[directory].parent as usize;
        }
        names.reverse();
        [b"/".to_vec(), names.join(&b'/')].concat()
    }

    fn error(&self, directory: usize, name: &[u8], limit: FatLimit) -> Error {
        Error::Entry { path: self.path(directory, name), limit: Limit::Fat(limit) }
    }
}

pub(crate) fn time_of(settings: &Settings, attributes: &Attributes) -> Result<DateTime, FatLimit> {
    match settings.time_of(attributes) {
        seconds if seconds > *DateTime::RANGE.end() => Err(FatLimit::Time(seconds)),
        seconds => Ok(DateTime::of(seconds)),
    }
}

/// What FAT has no place for. Every file has an owner and a mode, so those go unsaid.
pub(crate) fn losses(
    settings: &Settings,
    attributes: &Attributes,
) -> impl Iterator<Item = SourceConcern> + use<> {
    let seconds = settings.time_of(attributes);
    // Reproducible builds give files the time 0 or 1 to say that they have none.
    let is_early = seconds < *DateTime::RANGE.start()
        && !matches!(seconds, 0 | 1)
        && Some(seconds) != settings.latest_time();
    let all = [
        is_early.then_some(SourceConcern::TimeBeforeFat),
        (!attributes.xattrs.is_empty()).then_some(SourceConcern::XattrsInFat),
        (attributes.flags != Flags::default()).then_some(SourceConcern::FlagsInFat),
    ];
    all.into_iter().flatten()
}

pub(crate) fn body_of(kind: &Kind) -> Result<Body<'_>, FatLimit> {
    Err(FatLimit::FileType(match kind {
        Kind::Directory => return Ok(Body::Directory { children: 0..0, entries: 0 }),
        Kind::File(content) if u32::try_from(content.len()).is_ok() => {
            return Ok(Body::File(content));
        }
        Kind::File(content) => return Err(FatLimit::FileSize(content.len())),
        Kind::Symlink(_) => "symlink",
        Kind::CharDevice(_) => "character device",
        Kind::BlockDevice(_) => "block device",
        Kind::Fifo => "named pipe",
        Kind::Socket => "socket",
    }))
}
