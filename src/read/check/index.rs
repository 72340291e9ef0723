//! That a directory's index leads to each of its names.

use crate::format::casefold::fold;
use crate::format::hash::NameHasher;
use crate::format::htree::{CONTINUED, Entry, NodeKind, RootInfo};
use crate::format::inode::flag;
use crate::format::superblock::FLAG_UNSIGNED_HASH;
use crate::format::units::LogicalBlock;
use crate::format::{dirent, zero_extended};
use crate::read::error::{Site, require};
use crate::read::map::Map;
use crate::read::{Image, Inode, Result};
use crate::text::Escaped;
use crate::{Feature, HashAlgorithm};
use std::collections::{HashMap, HashSet};

impl Image {
    pub(super) fn check_index(
        &self,
        dir: &Inode,
        map: &Map,
        names: &[(Vec<u8>, LogicalBlock)],
    ) -> Result<()> {
        let site_of = |parent: Site, logical: LogicalBlock| match map.physical(logical) {
            Some(block) => Ok(dir.site_of("directory index", block)),
            None => Err(parent.damage(format_args!(
                "it leads to block {} of the directory, which has no such block",
                logical.0
            ))),
        };
        let root = site_of(dir.site, LogicalBlock(0))?;
        let info: RootInfo = zero_extended(&self.block(root)?[dirent::DOTS_SIZE..]);
        let most = if self.has(Feature::LargeDir) { 2 } else { 1 };
        require!(
            root,
            info.levels <= most && usize::from(info.info_len) == size_of::<RootInfo>(),
            "its header is wrong"
        );

        let (mut leaves, mut seen) = (HashMap::new(), HashSet::from([LogicalBlock(0)]));
        let mut pending = vec![(root, NodeKind::Root, info.levels, 0..1u64 << 32)];
        while let Some((site, kind, levels, hashes)) = pending.pop() {
            let block = self.block(site)?;
            let count = self.index_count(site, kind, &block)?;
            let entry =
                |n: usize| zero_extended::<Entry>(&block[kind.offset() + n * size_of::<Entry>()..]);
            let bound = |n| match n {
                0 => hashes.start,
                _ if n == count => hashes.end,
                _ => entry(n).hash.get().into(),
            };
            for n in 0..count {
                let (logical, span) =
                    (LogicalBlock(entry(n).block.get().into()), bound(n)..bound(n + 1));
                let child = site_of(site, logical)?;
                require!(site, span.start <= span.end, "its hashes are out of order");
                require!(
                    site,
                    seen.insert(logical),
                    "it leads to block {} of the directory again",
                    logical.0
                );
                match levels {
                    0 => drop(leaves.insert(logical, (site, span))),
                    _ => pending.push((child, NodeKind::Interior, levels - 1, span)),
                }
            }
        }

        let casefold = dir.has(flag::CASEFOLD);
        if casefold && dir.has(flag::ENCRYPTED) {
            // These hashes depend on the key.
            return Ok(());
        }
        let algorithm = [HashAlgorithm::Legacy, HashAlgorithm::HalfMd4, HashAlgorithm::Tea]
            .get(usize::from(info.hash_version));
        let algorithm = *algorithm.ok_or_else(|| root.damage("its hash function is unknown"))?;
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
}
