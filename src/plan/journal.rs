//! The journal: its length, its superblock, and the image of an external one.

use super::demand::{Demand, Fill};
use super::identity::Identity;
use super::layout::Layout;
use super::regions::{Region, What};
use super::settings::Settings;
use super::superblock;
use crate::Summary;
use crate::format::Be32;
use crate::format::geometry::Geometry;
use crate::format::inode::LARGE_FILE;
use crate::format::journal::{self, MIN_BLOCKS};
use crate::format::superblock::OFFSET;
use crate::format::units::{Block, Group};
use crate::num::fit;
use crate::tree::NodeId;
use crate::{Error, Feature, Features, OptionError, Result, Size, Tree};
use uuid::Uuid;
use zerocopy::FromZeros;

/// The blocks of the log for a filesystem of fewer than so many blocks, as `mke2fs` chooses them.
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

pub fn usual_log(blocks: u64) -> u64 {
    USUAL_LENGTHS.iter().find(|(below, _)| blocks < *below).map_or(LONGEST_USUAL, |(_, len)| *len)
}

/// The blocks of the log, its superblock included, for a filesystem of `blocks`.
pub fn log_blocks(s: &Settings, blocks: u64) -> u64 {
    if let Some(bytes) = s.options.journal_size {
        return s.block_size.blocks_for(bytes);
    }
    usual_log(blocks).min(s.block_size.blocks_for(LARGE_FILE / 2))
}

/// The shortest log with which the kernel can grow a mounted filesystem. Adding a flex group changes
/// every reserved descriptor block in one transaction, which may fill a quarter of the log.
pub fn log_for_growth(s: &Settings, geometry: &Geometry) -> u64 {
    const OTHER_BLOCKS: u64 = 16;
    const MOST_GROUPS_AT_ONCE: u32 = 16_384;
    let descriptors =
        s.groups_per_flex().min(MOST_GROUPS_AT_ONCE).div_ceil(geometry.descriptors_per_block());
    match geometry.reserved_descriptor_blocks() {
        reserved @ 1.. if s.options.journal_size.is_none() => {
            4 * (reserved + u64::from(descriptors) + OTHER_BLOCKS)
        }
        _ => 0,
    }
}

fn fast_commit_blocks(s: &Settings, log: u64) -> u64 {
    match s.options.fast_commit_size {
        Some(bytes) => s.block_size.blocks_for(bytes),
        None if s.has(Feature::FastCommit) => log / journal::FAST_COMMIT_RATIO,
        None => 0,
    }
}

/// The blocks of an internal journal. They must be zeros, lest old transactions be replayed.
pub fn demand(s: &Settings, log: u64) -> Demand {
    Demand::new(s, [(0..1, Fill::Data), (1..log + fast_commit_blocks(s, log), Fill::Zeros)])
}

/// The superblock of an empty journal, standing `start` blocks into its file or device.
pub fn superblock(s: &Settings, uuid: Uuid, start: u64, log: u64) -> journal::Superblock {
    let fast_commit = fast_commit_blocks(s, log);
    journal::Superblock {
        magic: journal::MAGIC.into(),
        block_type: journal::SUPERBLOCK_V2.into(),
        block_size: s.options.block_size.into(),
        blocks: Be32::new(fit(start + log + fast_commit)),
        first_log_block: Be32::new(fit(start + 1)),
        sequence: 1.into(),
        uuid: uuid.into_bytes(),
        user_count: 1.into(),
        fast_commit_blocks: Be32::new(fit(fast_commit)),
        ..FromZeros::new_zeroed()
    }
}

/// The first block after the superblock that marks a journal device.
fn device_start(s: &Settings) -> u64 {
    OFFSET / s.block_size.bytes() + 1
}

/// The image that `journal_dev` asks for.
pub fn device_alone(tree: &Tree, s: &Settings, identity: &Identity) -> Result<Layout<'static>> {
    if tree.children(NodeId::ROOT).len() > 0 {
        return Err(OptionError::SettingExcludes("a source of files", Feature::JournalDev).into());
    }
    let (block, start) = (s.block_size.bytes(), device_start(s));
    let (size, log) = match (s.options.size, s.options.journal_size) {
        (Size::Exact(size), None) => (
            Some(size),
            (size / block).saturating_sub(start).clamp(MIN_BLOCKS, journal::MAX_BLOCKS),
        ),
        (Size::Exact(size), Some(_)) => (Some(size), log_blocks(s, 0)),
        _ => (None, log_blocks(s, 0)),
    };
    let needed = (start + log) * block;
    if let Some(size) = size.filter(|&size| size < needed) {
        return Err(Error::TooSmall { size, needed, journal: 0, keeps_free: false });
    }
    let uuid = s.options.uuid.unwrap_or_else(|| {
        let mut unnamed = superblock::of_journal_device(s, start + log);
        unnamed.journal_uuid = s.options.journal_user.unwrap_or_default().into_bytes();
        identity.uuid(&unnamed)
    });
    let mut layout = device(s, uuid, s.options.journal_user, log);
    layout.summary.size_bytes = size.unwrap_or(needed);
    Ok(layout)
}

/// The image of an external journal.
pub fn device(s: &Settings, uuid: Uuid, user: Option<Uuid>, log: u64) -> Layout<'static> {
    let start = device_start(s);
    let mut header = superblock(s, uuid, start, log);
    header.user_count = u32::from(user.is_some()).into();
    header.users[0] = user.unwrap_or_default().into_bytes();
    let blocks = u64::from(header.blocks.get());
    let mut outer = superblock::of_journal_device(s, blocks);
    outer.uuid = uuid.into_bytes();
    let regions = [
        (0..start - 1, What::Zeros),
        (start - 1..start, What::Superblock(Group(0))),
        (start..start + 1, What::JournalSuperblock),
        (start + 1..if s.options.lazy_journal { 0 } else { blocks }, What::Zeros),
    ];
    let regions = regions.into_iter().filter(|(blocks, _)| !blocks.is_empty());
    let bytes = blocks * s.block_size.bytes();
    Layout {
        summary: Summary {
            size_bytes: bytes,
            used_bytes: bytes,
            block_size: s.options.block_size,
            blocks,
            journal_bytes: (blocks - start) * s.block_size.bytes(),
            features: Features::from_iter([Feature::JournalDev]),
            uuid,
            ..Summary::default()
        },
        block_size: s.block_size,
        superblock: outer.into(),
        journal_superblock: Some(header.into()),
        regions: regions
            .map(|(r, what)| Region { start: Block(r.start), len: r.end - r.start, what })
            .collect(),
        filesystem: None,
        external_journal: None,
        warnings: Vec::new(),
    }
}
