//! Bounds the memory that a few entries can ask for by stating a great length.
//!
//! A file of zeros costs its source nothing, but if it is dense or unwritten the plan holds each of
//! its extents or indirect blocks, and if it has verity the writer holds the top of its Merkle tree.

use crate::Limit;
use crate::ext::format::extent::Extent;
use crate::ext::format::verity::HASH_SIZE;
use crate::ext::plan::settings::Settings;
use crate::{Allocation, Feature, Flag, Kind, Node};

/// The most extents or indirect blocks in all files together. That is enough to fill any filesystem
/// with 4 KiB blocks and no extents, or 512 TiB with extents.
const MAX_MAP_ENTRIES: u64 = 1 << 22;
/// The most bytes in the second lowest levels of all Merkle trees together. The writer keeps those
/// levels in memory.
const MAX_MERKLE_TOPS: u64 = 256 << 20;

/// What the files so far have asked for.
#[derive(Default)]
pub(crate) struct Budget {
    map_entries: u64,
    verity_bytes: u64,
}

impl Budget {
    pub(crate) fn charge(&mut self, settings: &Settings, node: &Node) -> Result<(), Limit> {
        let Kind::File(content) = &node.kind else { return Ok(()) };
        let (attributes, block) = (&node.attributes, settings.block_size.bytes());
        let blocks_per_entry = if settings.has(Feature::Extent) {
            Extent::max_len(false)
        } else {
            settings.block_size.pointers()
        };
        // Nearly every file is this short, and costs no more than its entry does.
        if content.len() < blocks_per_entry * block && !attributes.flags.has(Flag::Verity) {
            return Ok(());
        }
        // If the format cannot hold the file at all, that is the more useful error.
        crate::ext::plan::limit::check_node(settings, node)?;
        let mapped = match attributes.allocation {
            Allocation::Sparse => content.data_ranges().map(|range| range.end - range.start).sum(),
            Allocation::Dense | Allocation::Unwritten => content.len(),
        };
        self.map_entries += mapped / block / blocks_per_entry;
        if self.map_entries > MAX_MAP_ENTRIES {
            return Err(Limit::MapTotal(MAX_MAP_ENTRIES));
        }
        if attributes.flags.has(Flag::Verity) {
            self.verity_bytes += content.len();
            let most = MAX_MERKLE_TOPS * (block / HASH_SIZE as u64).pow(2);
            if self.verity_bytes > most {
                return Err(Limit::VerityTotal(most));
            }
        }
        Ok(())
    }
}
