//! Checks each entry against what the format, or the chosen features of it, can hold.
//!
//! It also bounds the blocks that a few entries can ask for by stating a great length. A file of
//! zeros costs its source nothing, but if it is dense or unwritten the plan holds each of its
//! extents or indirect blocks, and if it has verity the writer holds the top of its Merkle tree.

use super::settings::Settings;
use crate::diag::error::Lift;
use crate::ext::format::verity::HASH_SIZE;
use crate::ext::format::{Extent, block_map, dirent, inode, time};
use crate::{Allocation, Content, Feature, Flag, Kind, Limit, Node};

/// Linux limits a link target to `PATH_MAX` less its final zero byte, whatever the block size.
const MAX_TARGET: usize = 4095;

/// Checks the limits that depend on nothing but the node and the settings.
pub(super) fn check_node(settings: &Settings, node: &Node) -> Result<(), Limit> {
    let attributes = &node.attributes;
    number("mode", attributes.mode.into(), 0o7777)?;
    // The id with every bit set means "none" to the kernel.
    number("uid", attributes.uid, u32::MAX - 1)?;
    number("gid", attributes.gid, u32::MAX - 1)?;
    number("project id", attributes.project, u32::MAX - 1)?;
    needs(settings, attributes.project != 0, "a project id", Feature::Project)?;
    check_time(settings, settings.mtime_of(attributes).seconds())?;
    attributes.flags.iter().try_for_each(|flag| check_flag(settings, node, flag))?;
    match &node.kind {
        Kind::File(content) => check_file(settings, node, content),
        _ if attributes.allocation != Allocation::Sparse => {
            Err(Limit::Misplaced("allocation", "this kind of entry"))
        }
        Kind::Symlink(target) => check_target(settings, target),
        Kind::CharDevice(device) | Kind::BlockDevice(device) => {
            number("major number", device.major, inode::MAX_DEVICE_MAJOR)?;
            number("minor number", device.minor, inode::MAX_DEVICE_MINOR)
        }
        Kind::Directory | Kind::Fifo | Kind::Socket => Ok(()),
    }
}

pub(super) fn check_name(name: &[u8]) -> Result<(), Limit> {
    if name.len() > dirent::MAX_NAME { Err(Limit::NameLength(name.len())) } else { Ok(()) }
}

/// Refuses `what` if it is `used` and its feature is off.
pub(super) fn needs(
    settings: &Settings,
    used: bool,
    what: &'static str,
    feature: Feature,
) -> Result<(), Limit> {
    if used && !settings.has(feature) { Err(Limit::Needs(what, feature)) } else { Ok(()) }
}

fn number(what: &'static str, value: u32, max: u32) -> Result<(), Limit> {
    if value > max { Err(Limit::Number { what, value, max }) } else { Ok(()) }
}

fn check_time(settings: &Settings, seconds: i64) -> Result<(), Limit> {
    if settings.time_range().contains(&seconds) {
        return Ok(());
    }
    let lift = match seconds {
        ..0 => Lift::LaterTime,
        _ if time::LONG_RANGE.contains(&seconds) => Lift::LargerInodesOrClamp,
        _ => Lift::Clamp,
    };
    Err(Limit::time(seconds, if settings.has_large_inodes() { 2446 } else { 2038 }, lift))
}

fn check_target(settings: &Settings, target: &[u8]) -> Result<(), Limit> {
    match target.len() {
        len if len == 0 || len > MAX_TARGET || target.contains(&0) => Err(Limit::Target),
        len if len >= settings.block_size.len() => {
            Err(Limit::TargetLength { len, block_size: settings.block_size.bytes() })
        }
        _ => Ok(()),
    }
}

fn check_flag(settings: &Settings, node: &Node, flag: Flag) -> Result<(), Limit> {
    match flag {
        _ if !flag.suits(&node.kind) => Err(Limit::Misplaced(flag.name(), "this kind of entry")),
        Flag::Verity if node.attributes.flags.has(Flag::Dax) => {
            Err(Limit::Misplaced("verity", "a file with dax"))
        }
        Flag::Casefold => needs(settings, true, "a directory that ignores case", Feature::Casefold),
        Flag::Verity => [Feature::Verity, Feature::Extent]
            .into_iter()
            .try_for_each(|it| needs(settings, true, "a verity file", it)),
        Flag::ProjectInherit => needs(settings, true, flag.name(), Feature::Project),
        Flag::JournalData => needs(settings, true, flag.name(), Feature::HasJournal),
        _ => Ok(()),
    }
}

fn check_file(settings: &Settings, node: &Node, content: &Content) -> Result<(), Limit> {
    let unwritten = node.attributes.allocation == Allocation::Unwritten;
    needs(settings, unwritten, "unwritten space", Feature::Extent)?;
    needs(
        settings,
        content.len() >= inode::LARGE_FILE,
        "a file of 2 GiB or more",
        Feature::LargeFile,
    )?;
    let (mut max_blocks, lift) = longest_file(settings);
    if node.attributes.flags.has(Flag::Verity) {
        // The Merkle tree is mapped after the data, and is under a thirtieth of its length.
        max_blocks -= max_blocks / 30;
    }
    let (len, max) = (content.len(), max_blocks * settings.block_size.bytes());
    if len > max { Err(Limit::file_size(len, max, lift)) } else { Ok(()) }
}

/// The length in blocks of the longest file that the kernel reads, and what would allow a longer one.
fn longest_file(settings: &Settings) -> (u64, Lift) {
    let lift =
        if settings.block_size.bytes() < 1 << 16 { Lift::LargerBlocks } else { Lift::SplitFile };
    let mut longest = (u64::from(u32::MAX), lift);
    if !settings.has(Feature::HugeFile) {
        // `i_blocks` then counts 512-byte sectors in 32 bits, and includes the indirect blocks.
        let blocks = u64::from(u32::MAX) * 512 / settings.block_size.bytes();
        let map = if settings.has(Feature::Extent) {
            0
        } else {
            blocks / (settings.block_size.pointers() - 1) + 3
        };
        longest = (blocks - map, Lift::UseHugeFile);
    }
    if !settings.has(Feature::Extent) {
        longest = longest.min((block_map::capacity(settings.block_size), Lift::UseExtents));
    }
    longest
}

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
