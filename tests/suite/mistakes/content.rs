//! Extent trees, block maps, inline data and symlinks.

use super::reader::{Inode, Reader, TOO_DEEP, incompat, index, number};
use sha2::{Digest, Sha256};

const EXTENTS_FL: u32 = 0x8_0000;

/// Blocks that follow each other both in a file and on the disk.
#[derive(Clone, Copy)]
pub struct Run {
    pub logical: u64,
    pub physical: u64,
    pub len: u64,
    is_written: bool,
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

impl Reader<'_> {
    /// `above` is the depth of the node's parent, and `level` how many nodes lie above it.
    fn extents(&self, node: &[u8], above: u64, level: usize, runs: &mut Vec<Run>) -> Option<()> {
        assert!(level < TOO_DEEP, "it never ends");
        let mut count = usize::try_from(self.narrow("extent-count", number(node, 2, 2)?)).ok()?;
        let depth = number(node, 6, 2)?;
        (number(node, 0, 2)? == 0xF30A && (depth < above || self.makes("extent-loop")))
            .then_some(())?;
        if self.makes("extent-count-unchecked") {
            assert!(12 * count < node.len(), "it reads past the node");
        }
        let is_refused = (count == 0 && self.makes("empty-extent-tree-refused"))
            || (depth > 0 && self.makes("extent-index-unsupported"))
            || (depth > 1 && self.makes("extent-one-level"))
            || (depth > 0 && number(node, 12, 4)? > 0 && level == 0 && self.makes("leading-hole"));
        (!is_refused).then_some(())?;
        count = self.pick("extent-max-as-count", index(node, 4, 2)?, count);
        count = self.pick("extent-node-cut", count.min(41), count);
        if depth > 0 && self.makes("extent-first-index-only") {
            count = 1;
        }
        for entry in node.get(12..12 + 12 * count)?.chunks(12) {
            if depth > 0 {
                let child = self.narrow("extent-index", number(entry, 4, 6)?);
                self.extents(&self.block(child)?, depth, level + 1, runs)?;
                continue;
            }
            let len = number(entry, 4, 2)?;
            let is_written = len <= self.pick("longest-extent-unwritten", 32_767, 32_768);
            let start =
                self.narrow("extent-start", number(entry, 6, 2)? << 32 | number(entry, 8, 4)?);
            runs.push(Run {
                logical: self.narrow("logical-block", number(entry, 0, 4)?),
                physical: start * self.pick("extents-in-clusters", self.cluster_blocks(), 1),
                len: if is_written || self.makes("unwritten-length") { len } else { len - 32_768 },
                is_written: is_written || self.makes("unwritten-read"),
            });
        }
        Some(())
    }

    /// Follows a pointer that has `level` levels of indirect blocks below it.
    fn pointers(
        &self,
        pointer: u64,
        level: u32,
        [first, end]: [u64; 2],
        runs: &mut Vec<Run>,
    ) -> Option<()> {
        if first >= end
            || (pointer == 0
                && !self.makes(if level == 0 { "pointer-zero-read" } else { "indirect-zero-read" }))
        {
            return Some(());
        } else if level == 0 {
            let physical = self.narrow("pointer", pointer);
            runs.push(Run { logical: first, physical, len: 1, is_written: true });
            return Some(());
        }
        let each = (self.block_size / 4).pow(level - 1);
        (0..).zip(self.block(self.narrow("indirect", pointer))?.chunks(4)).try_for_each(
            |(slot, bytes)| {
                let slot = self.narrow("pointer-slot", slot);
                self.pointers(number(bytes, 0, 4)?, level - 1, [first + slot * each, end], runs)
            },
        )
    }

