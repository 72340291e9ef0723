//! Tells the live bytes of a directory from deleted names and other slack.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::filesystem::{
    Filesystem, INDEX_FL, INLINE_DATA_FL, MAP, METADATA_CSUM, Mapped, le16, le32,
};

/// With `EXT4_ENCRYPT_FL` and `EXT4_CASEFOLD_FL`, two hashes follow each name.
const HASHED_NAMES: usize = 0x800 | 0x4000_0000;

/// The bytes of one block or inode that mean nothing.
#[derive(Clone, Default)]
pub(super) struct Slack {
    pub dead: Vec<Range<usize>>,
    /// The checksum, which changes if the dead bytes do.
    pub checksum: Vec<Range<usize>>,
}

#[derive(Default)]
pub(super) struct Directory {
    /// The inode of each name.
    pub names: BTreeMap<Vec<u8>, usize>,
    pub in_inode: Slack,
    pub in_blocks: BTreeMap<usize, Slack>,
}

impl Directory {
    /// Returns `None` if the inode is no directory.
    pub fn read(fs: &Filesystem, number: usize) -> Option<Self> {
        let inode = Some(fs.inode(number)).filter(|inode| le16(inode, 0) >> 12 == 4)?;
        let (flags, mut dir) = (le32(inode, 0x20), Self::default());
        if flags & INLINE_DATA_FL != 0 {
            let areas = [MAP.start + 4..MAP.end, inline_value(inode)];
            let dead = areas.map(|area| dir.add_entries(inode, area, flags)).concat();
            dir.in_inode = Slack { dead, checksum: vec![0x7C..0x7E, 0x82..0x84] };
            return Some(dir);
        }
        let blocks = BTreeMap::from_iter(fs.map(number).into_iter().filter_map(|it| match it {
            (block, Mapped::Data(logical)) => Some((logical, block)),
            _ => None,
        }));
        let (size, has_tail) = (fs.block_size, fs.has(METADATA_CSUM));
        let checksum = Vec::from_iter(has_tail.then_some(size - 4..size));
        let (mut nodes, mut pending) = (BTreeSet::new(), Vec::new());
        if flags & INDEX_FL != 0 {
            pending.push((0, 0x20, fs.block(blocks[&0])[0x1E]));
        }
        while let Some((logical, start, levels)) = pending.pop() {
            let bytes = fs.block(blocks[&logical]);
            let [limit, count] = [0, 2].map(|at| le16(bytes, start + at));
            if levels > 0 {
                pending.extend((0..count).map(|n| (le32(bytes, start + 8 * n + 4), 8, levels - 1)));
            }
            let dead = Vec::from_iter(Some(start + 8 * count..start + 8 * limit));
            dir.in_blocks.insert(blocks[&logical], Slack { dead, checksum: checksum.clone() });
            nodes.insert(logical);
        }
        for (_, &block) in blocks.iter().filter(|(logical, _)| !nodes.contains(logical)) {
            let dead =
                dir.add_entries(fs.block(block), 0..size - 12 * usize::from(has_tail), flags);
            dir.in_blocks.insert(block, Slack { dead, checksum: checksum.clone() });
        }
        Some(dir)
    }

    /// Takes the names from `area`, and returns what is dead there.
    fn add_entries(&mut self, bytes: &[u8], area: Range<usize>, flags: usize) -> Vec<Range<usize>> {
        let (mut at, mut dead) = (area.start, Vec::new());
        while at + 8 <= area.end {
            let end = match le16(bytes, at + 4) {
                0 | 0xFFFF => area.end,
                len => area.end.min(at + len),
            };
            let name = at + 8..at + 8 + usize::from(bytes[at + 6]);
            if le32(bytes, at) == 0 {
                dead.push(at + 6..end);
            } else if !matches!(&bytes[name.clone()], b"." | b"..") {
                self.names.insert(bytes[name.clone()].into(), le32(bytes, at));
                let hashes = if flags & HASHED_NAMES == HASHED_NAMES { 8 } else { 0 };
                let padded = name.end.next_multiple_of(4);
                dead.extend([name.end..padded, padded + hashes..end]);
            } else {
                dead.push(name.end..end);
            }
            at = end;
        }
        dead
    }
}

/// Where in an inode the value of `system.data` is.
fn inline_value(inode: &[u8]) -> Range<usize> {
    let first = 128 + le16(inode, 0x80) + 4;
    let mut at = first;
    while le32(inode, at) != 0 {
        let name = &inode[at + 16..][..inode[at].into()];
        if (inode[at + 1], name) == (7, b"data") {
            let start = first + le16(inode, at + 2);
            return start..start + le32(inode, at + 8);
        }
        at += 16 + name.len().next_multiple_of(4);
    }
    0..0
}
