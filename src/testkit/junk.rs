//! Puts junk in the bytes that a reader must ignore. A new image has zeros there, which hide the
//! mistake of reading them; one that has been used does not.

use super::editor::{Editor, Structure};
use crate::document::Field;
use crate::ext::format::extent::{self, ENTRY_SIZE};
use crate::ext::format::inode::{Inode, MAP_SIZE, flag};
use crate::ext::format::{Block, InodeNumber, LogicalBlock, dirent, superblock};
use crate::ext::plan::inventory::directory::Form;
use crate::util::{fit, get};
use crate::{Kind, Result};
use std::collections::BTreeSet;

const JUNK: u8 = 0xA5;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Junk {
    /// The blocks of unwritten extents.
    Unwritten,
    /// What follows the end of a file in its last block.
    Tails,
    /// The slots of an extent tree's nodes after those in use.
    ExtentSlots,
    /// What follows the name in a directory entry.
    Names,
    /// The boot sector, free blocks, and the bitmaps and inode tables that are marked as not
    /// initialised.
    Unused,
}

const KINDS: &[(&str, Junk)] = &[
    ("unwritten", Junk::Unwritten),
    ("tails", Junk::Tails),
    ("extent-slots", Junk::ExtentSlots),
    ("names", Junk::Names),
    ("unused", Junk::Unused),
];

/// Reads a list of kinds, or `true` for all.
pub(crate) fn parse(field: &Field<'_>) -> Result<BTreeSet<Junk>> {
    match field.value().as_bool() {
        Some(all) => Ok(KINDS.iter().filter(|_| all).map(|&(_, kind)| kind).collect()),
        None => field.items("true, or a list of kinds")?.map(|item| item.choice(KINDS)).collect(),
    }
}

pub(crate) fn apply(editor: &mut Editor<'_>, kinds: &BTreeSet<Junk>) -> Result<()> {
    let (fs, mut unwritten) = (editor.fs, Vec::new());
    for (number, named) in fs.inventory.nodes().filter(|_| !kinds.is_empty()) {
        let extents = fs.placed(number).extents;
        unwritten.extend(extents.iter().filter(|it| it.unwritten).map(|it| it.span()));
        if kinds.contains(&Junk::ExtentSlots) {
            extent_slots(editor, number);
        }
        match &named.node.kind {
            _ if named.inline => {}
            Kind::Directory if kinds.contains(&Junk::Names) => names(editor, number)?,
            // fs-verity hashes the whole of the last block.
            Kind::File(_) if named.node.attributes.flags.has(crate::Flag::Verity) => {}
            Kind::File(content) if kinds.contains(&Junk::Tails) => {
                tail(editor, number, content.len())
            }
            _ => {}
        }
    }
    if kinds.contains(&Junk::Unused) {
        editor.blocks.bytes(0, fit(superblock::OFFSET)).fill(JUNK);
        editor.blocks.fill_unused(&unwritten, JUNK)?;
    }
    if kinds.contains(&Junk::Unwritten) {
        unwritten.into_iter().try_for_each(|blocks| editor.blocks.fill_blocks(blocks, JUNK))?;
    }
    Ok(())
}

fn tail(editor: &mut Editor<'_>, number: InodeNumber, len: u64) {
    let block = editor.fs.geometry.block_size.bytes();
    if !len.is_multiple_of(block)
        && let Ok(last) = editor.physical(number, LogicalBlock(len / block))
    {
        editor.blocks.block(last)[fit(len % block)..].fill(JUNK);
    }
}

fn extent_slots(editor: &mut Editor<'_>, number: InodeNumber) {
    let soil = |node: &mut [u8]| {
        let header: extent::Header = crate::util::bytes::zero_extended(node);
        let end_of = |slots: u16| (1 + usize::from(slots)) * ENTRY_SIZE;
        node[end_of(header.entries.get())..end_of(header.capacity.get())].fill(JUNK);
    };
    if editor.inode(number).flags & flag::EXTENTS == 0 {
        return;
    }
    editor.change(Structure::Inode(number), |inode: &mut Inode| soil(&mut inode.map[..MAP_SIZE]));
    for &block in editor.fs.placed(number).map_blocks {
        soil(editor.blocks.block(block));
        editor.repair_checksum(Structure::ExtentNode(number, block));
    }
}

fn names(editor: &mut Editor<'_>, number: InodeNumber) -> Result<()> {
    let directory = editor.directory(number)?;
    for logical in 0..directory.blocks() {
        // The nodes of an htree have their index where a leaf has nothing.
        if matches!(directory.form, Form::Indexed(_)) && directory.leaf(fit(logical)).is_empty() {
            continue;
        }
        let at: Block = editor.physical(number, LogicalBlock(logical))?;
        let (block, mut offset) = (editor.blocks.block(at), 0);
        while let Some(header) = get::<dirent::Header>(block, offset).filter(|it| it.inode != 0) {
            let name = offset + size_of::<dirent::Header>();
            let end = name + usize::from(header.name_len);
            offset += header.len();
            // The kernel and e2fsck take `.` and `..` for strings that end in a zero.
            if !matches!(&block[name..end], b"." | b"..") {
                block[end..offset].fill(JUNK);
            }
        }
        editor.repair_checksum(Structure::DirectoryBlock(number, at));
    }
    Ok(())
}