    pub fn runs(&self, inode: &Inode) -> Option<Vec<Run>> {
        let (mut runs, by_flag) = (Vec::new(), inode.flags & EXTENTS_FL != 0);
        let has_extents = self.pick("extents-by-feature", self.has(incompat::EXTENTS), by_flag);
        if has_extents && !self.makes("extents-unsupported") {
            self.extents(inode.i_block(), 6, 0, &mut runs)?;
        } else {
            (!self.makes("block-map-unsupported")).then_some(())?;
            let unknown = ["single-indirect", "double-indirect", "triple-indirect"];
            let slots = 12 + unknown.iter().take_while(|name| !self.makes(name)).count();
            let (mut first, end) = (0, inode.size.div_ceil(self.block_size));
            for (slot, bytes) in (0u32..).zip(inode.i_block().chunks(4).take(slots)) {
                let level = slot.saturating_sub(11);
                self.pointers(number(bytes, 0, 4)?, level, [first, end], &mut runs)?;
                first += (self.block_size / 4).pow(level);
            }
        }
        let is_in_order = runs.windows(2).all(|two| two[0].logical + two[0].len <= two[1].logical);
        (is_in_order && runs.iter().all(|run| run.logical < 1 << 32)).then_some(())?;
        if self.makes("extents-in-disk-order") {
            runs.sort_by_key(|run| run.physical);
        }
        let (mut reached, start) = (0, runs.first().map_or(0, |run| run.physical));
        for run in &mut runs {
            if self.makes("holes-closed-up") || self.makes("extents-in-disk-order") {
                run.logical = reached;
            } else if self.makes("extents-assumed-contiguous") {
                run.physical = start + reached;
            }
            reached += run.len;
        }
        Some(runs)
    }

    /// Gives `take` the content, a block at a time.
    fn read(&self, inode: &Inode, mut take: impl FnMut(&[u8])) -> Option<()> {
        let size = usize::try_from(inode.size).ok()?;
        if inode.is_inline() && !self.makes("inline-flag-ignored") {
            let mut bytes = [inode.i_block(), &self.inline_rest(inode)?].concat();
            bytes.truncate(self.pick("inline-size-ignored", usize::MAX, size));
            bytes.truncate(self.pick("inline-60-bytes", 60, usize::MAX));
            take(&bytes);
            return Some(());
        }
        let (runs, zeros) = (self.runs(inode)?, vec![0; self.block_size.try_into().ok()?]);
        let (mut rest, mut left) = (&runs[..], size);
        for logical in 0..inode.size.div_ceil(self.block_size) {
            rest = &rest[rest.partition_point(|run| run.logical + run.len <= logical)..];
            let stored = match rest.first().filter(|run| run.logical <= logical) {
                Some(run) if run.is_written => {
                    Some(self.block(run.physical + logical - run.logical)?)
                }
                None if rest.is_empty() && self.makes("trailing-hole") => break,
                None if self.makes("extent-hole-refused") => return None,
                _ => None,
            };
            let len = self.pick("last-block-not-cut", zeros.len(), left.min(zeros.len()));
            take(&stored.as_ref().unwrap_or(&zeros)[..len]);
            left = left.saturating_sub(len);
        }
        Some(())
    }

    pub fn content(&self, inode: &Inode) -> Option<Vec<u8>> {
        let mut all = Vec::new();
        (inode.size < 1 << 28).then(|| self.read(inode, |bytes| all.extend(bytes)))?.map(|()| all)
    }

    pub fn digest(&self, inode: &Inode) -> Option<String> {
        let mut digest = Sha256::new();
        self.read(inode, |bytes| digest.update(bytes))?;
        Some(hex(&digest.finalize()))
    }

    /// The digest of the number and the bytes of each written block.
    pub fn digest_of_runs(&self, inode: &Inode) -> Option<String> {
        let mut digest = Sha256::new();
        for run in self.runs(inode)?.iter().filter(|run| run.is_written) {
            for n in 0..run.len {
                digest.update((run.logical + n).to_le_bytes());
                digest.update(self.block(run.physical + n)?);
            }
        }
        Some(hex(&digest.finalize()))
    }

    pub fn target(&self, inode: &Inode) -> Option<Vec<u8>> {
        let is_fast = match () {
            () if self.makes("fast-symlink-by-blocks") => number(&inode.bytes, 28, 4)? == 0,
            () if self.makes("fast-symlink-unsupported") => false,
            () if self.makes("slow-symlink-unsupported") => true,
            () if self.makes("inline-symlink-cut") && inode.is_inline() => true,
            () => inode.size < self.pick("fast-symlink-60", 61, 60),
        };
        let target = match is_fast {
            true => inode.i_block()[..inode.size.min(60).try_into().ok()?].into(),
            false => self.content(inode)?,
        };
        Some(self.pick(
            "link-target-as-utf8",
            String::from_utf8_lossy(&target).as_bytes().into(),
            target,
        ))
    }
}
