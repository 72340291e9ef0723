//! Takes names out of directories as the kernel does, leaving their bytes behind.

use super::draft::{Deferred, Unlink};
use super::editor::{Editor, Structure};
use crate::document::Document;
use crate::ext::format::features::ORPHAN_PRESENT;
use crate::ext::format::inode::Inode;
use crate::ext::format::superblock::Superblock;
use crate::ext::format::units::{InodeNumber, LogicalBlock};
use crate::ext::format::{dirent, orphan};
use crate::util::bytes::{Le32, put, zero_extended};
use crate::{Error, Result};
use std::mem::offset_of;

/// Deletes each of the names, and returns the inodes that became orphans.
pub(crate) fn apply(
    editor: &mut Editor<'_>,
    unlinks: &[Deferred<Unlink>],
    recipe: &Document,
) -> Result<Vec<InodeNumber>> {
    let mut orphans = Vec::new();
    for Deferred { offset, path, action } in unlinks {
        unlink(editor, path, *action, &mut orphans)
            .map_err(|cause| recipe.error_at(*offset, cause))?;
    }
    Ok(orphans)
}

fn unlink(
    editor: &mut Editor<'_>,
    path: &str,
    how: Unlink,
    orphans: &mut Vec<InodeNumber>,
) -> Result<()> {
    let number = editor.lookup(path)?;
    if editor.named(number).directory().is_some() {
        return Err(Error::syntax("a later entry puts a directory here, which cannot be unlinked"));
    }
    let record = editor.record(path)?;
    let block = editor.bytes(record.block);
    let header = |offset: usize| zero_extended::<dirent::Header>(&block[offset..]);
    match record.before {
        // The `rec_len` of the record before it grows to cover it.
        Some(start) => {
            let (kept, gone) = (header(start), header(record.offset));
            let (inode, len) = (InodeNumber(kept.inode.get()), kept.len() + gone.len());
            put(
                block,
                start,
                &dirent::Header::new(inode, len, kept.name_len.into(), kept.file_type),
            );
        }
        // The first record of a block has none before it, so its inode number is set to zero
        // instead.
        None => put(block, record.offset + offset_of!(dirent::Header, inode), &Le32::ZERO),
    }
    editor.repair_checksum(record.block);
    editor.unlinked.insert((record.directory, record.name));
    let mut links = 0;
    editor.change(Structure::Inode(number), |inode: &mut Inode| {
        inode.links -= 1;
        links = inode.links.get();
    });
    match (how, links) {
        (Unlink::Deleted, 1..) => Ok(()),
        (Unlink::Orphan, 0) => add_orphan(editor, number, orphans),
        (Unlink::Deleted, 0) => {
            Err(Error::syntax("a deleted name must leave its file another; make it a hardlink"))
        }
        (Unlink::Orphan, 1..) => Err(Error::syntax("an orphan can have no other name")),
    }
}

/// Records an orphan in the orphan file if there is one. Otherwise it goes in the list that starts
/// at `s_last_orphan` and continues through `i_dtime`.
fn add_orphan(
    editor: &mut Editor<'_>,
    number: InodeNumber,
    orphans: &mut Vec<InodeNumber>,
) -> Result<()> {
    if let Some(file) = editor.fs.inventory.orphan_file {
        let per_block = orphan::slots(editor.fs.geometry.block_size);
        let at = editor.physical(file, LogicalBlock((orphans.len() / per_block) as u64))?;
        let seed = editor.inode_seed(file);
        let block = editor.blocks.block(at);
        put(block, orphans.len() % per_block * size_of::<Le32>(), &Le32::new(number.0));
        orphan::set_checksum(seed, at, block);
        editor.change(Structure::Superblock, |sb: &mut Superblock| {
            sb.feature_ro_compat |= ORPHAN_PRESENT
        });
    } else {
        let next = orphans.last().map_or(0, |last| last.0);
        editor.change(Structure::Inode(number), |inode: &mut Inode| inode.dtime = next.into());
        editor
            .change(Structure::Superblock, |sb: &mut Superblock| sb.last_orphan = number.0.into());
    }
    orphans.push(number);
    Ok(())
}
