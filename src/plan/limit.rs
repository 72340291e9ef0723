//! Checks each entry against what the format, or the chosen features of it, can hold.

use super::settings::Settings;
use crate::error::Lift;
use crate::format::{block_map, dirent, inode, time};
use crate::{Allocation, Content, Feature, Flag, Kind, Limit, Node};

/// Linux makes no longer link target, whatever the block size.
const MAX_TARGET: usize = 4095;

/// Checks what can be told from a node alone.
pub(super) fn check_node(s: &Settings, node: &Node) -> Result<(), Limit> {
    let a = &node.attributes;
    number("mode", a.mode.into(), 0o7777)?;
    // The id with every bit set means "none" to the kernel.
    number("uid", a.uid, u32::MAX - 1)?;
    number("gid", a.gid, u32::MAX - 1)?;
    number("project id", a.project, u32::MAX - 1)?;
    needs(s, a.project != 0, "a project id", Feature::Project)?;
    check_time(s, s.mtime_of(a).seconds())?;
    a.flags.iter().try_for_each(|flag| check_flag(s, node, flag))?;
    match &node.kind {
        Kind::File(content) => check_file(s, node, content),
        _ if a.allocation != Allocation::Sparse => {
            Err(Limit::Misplaced("allocation", "this kind of entry"))
        }
        Kind::Symlink(target) => check_target(s, target),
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

pub(super) fn needs(
    s: &Settings,
    used: bool,
    what: &'static str,
    feature: Feature,
) -> Result<(), Limit> {
    if used && !s.has(feature) { Err(Limit::Needs(what, feature)) } else { Ok(()) }
}

fn number(what: &'static str, value: u32, max: u32) -> Result<(), Limit> {
    if value > max { Err(Limit::Number { what, value, max }) } else { Ok(()) }
}

fn check_time(s: &Settings, seconds: i64) -> Result<(), Limit> {
    if s.time_range().contains(&seconds) {
        return Ok(());
    }
    let lift = match seconds {
        ..0 => Lift::LaterTime,
        _ if time::LONG_RANGE.contains(&seconds) => Lift::LargerInodesOrClamp,
        _ => Lift::Clamp,
    };
    Err(Limit::time(seconds, if s.has_large_inodes() { 2446 } else { 2038 }, lift))
}

fn check_target(s: &Settings, target: &[u8]) -> Result<(), Limit> {
    match target.len() {
        len if len == 0 || len > MAX_TARGET || target.contains(&0) => Err(Limit::Target),
        len if len >= s.block_size.len() => {
            Err(Limit::TargetLength { len, block_size: s.block_size.bytes() })
        }
        _ => Ok(()),
    }
}

fn check_flag(s: &Settings, node: &Node, flag: Flag) -> Result<(), Limit> {
    match flag {
        _ if !flag.suits(&node.kind) => Err(Limit::Misplaced(flag.name(), "this kind of entry")),
        Flag::Verity if node.attributes.flags.has(Flag::Dax) => {
            Err(Limit::Misplaced("verity", "a file with dax"))
        }
        Flag::Casefold => needs(s, true, "a directory that ignores case", Feature::Casefold),
        Flag::Verity => needs(s, true, "a verity file", Feature::Verity),
        Flag::ProjectInherit => needs(s, true, flag.name(), Feature::Project),
        Flag::JournalData => needs(s, true, flag.name(), Feature::HasJournal),
        _ => Ok(()),
    }
}

fn check_file(s: &Settings, node: &Node, content: &Content) -> Result<(), Limit> {
    let unwritten = node.attributes.allocation == Allocation::Unwritten;
    needs(s, unwritten, "unwritten space", Feature::Extent)?;
    needs(s, content.len() >= inode::LARGE_FILE, "a file of 2 GiB or more", Feature::LargeFile)?;
    let (mut max_blocks, lift) = longest_file(s);
    if node.attributes.flags.has(Flag::Verity) {
        // The Merkle tree is mapped after the data, and is under a thirtieth of its length.
        max_blocks -= max_blocks / 30;
    }
    let (len, max) = (content.len(), max_blocks * s.block_size.bytes());
    if len > max { Err(Limit::file_size(len, max, lift)) } else { Ok(()) }
}

/// The blocks of the longest file that the kernel reads, and what allows a longer one.
fn longest_file(s: &Settings) -> (u64, Lift) {
    let lift = if s.block_size.bytes() < 1 << 16 { Lift::LargerBlocks } else { Lift::SplitFile };
    let mut longest = (u64::from(u32::MAX), lift);
    if !s.has(Feature::HugeFile) {
        // Sectors are counted in 32 bits, and the kernel counts a block map's own among them.
        let blocks = u64::from(u32::MAX) * 512 / s.block_size.bytes();
        let map =
            if s.has(Feature::Extent) { 0 } else { blocks / (s.block_size.pointers() - 1) + 3 };
        longest = (blocks - map, Lift::UseHugeFile);
    }
    if !s.has(Feature::Extent) {
        longest = longest.min((block_map::capacity(s.block_size), Lift::UseExtents));
    }
    longest
}
