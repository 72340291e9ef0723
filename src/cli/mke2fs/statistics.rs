//! The lines of mke2fs's report that people and scripts look for, in its own form.

use crate::{Layout, Summary};
use std::fmt::Write;

/// The width to which the list of backups is filled.
const COLUMNS: usize = 72;

/// The counts, the UUID, and the blocks to give to `e2fsck -b`.
pub(crate) fn of(layout: &Layout<'_>) -> String {
    let Summary { blocks, block_size, inodes, uuid, groups, .. } = *layout.summary();
    let kibibytes = block_size >> 10;
    let mut text =
        format!("Creating filesystem with {blocks} {kibibytes}k blocks and {inodes} inodes\n");
    if groups == 1 {
        return text;
    }
    if !uuid.is_nil() {
        writeln!(text, "Filesystem UUID: {uuid}").ok();
    }
    text += "Superblock backups stored on blocks: ";
    let mut room = 0;
    for (index, block) in backups(layout).enumerate() {
        let number = block.to_string();
        let width = number.len() + ", ".len();
        if index > 0 {
            text += ", ";
        }
        if width > room {
            text += "\n\t";
            room = COLUMNS;
        }
        room -= width;
        text += &number;
    }
    text + "\n"
}

fn backups(layout: &Layout<'_>) -> impl Iterator<Item = u64> {
    let geometries = layout.filesystem.iter().map(|filesystem| &filesystem.geometry);
    geometries.flat_map(|geometry| {
        geometry.backup_groups().map(|group| geometry.blocks_of(group).start.0)
    })
}
