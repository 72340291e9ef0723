//! Reads the nodes of an htree.

use crate::ext::format::dirent;
use crate::ext::format::htree::{Child, Entry, Htree, NodeKind, RootInfo};
use crate::ext::format::units::LogicalBlock;
use crate::ext::read::map::Map;
use crate::ext::read::{Error, Image, Inode, Result, Structure};
use crate::util::bytes::zero_extended;
use std::collections::BTreeMap;

impl Image {
    /// The htree of a directory of `blocks` blocks, unless it fails to lead to each of them exactly
    /// once. The names can be read without it, so that is no error.
    pub(super) fn whole_htree(&self, dir: &Inode, map: &Map, blocks: u32) -> Result<Option<Htree>> {
        let mut htree = Htree { levels: 0, nodes: BTreeMap::new() };
        let mut unseen = vec![true; blocks as usize];
        unseen[0] = false;
        let mut pending = vec![(0u32, 0)];
        while let Some((logical, depth)) = pending.pop() {
            let Some(physical) = map.physical(LogicalBlock(logical.into())) else {
                return Ok(None);
            };
            let site = dir.site_of(Structure::DirectoryIndex, physical);
            let block = self.block(site)?;
            let kind = if depth == 0 { NodeKind::Root } else { NodeKind::Interior };
            if kind == NodeKind::Root {
                htree.levels = zero_extended::<RootInfo>(&block[dirent::DOTS_SIZE..]).levels.into();
            }
            let count = match self.index_count(site, kind, &block) {
                Ok(count) if htree.levels <= Htree::MAX_LEVELS => count,
                Ok(_) | Err(Error::Damaged(_)) => return Ok(None),
                Err(error) => return Err(error),
            };
            let entries = block[kind.offset()..].chunks_exact(size_of::<Entry>()).take(count);
            let mut children: Vec<_> = (entries.map(zero_extended::<Entry>))
                .map(|entry| Child { hash: entry.hash.get(), block: entry.block.get() })
                .collect();
            children[0].hash = 0;
            for child in &children {
                if !unseen.get_mut(child.block as usize).is_some_and(std::mem::take) {
                    return Ok(None);
                }
                pending.extend((depth < htree.levels).then_some((child.block, depth + 1)));
            }
            htree.nodes.insert(logical, children);
        }
        Ok((!unseen.contains(&true)).then_some(htree))
    }
}
