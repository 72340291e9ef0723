//! How a directory's entries are spread over its blocks.

use crate::ext::format::fanout::{Fanout, Node};
use crate::ext::format::htree::{self, Child, Htree, NodeKind};
use crate::ext::format::inode::{self, FileType};
use crate::ext::format::{InodeNumber, NameHasher, casefold, dirent};
use crate::ext::plan::limit;
use crate::ext::plan::settings::Settings;
use crate::tree::Name;
use crate::util::fit;
use crate::{Feature, Limit};
use rayon::prelude::*;
use std::collections::HashMap;

/// The bytes for entries in the `i_block` of an inline directory, after the parent's inode number.
const INLINE_MAP_ROOM: usize = inode::MAP_SIZE - dirent::INLINE_PARENT_SIZE;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Entry<'t> {
    name: &'t Name,
    pub inode: InodeNumber,
    pub file_type: FileType,
    /// The hash of the name. It is computed only if the directory has an htree.
    pub hash: u32,
}

impl<'t> Entry<'t> {
    pub(crate) fn new(name: &'t Name, inode: InodeNumber, file_type: FileType) -> Self {
        Self { name, inode, file_type, hash: 0 }
    }

    pub(crate) fn name(&self) -> &'t [u8] {
        self.name
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Form {
    /// Inline data. The first leaf is in `i_block`, and the second, if any, is the value of the
    /// `system.data` attribute.
    Inline,
    /// A plain list of blocks, the first of which starts with `.` and `..`.
    Linear,
    /// An htree. In a new directory the leaves follow its root, and its interior nodes follow them.
    Indexed(Htree),
    /// An edit copies it from the old image, so it is not arranged at all.
    Kept,
}

#[derive(Clone, Debug)]
pub(crate) struct Directory<'t> {
    /// In the order of the blocks. In a new directory they are sorted by hash if it has an htree,
    /// and otherwise by name.
    pub entries: Vec<Entry<'t>>,
    /// For each logical block, the index of its first entry. A node of an htree has no entries.
    leaves: Vec<usize>,
    pub form: Form,
}

/// What decides a directory's form, besides its entries.
pub(crate) struct Constraints {
    pub casefold: bool,
    /// How many bytes of `system.data` the inode has room for, if the directory may be inline.
    pub inline_room: Option<usize>,
    /// A linear directory is padded with empty blocks to this length.
    pub least_blocks: usize,
    /// Asks for an htree with at least this many levels below its root.
    pub least_depth: Option<usize>,
    /// An htree starts with this many leaves that have no entries, as after many deletions.
    pub empty_leaves: usize,
}

impl<'t> Directory<'t> {
    /// A directory whose entries have not been spread over blocks yet.
    pub(crate) fn new(entries: Vec<Entry<'t>>) -> Self {
        Self { entries, leaves: Vec::new(), form: Form::Linear }
    }

    /// Chooses the smallest form that holds the entries, and spreads them over its leaves.
    pub(crate) fn arrange(
        &mut self,
        settings: &Settings,
        hasher: &NameHasher,
        constraints: &Constraints,
    ) -> Result<(), Limit> {
        if constraints.casefold {
            self.check_folded(settings.options.casefold_strict)?;
        }
        let indexed = constraints.least_depth.is_some() && !self.entries.is_empty();
        if let Some(room) = constraints.inline_room.filter(|_| !indexed) {
            self.pack(INLINE_MAP_ROOM, usize::MAX);
            if self.inline_overflow() <= room {
                self.form = Form::Inline;
                return Ok(());
            }
        }
        let checksums = settings.has(Feature::MetadataCsum);
        let room = leaf_room(settings);
        self.pack(room - dirent::DOTS_SIZE, room);
        if (indexed || self.leaves.len() > 1) && settings.has(Feature::DirIndex) {
            self.hash_names(hasher, constraints.casefold);
            self.entries.par_sort_unstable_by_key(|entry| (entry.hash, entry.name()));
            self.pack(room, room);
            // Each of these leaves needs a hash of its own, below that of the first name.
            let empty = constraints.empty_leaves;
            if 2 * empty > self.entries[0].hash as usize {
                return Err(Limit::DirectorySize);
            }
            self.leaves.splice(..0, std::iter::repeat_n(0, empty));
            let [per_block, per_root] = [NodeKind::Interior, NodeKind::Root]
                .map(|kind| kind.limit(settings.block_size, checksums));
            let index = Fanout::new(self.leaves.len(), per_block, per_root)
                .deepened(constraints.least_depth.unwrap_or(0));
            match index.root().depth {
                0 | 1 => {}
                2 => limit::needs(
                    settings,
                    true,
                    "a directory of this many entries",
                    Feature::LargeDir,
                )?,
                _ => return Err(Limit::DirectorySize),
            }
            let htree = self.htree_of(index, empty);
            self.leaves.insert(0, 0);
            self.leaves.resize(self.leaves.len() + index.blocks(), self.entries.len());
            self.form = Form::Indexed(htree);
        } else {
            self.leaves.resize(self.leaves.len().max(constraints.least_blocks), self.entries.len());
        }
        let large = self.blocks() * settings.block_size.bytes() >= inode::LARGE_FILE;
        limit::needs(settings, large, "a directory of 2 GiB or more", Feature::LargeDir)
    }

