//! The lengths of the journal and of the orphan file, where the options do not give them.
//!
//! The log is the journal without its area for fast commits.

use crate::Feature;
use crate::ext::format::inode::LARGE_FILE;
use crate::ext::format::{Geometry, journal, orphan};
use crate::ext::plan::settings::Settings;

/// The lengths that `mke2fs` chooses. In each pair, a filesystem with fewer blocks than the first
/// number gets a log of the second.
const USUAL_LENGTHS: [(u64, u64); 7] = [
    (32 << 10, 1024),
    (256 << 10, 4096),
    (512 << 10, 8192),
    (4 << 20, 16_384),
    (8 << 20, 32_768),
    (16 << 20, 65_536),
    (32 << 20, 131_072),
];
const LONGEST_USUAL: u64 = 262_144;

pub(crate) fn usual_log(blocks: u64) -> u64 {
    USUAL_LENGTHS.iter().find(|(below, _)| blocks < *below).map_or(LONGEST_USUAL, |(_, len)| *len)
}

/// The blocks of the log, its superblock included, for a filesystem of `blocks`.
pub(crate) fn log_blocks(settings: &Settings, blocks: u64) -> u64 {
    if let Some(bytes) = settings.options.journal_size {
        return settings.block_size.blocks_for(bytes);
    }
    usual_log(blocks).min(settings.block_size.blocks_for(LARGE_FILE / 2))
}

/// The shortest log with which the kernel can grow a mounted filesystem. Adding a flex group
/// changes every reserved GDT block in one transaction, and a transaction may fill only a quarter
/// of the log.
pub(crate) fn log_for_growth(settings: &Settings, geometry: &Geometry) -> u64 {
    const OTHER_BLOCKS: u64 = 16;
    const MOST_GROUPS_AT_ONCE: u32 = 16_384;
    let descriptors = settings
        .groups_per_flex()
        .min(MOST_GROUPS_AT_ONCE)
        .div_ceil(geometry.descriptors_per_block());
    match geometry.reserved_descriptor_blocks() {
        reserved @ 1.. if settings.options.journal_size.is_none() => {
            4 * (reserved + u64::from(descriptors) + OTHER_BLOCKS)
        }
        _ => 0,
    }
}

/// The blocks that follow the log for fast commits.
pub(crate) fn fast_commit_blocks(settings: &Settings, log: u64) -> u64 {
    match settings.options.fast_commit_size {
        Some(bytes) => settings.block_size.blocks_for(bytes),
        None if settings.has(Feature::FastCommit) => log / journal::FAST_COMMIT_RATIO,
        None => 0,
    }
}

/// The blocks of the orphan file in a filesystem of `blocks`.
pub(crate) fn orphan_file_blocks(settings: &Settings, blocks: u64) -> u64 {
    match settings.options.orphan_file_size {
        Some(bytes) => settings.block_size.blocks_for(bytes),
        None => (blocks / 4096).clamp(32, orphan::max_blocks(settings.block_size)),
    }
}
