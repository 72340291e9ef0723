//! How a directory's entries are spread over its blocks.

use super::limit;
use super::settings::Settings;
use crate::Feature;
use crate::Limit;
use crate::format::fanout::Fanout;
use crate::format::hash::NameHasher;
use crate::format::htree::{self, NodeKind};
use crate::format::inode::{self, FileType};
use crate::format::units::InodeNumber;
use crate::format::{casefold, dirent};
use rayon::prelude::*;
use std::collections::HashMap;

/// The room for entries in an inline directory's map.
pub const INLINE_MAP_ROOM: usize = inode::MAP_SIZE - dirent::INLINE_PARENT_SIZE;

#[derive(Clone, Copy, Debug)]
pub struct Entry<'t> {
    pub name: &'t [u8],
    pub inode: InodeNumber,
    pub file_type: FileType,
    /// Known only in an indexed directory.
    pub hash: u32,
}

#[derive(Clone, Copy, Debug)]
pub enum Form {
    /// The first leaf is in the inode's map, and the second, if any, in its `system.data`.
    Inline,
    /// The first leaf starts with `.` and `..`.
    Linear,
    /// The root of the index is block 0, the leaves follow, and the rest of the index follows them.
    Indexed(Fanout),
}

#[derive(Clone, Debug)]
pub struct Directory<'t> {
    /// By hash when indexed, else by name.
    pub entries: Vec<Entry<'t>>,
    /// The first entry of each leaf.
    leaves: Vec<usize>,
    pub form: Form,
}

/// What bears on a directory's shape besides its entries.
pub struct Wishes {
    pub casefold: bool,
    /// How many bytes of `system.data` the inode has room for, if the directory may be inline.
    pub inline_room: Option<usize>,
    /// Empty blocks make up the difference.
    pub least_blocks: usize,
    /// Asks for an index, with at least this many levels below its root.
    pub least_depth: Option<usize>,
}

impl<'t> Directory<'t> {
    /// A directory whose shape is still to be decided.
    pub fn unshaped(entries: Vec<Entry<'t>>) -> Self {
        Self { entries, leaves: Vec::new(), form: Form::Linear }
    }

    pub fn shape(
        &mut self,
        s: &Settings,
        hasher: &NameHasher,
        wishes: &Wishes,
    ) -> Result<(), Limit> {
        if wishes.casefold {
            self.check_folded(s.options.casefold_strict)?;
        }
        let indexed = wishes.least_depth.is_some() && !self.entries.is_empty();
        if let Some(room) = wishes.inline_room.filter(|_| !indexed) {
            self.pack(INLINE_MAP_ROOM, usize::MAX);
            if self.inline_overflow() <= room {
                self.form = Form::Inline;
                return Ok(());
            }
        }
        let checksums = s.has(Feature::MetadataCsum);
        let room = s.block_size.len() - if checksums { dirent::TAIL_SIZE } else { 0 };
        self.pack(room - dirent::DOTS_SIZE, room);
        if (indexed || self.leaves.len() > 1) && s.has(Feature::DirIndex) {
            self.entries.par_iter_mut().with_min_len(4096).for_each(|entry| {
                let folded = wishes.casefold.then(|| casefold::fold(entry.name)).flatten();
                entry.hash = hasher.hash(folded.as_deref().unwrap_or(entry.name));
            });
            self.entries.par_sort_unstable_by_key(|entry| (entry.hash, entry.name));
            self.pack(room, room);
            let [per_block, per_root] = [NodeKind::Interior, NodeKind::Root]
                .map(|kind| kind.limit(s.block_size, checksums));
            let index = Fanout::new(self.leaves.len(), per_block, per_root)
                .deepened(wishes.least_depth.unwrap_or(0));
            match index.root().depth {
                0 | 1 => {}
                2 => limit::needs(s, true, "a directory of this many entries", Feature::LargeDir)?,
                _ => return Err(Limit::DirectorySize),
            }
            self.form = Form::Indexed(index);
        } else {
            self.leaves.resize(self.leaves.len().max(wishes.least_blocks), self.entries.len());
        }
        let large = self.blocks() * s.block_size.bytes() >= inode::LARGE_FILE;
        limit::needs(s, large, "a directory of 2 GiB or more", Feature::LargeDir)
    }

    /// Fills leaves in turn. There is always one.
    fn pack(&mut self, first_room: usize, room: usize) {
        self.leaves = vec![0];
        let mut left = first_room;
        for (at, entry) in self.entries.iter().enumerate() {
            let len = dirent::record_len(entry.name);
            if len > left {
                self.leaves.push(at);
                left = room;
            }
            left -= len;
        }
    }

    fn check_folded(&self, strict: bool) -> Result<(), Limit> {
        let mut seen = HashMap::with_capacity(self.entries.len());
        for name in [b".".as_slice(), b".."].into_iter().chain(self.entries.iter().map(|e| e.name))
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

    /// A leaf's entries; none past the last leaf.
    pub fn leaf(&self, leaf: usize) -> &[Entry<'t>] {
        let start = |leaf: usize| self.leaves.get(leaf).copied().unwrap_or(self.entries.len());
        &self.entries[start(leaf)..start(leaf + 1)]
    }

    /// The hash under which the index lists a leaf.
    pub fn leaf_hash(&self, leaf: usize) -> u32 {
        let (before, from) = self.entries.split_at(self.leaves[leaf]);
        let continued = before.last().is_some_and(|last| last.hash == from[0].hash);
        from[0].hash | if continued { htree::CONTINUED } else { 0 }
    }

    /// The length of an inline directory's `system.data`.
    pub fn inline_overflow(&self) -> usize {
        self.leaf(1).iter().map(|entry| dirent::record_len(entry.name)).sum()
    }

    pub fn blocks(&self) -> u64 {
        (match self.form {
            Form::Inline => 0,
            Form::Linear => self.leaves.len(),
            Form::Indexed(index) => 1 + self.leaves.len() + index.blocks(),
        }) as u64
    }
}
