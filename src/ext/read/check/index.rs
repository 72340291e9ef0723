//! Checks that the htree of a directory leads to each of its names.

use crate::ext::format::casefold::fold;
use crate::ext::format::dirent;
use crate::ext::format::hash::NameHasher;
use crate::ext::format::htree::{CONTINUED, Entry, NodeKind, RootInfo};
use crate::ext::format::inode::flag;
use crate::ext::format::superblock::FLAG_UNSIGNED_HASH;
use crate::ext::format::units::LogicalBlock;
use crate::ext::read::map::Map;
use crate::ext::read::site::{Site, require};
use crate::ext::read::{Image, Inode, Result, Structure};
use crate::util::bytes::zero_extended;
use crate::util::text::Escaped;
use crate::{Feature, HashAlgorithm};
use std::collections::{HashMap, HashSet};
use std::ops::Range;

/// For each leaf block, the htree node that lists it and the range of hashes that belong in it.
type Leaves = HashMap<LogicalBlock, (Site, Range<u64>)>;

const ALL_HASHES: Range<u64> = 0..1 << u32::BITS;

/// The site of the directory's block `logical`, to which the node at `parent` points.
fn follow(dir: &Inode, map: &Map, parent: Site, logical: LogicalBlock) -> Result<Site> {
    let n = logical.0;
    let block = map.physical(logical).ok_or_else(|| {
        parent
            .damage(format_args!("it leads to block {n} of the directory, which has no such block"))
    })?;
    Ok(dir.site_of(Structure::DirectoryIndex, block))
}

impl Image {
    /// Each of `names` comes with the block of the directory that holds it.
    pub(super) fn check_index(
        &self,
        dir: &Inode,
        map: &Map,
        names: &[(Vec<u8>, LogicalBlock)],
    ) -> Result<()> {
        let root = follow(dir, map, dir.site, LogicalBlock(0))?;
        let info: RootInfo = zero_extended(&self.block(root)?[dirent::DOTS_SIZE..]);
        let most_levels = if self.has(Feature::LargeDir) { 2 } else { 1 };
        let sound =
            info.levels <= most_levels && usize::from(info.info_len) == size_of::<RootInfo>();
        require!(root, sound, "its header is wrong");
        let leaves = self.index_leaves(dir, map, root, info.levels)?;

        let casefold = dir.has(flag::CASEFOLD);
        if casefold && dir.has(flag::ENCRYPTED) {
            // Such names are hashed with SipHash under the encryption key, which is not known here.
            return Ok(());
        }
        let algorithm = [HashAlgorithm::Legacy, HashAlgorithm::HalfMd4, HashAlgorithm::Tea]
            .into_iter()
            .find(|&algorithm| algorithm as u8 == info.hash_version)
            .ok_or_else(|| root.damage("its hash function is unknown"))?;
        let signed = self.superblock.flags.get() & FLAG_UNSIGNED_HASH == 0;
        let hasher = NameHasher::new(algorithm, signed, self.superblock.hash_seed);
        for (name, logical) in names {
            let folded = casefold.then(|| fold(name)).flatten();
            let hash = u64::from(hasher.hash(folded.as_ref().unwrap_or(name)));
            let (site, span) = leaves.get(logical).cloned().unwrap_or((root, 0..0));
            let found = (span.start & !u64::from(CONTINUED)..span.end).contains(&hash);
            require!(site, found, "it does not lead to `{}`", Escaped(name));
        }
        Ok(())
    }

    /// Walks the htree and collects its leaves. `levels` is the root's `indirect_levels`.
    fn index_leaves(&self, dir: &Inode, map: &Map, root: Site, levels: u8) -> Result<Leaves> {
        let (mut leaves, mut seen) = (Leaves::new(), HashSet::from([LogicalBlock(0)]));
        let mut pending = vec![(root, NodeKind::Root, levels, ALL_HASHES)];
        while let Some((site, kind, levels, hashes)) = pending.pop() {
            let block = self.block(site)?;
            let count = self.index_count(site, kind, &block)?;
            let entry =
                |n: usize| zero_extended::<Entry>(&block[kind.offset() + n * size_of::<Entry>()..]);
            // The first entry stores no hash, so the node's own range bounds both ends.
            let bound = |n| match n {
                0 => hashes.start,
                _ if n == count => hashes.end,
                _ => entry(n).hash.get().into(),
            };
            for n in 0..count {
                let logical = LogicalBlock(entry(n).block.get().into());
                let (child, span) = (follow(dir, map, site, logical)?, bound(n)..bound(n + 1));
                require!(site, span.start <= span.end, "its hashes are out of order");
                let new = seen.insert(logical);
                require!(site, new, "it leads to block {} of the directory again", logical.0);
                if levels == 0 {
                    leaves.insert(logical, (site, span));
                } else {
                    pending.push((child, NodeKind::Interior, levels - 1, span));
                }
            }
        }
        Ok(leaves)
    }
}
