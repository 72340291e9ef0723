//! Lists a directory, and looks each name up again through its index.

use super::hash;
use super::reader::{FOR_EVER, Inode, Reader, incompat, index, number, word};

const INDEX_FL: u32 = 0x1000;
const CASEFOLD_FL: u32 = 0x4000_0000;

/// Names with their inode numbers.
type Entries = Vec<(Vec<u8>, u32)>;

impl Reader<'_> {
    fn records(&self, block: &[u8]) -> Option<Entries> {
        let (mut at, mut entries) = (0, Vec::new());
        for step in 0.. {
            assert!(step < FOR_EVER, "it never ends");
            if at >= block.len() {
                break;
            }
            let (inode, stated) = (word(block, at)?, index(block, at + 4, 2)?);
            let len = if stated == 0xFFFF && !self.makes("rec-len-64k") { 1 << 16 } else { stated };
            let is_typed = self.has(incompat::FILETYPE) && !self.makes("name-length-16-bit");
            let mut name_len = index(block, at + 6, if is_typed || inode == 0 { 1 } else { 2 })?;
            (name_len < 128 || !self.makes("name-length-signed")).then_some(())?;
            let record = block.get(at..at + len.max(8 + name_len))?;
            ((len >= 8 + name_len && len % 4 == 0) || self.makes("rec-len-unchecked"))
                .then_some(())?;
            let own_len = (8 + name_len).next_multiple_of(4);
            let is_followed = word(record, own_len).is_some_and(|next| next != 0) && name_len > 2;
            at += if is_followed && self.makes("name-length-as-step") { own_len } else { len };
            if self.makes("name-until-zero") {
                name_len = record[8..].iter().take_while(|&&byte| byte != 0).count();
            }
            match inode {
                0 if self.makes("inode-zero-ends-block") => break,
                0 if name_len == 0 || !self.makes("inode-zero-listed") => {}
                _ if record[7] == 0 && self.makes("file-type-trusted") => {}
                _ => entries.push((record[8..8 + name_len].into(), inode)),
            }
        }
        Some(entries)
    }

    fn inline_records(&self, inode: &Inode) -> Option<Entries> {
        if self.makes("inline-directory-unsupported") {
            return Some(Vec::new());
        }
        let mut entries =
            self.records(&inode.i_block()[self.pick("inline-directory-parent", 0, 4)..])?;
        if !self.makes("inline-directory-xattr") {
            entries.extend(self.records(&self.inline_rest(inode)?)?);
        }
        Some(entries)
    }

    pub fn entries(&self, inode: &Inode) -> Option<Entries> {
        let mut entries = match inode.is_inline() {
            true => self.inline_records(inode)?,
            false => self.stored_records(inode)?,
        };
        if self.makes("directory-entries-by-link-count") {
            entries.truncate(index(&inode.bytes, 26, 2)?);
        }
        let is_dots = |name: &[u8]| {
            name == b"." || self.pick("dot-names-skipped", name.starts_with(b".."), name == b"..")
        };
        entries.retain(|(name, _)| !is_dots(name));
        for (name, _) in &mut entries {
            if self.makes("names-as-utf8") {
                *name = String::from_utf8_lossy(name).as_bytes().into();
            } else if self.makes("backslash-as-separator") {
                name.iter_mut().filter(|byte| **byte == b'\\').for_each(|byte| *byte = b'/');
            }
        }
        Some(entries)
    }

    fn stored_records(&self, inode: &Inode) -> Option<Entries> {
        let content = self.content(inode)?;
        let blocks = Vec::from_iter(content.chunks(self.block_size.try_into().ok()?));
        let most = self.pick("directory-direct-blocks-only", 12, blocks.len());
        let read = blocks.iter().take(self.pick("first-directory-block-only", 1, most));
        let leaves: Vec<_> = read.map(|block| self.records(block)).collect::<Option<_>>()?;
        if inode.flags & INDEX_FL != 0 {
            (!self.makes("htree-refused")).then_some(())?;
            // Folding case takes Unicode's tables, so such a directory is only listed.
            for (number, leaf) in
                leaves.iter().enumerate().skip(1).filter(|_| inode.flags & CASEFOLD_FL == 0)
            {
                leaf.iter().try_for_each(|(name, _)| {
                    self.leaves_for(&blocks, name)?.contains(&number).then_some(())
                })?;
            }
        }
        Some(leaves.concat())
    }

    /// The blocks that the index gives for a name.
    fn leaves_for(&self, blocks: &[&[u8]], name: &[u8]) -> Option<Vec<usize>> {
        let (version, levels) = (blocks[0][28], blocks[0][30]);
        let mask = self.pick("hash-seed-signed", u32::MAX >> 1, u32::MAX);
        let stored = [0, 4, 8, 12].map(|at| self.field(0xEC + at) & mask);
        let has_seed = stored != [0; 4] || self.makes("hash-seed-zero-used");
        let seed = (has_seed && !self.makes("hash-seed-ignored")).then_some(stored);
        let is_signed = (self.field(0x160) & 2 == 0) != self.makes("hash-signedness");
        let bytes = Vec::from_iter(name.iter().map(|&byte| match is_signed {
            true => i32::from(byte.cast_signed()).cast_unsigned(),
            false => byte.into(),
        }));
        let hash = !1
            & match self.pick("hash-version-assumed", 1, version) {
                0 => hash::legacy(&bytes, self.pick("hash-legacy-overflow", 0, 0x7FFF_FFFF)),
                1 => hash::half_md4(&bytes, seed)[self.pick("hash-wrong-word", 0, 1)],
                _ => hash::tea(&bytes, seed),
            };
        let most = self.pick("htree-one-level", 0, self.pick("htree-two-levels", 1, 2));
        // Each node or leaf, with the least hash in it.
        let mut found = vec![(0, 0)];
        for level in 0..=levels.min(most) {
            let mut children = Vec::new();
            for (least, node) in found {
                let node = blocks.get(node)?.get(if level == 0 { 32 } else { 8 }..)?;
                let count = self.narrow("htree-count", number(node, 2, 2)?).try_into().ok()?;
                for (slot, entry) in node.chunks(8).take(count).enumerate() {
                    children.push((
                        if slot == 0 { least } else { word(entry, 0)? },
                        self.narrow("htree-block", number(entry, 4, 4)?).try_into().ok()?,
                    ));
                }
            }
            let first = children.iter().rposition(|&(least, _)| least <= hash)?;
            let goes_on =
                |child: &&(u32, usize)| child.0 == hash | 1 && !self.makes("hash-collision");
            let more = children[first + 1..].iter().take_while(goes_on).count();
            found = children[first..=first + more].into();
        }
        Some(found.into_iter().map(|(_, block)| block).collect())
    }
}