    pub(super) fn hash_names(&mut self, hasher: &NameHasher, casefold: bool) {
        self.entries.par_iter_mut().with_min_len(4096).for_each(|entry| {
            let folded = casefold.then(|| casefold::fold(entry.name())).flatten();
            entry.hash = hasher.hash(folded.as_deref().unwrap_or(entry.name()));
        });
    }

    /// The nodes of an htree of this shape, over leaves that have just been packed. The first
    /// `empty` have no entries.
    fn htree_of(&self, shape: Fanout, empty: usize) -> Htree {
        let first_interior = 1 + shape.items;
        let children = |node: Node| {
            let first_child = if node.depth == 0 { 1 } else { first_interior };
            let child = |child| Child {
                hash: match shape.first_item_of(&node, child) {
                    leaf if leaf < empty => fit(2 * leaf),
                    leaf => least_hash(&self.entries, self.leaves[leaf]),
                },
                block: fit(first_child + child),
            };
            node.children.clone().map(child).collect()
        };
        let interior =
            (0..shape.blocks()).map(|n| (fit(first_interior + n), children(shape.node(n))));
        let nodes = interior.chain([(0, children(shape.root()))]).collect();
        Htree { levels: shape.root().depth, nodes }
    }

    /// Replaces the arrangement with these entries of each logical block.
    pub(super) fn set_blocks(&mut self, blocks: Vec<Vec<Entry<'t>>>, form: Form) {
        self.entries.clear();
        self.leaves.clear();
        for entries in blocks {
            self.leaves.push(self.entries.len());
            self.entries.extend(entries);
        }
        self.form = form;
    }

    /// Fills one leaf after another with as many entries as fit. Even an empty directory has one
    /// leaf.
    fn pack(&mut self, first_room: usize, room: usize) {
        self.leaves = vec![0];
        let mut left = first_room;
        for (at, entry) in self.entries.iter().enumerate() {
            let len = dirent::record_len(entry.name());
            if len > left {
                self.leaves.push(at);
                left = room;
            }
            left -= len;
        }
    }

    /// Refuses two names that differ only in case, and if `strict` a name that is not UTF-8.
    fn check_folded(&self, strict: bool) -> Result<(), Limit> {
        let mut seen = HashMap::with_capacity(self.entries.len());
        for name in
            [b".".as_slice(), b".."].into_iter().chain(self.entries.iter().map(|e| e.name()))
        {
            match casefold::fold(name) {
                Some(folded) => {
                    if let Some(other) = seen.insert(folded, name) {
                        return Err(Limit::CaseCollision(other.into(), name.into()));
                    }
                }
                None if strict => return Err(Limit::NotUtf8(name.into())),
                None => {}
            }
        }
        Ok(())
    }

    /// The entries of a logical block. One past the end is empty.
    pub(crate) fn leaf(&self, leaf: usize) -> &[Entry<'t>] {
        let start = |leaf: usize| self.leaves.get(leaf).copied().unwrap_or(self.entries.len());
        &self.entries[start(leaf)..start(leaf + 1)]
    }

    /// The length of an inline directory's `system.data`.
    pub(crate) fn inline_overflow(&self) -> usize {
        self.leaf(1).iter().map(|entry| dirent::record_len(entry.name())).sum()
    }

    pub(crate) fn blocks(&self) -> u64 {
        match self.form {
            Form::Inline | Form::Kept => 0,
            Form::Linear | Form::Indexed(_) => self.leaves.len() as u64,
        }
    }
}

/// The bytes for entries in a block.
pub(super) fn leaf_room(settings: &Settings) -> usize {
    let tail = if settings.has(Feature::MetadataCsum) { dirent::TAIL_SIZE } else { 0 };
    settings.block_size.len() - tail
}

/// The hash under which an htree lists the leaf that starts at `sorted[first]`. Its lowest bit is
/// set if the leaf before it ends with the same hash.
pub(super) fn least_hash(sorted: &[Entry<'_>], first: usize) -> u32 {
    let (before, from) = sorted.split_at(first);
    let continued = before.last().is_some_and(|last| last.hash == from[0].hash);
    from[0].hash | if continued { htree::CONTINUED } else { 0 }
}
