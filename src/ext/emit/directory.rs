//! Directory blocks, htree nodes, and inline directories.

use super::PartWriter;
use crate::Feature;
use crate::ext::format::dirent::{self, Header};
use crate::ext::format::htree::{self, Child, Counts, NodeKind, RootInfo};
use crate::ext::format::inode::{FileType, MAP_SIZE};
use crate::ext::format::{InodeNumber, LogicalBlock};
use crate::ext::plan::inventory::directory::{Directory, Entry, Form};
use crate::tree::Name;
use crate::util::{Le16, Le32, fit, put};

fn dots(number: InodeNumber, parent: InodeNumber) -> [Entry<'static>; 2] {
    static DOTS: [Name; 2] = [Name::short(b"."), Name::short(b"..")];
    [(&DOTS[0], number), (&DOTS[1], parent)]
        .map(|(name, inode)| Entry::new(name, inode, FileType::Directory))
}

impl PartWriter<'_> {
    pub(super) fn directory_block(
        &self,
        number: InodeNumber,
        parent: InodeNumber,
        directory: &Directory<'_>,
        logical: LogicalBlock,
        block: &mut [u8],
    ) {
        let dots = dots(number, parent);
        match (&directory.form, fit::<u32, _>(logical.0)) {
            (Form::Indexed(htree), 0) => {
                self.entries(&dots, block);
                let info = RootInfo {
                    reserved: Le32::ZERO,
                    hash_version: self.fs.settings.options.hash as u8,
                    info_len: fit(size_of::<RootInfo>()),
                    levels: fit(htree.levels),
                    flags: 0,
                };
                put(block, dirent::DOTS_SIZE, &info);
                self.index_node(number, NodeKind::Root, &htree.nodes[&0], block);
            }
            (Form::Indexed(htree), logical) => match htree.nodes.get(&logical) {
                None => self.leaf(number, directory.leaf(fit(logical)), block),
                Some(children) => {
                    self.entries(&[], block);
                    self.index_node(number, NodeKind::Interior, children, block);
                }
            },
            (Form::Linear, 0) => self.leaf(number, &[&dots, directory.leaf(0)].concat(), block),
            (Form::Linear, logical) => self.leaf(number, directory.leaf(fit(logical)), block),
            (Form::Inline, _) => unreachable!("an inline directory has no blocks"),
            (Form::Kept, _) => unreachable!("a directory that is kept is copied"),
        }
    }

    /// The bytes of an inline directory: those for `i_block`, followed by those for `system.data`.
    pub(super) fn inline_directory(
        &self,
        parent: InodeNumber,
        directory: &Directory<'_>,
    ) -> Vec<u8> {
        let mut bytes = vec![0; MAP_SIZE + directory.inline_overflow()];
        let (map, overflow) = bytes.split_at_mut(MAP_SIZE);
        put(map, 0, &Le32::new(parent.0));
        self.entries(directory.leaf(0), &mut map[dirent::INLINE_PARENT_SIZE..]);
        if !overflow.is_empty() {
            self.entries(directory.leaf(1), overflow);
        }
        bytes
    }

    fn leaf(&self, number: InodeNumber, entries: &[Entry<'_>], block: &mut [u8]) {
        match self.checksums_of(number) {
            Some(seed) => {
                let room = block.len() - dirent::TAIL_SIZE;
                self.entries(entries, &mut block[..room]);
                dirent::set_checksum(seed, block);
            }
            None => self.entries(entries, block),
        }
    }

    /// Writes entries so that they cover all of `room`. The `rec_len` of the last one takes up what
    /// is left.
    fn entries(&self, entries: &[Entry<'_>], mut room: &mut [u8]) {
        if entries.is_empty() {
            put(room, 0, &Header::unused(room.len()));
        }
        let typed = self.has(Feature::Filetype);
        for (position, entry) in entries.iter().enumerate() {
            let len = if position + 1 == entries.len() {
                room.len()
            } else {
                dirent::record_len(entry.name())
            };
            let file_type = if typed { entry.file_type as u8 } else { 0 };
            put(room, 0, &Header::new(entry.inode, len, entry.name().len(), file_type));
            put(room, size_of::<Header>(), entry.name());
            room = &mut room[len..];
        }
    }

    /// Writes a node of an htree. Its counts are written last, over the hash of the first entry.
    fn index_node(
        &self,
        number: InodeNumber,
        kind: NodeKind,
        children: &[Child],
        block: &mut [u8],
    ) {
        for (slot, child) in children.iter().enumerate() {
            let entry = htree::Entry { hash: child.hash.into(), block: child.block.into() };
            put(block, kind.offset() + slot * size_of::<htree::Entry>(), &entry);
        }
        let limit = kind.limit(self.fs.geometry.block_size, self.has(Feature::MetadataCsum));
        let count = children.len();
        put(
            block,
            kind.offset(),
            &Counts { limit: Le16::new(fit(limit)), count: Le16::new(fit(count)) },
        );
        if let Some(seed) = self.checksums_of(number) {
            kind.set_checksum(seed, block, count);
        }
    }
}
