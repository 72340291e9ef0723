//! The numbers that mke2fs arrives at. Its roundings decide how many blocks and inodes a
//! filesystem has, so they are kept even where the planner's own would waste less.

use super::messages::fail;
use crate::cli::failure::Result;

/// A last group must have this many blocks beyond its metadata, or it is left off.
const MIN_LAST_GROUP_DATA: u64 = 50;
const MIN_CLUSTERS_PER_GROUP: u64 = 256;
/// The reserved inodes, `lost+found`, and one more.
const MIN_INODES: u64 = 12;
/// A group's clusters and inodes come in whole bytes of their bitmaps.
const BITS_PER_BYTE: u64 = 8;
/// A descriptor counts a group's free inodes in 16 bits.
const INODE_COUNT_LIMIT: u64 = 1 << 16;
/// The bytes for each inode when the ratio asked for is larger than the whole filesystem.
const FALLBACK_RATIO: u64 = 4096;
const MAX_32_BIT: u64 = u32::MAX as u64;
/// By default there are enough reserved GDT blocks for the filesystem to grow by this factor.
const GROWTH: u64 = 1024;

/// Which groups start with a copy of the superblock.
#[derive(Clone, Copy)]
pub(crate) enum Backups {
    Every,
    Sparse,
    /// With `sparse_super2`: the first copy is in group 1, and the second in the last group.
    Count(u8),
}

/// What is known before the blocks are divided into groups.
pub(crate) struct Parameters {
    pub blocks: u64,
    pub block_size: u64,
    pub cluster_blocks: u64,
    /// The most clusters in a group.
    pub per_group: u64,
    /// Whether groups may shrink until there are enough of them for the inodes.
    pub may_shrink: bool,
    pub inodes: u64,
    pub inode_size: u64,
    pub descriptor_size: u64,
    pub backups: Backups,
    pub meta_groups: bool,
    pub reserve: ReservedGdt,
    pub reserved_percent: f64,
}

/// How many GDT blocks are reserved for growth.
#[derive(Clone, Copy)]
pub(crate) enum ReservedGdt {
    None,
    Usual,
    Exactly(u64),
}

/// The geometry that mke2fs arrives at.
pub(crate) struct Solution {
    pub blocks: u64,
    pub reserved_blocks: u64,
    pub per_group: u64,
    pub inodes: u64,
    /// `None` if the filesystem needs `meta_bg`, which has no reserved GDT blocks.
    pub reserved_descriptor_blocks: Option<u64>,
}

/// One way of dividing the blocks into groups.
#[derive(Clone, Copy)]
struct Grouping<'a> {
    parameters: &'a Parameters,
    blocks: u64,
    per_group: u64,
}

impl Parameters {
    /// Shrinks the groups until they hold the inodes, and drops a last group that is too short.
    pub(crate) fn solve(&self) -> Result<Solution> {
        let whole = self.blocks - self.blocks % self.cluster_blocks;
        let too_small = || fail("the size is too small for a filesystem; give a larger one");
        let too_many = || fail("the groups cannot hold so many inodes; lower -N, or raise -i");
        if whole <= self.first_block() {
            return Err(too_small());
        }
        let asked_reserve = share(self.reserved_percent, self.blocks);
        let mut reserved_blocks = asked_reserve;
        let mut grouping = Grouping { parameters: self, blocks: whole, per_group: self.per_group };
        loop {
            if grouping.inodes_to_hold() > BITS_PER_BYTE * self.block_size {
                if !self.may_shrink || grouping.per_group <= MIN_CLUSTERS_PER_GROUP {
                    return Err(too_many());
                }
                grouping = Grouping {
                    blocks: whole,
                    per_group: grouping.per_group - BITS_PER_BYTE,
                    ..grouping
                };
            } else if grouping.first_group_metadata() > grouping.group_blocks() {
                return Err(too_many());
            } else if let Some(tail) = grouping.short_last_group() {
                if grouping.groups() == 1 {
                    return Err(too_small());
                }
                grouping.blocks -= tail;
                reserved_blocks = share(percent_of(asked_reserve, self.blocks), grouping.blocks);
            } else {
                return Ok(Solution {
                    blocks: grouping.blocks,
                    reserved_blocks: reserved_blocks.min(grouping.blocks / 2),
                    per_group: grouping.per_group,
                    inodes: grouping.inodes_per_group() * grouping.groups(),
                    reserved_descriptor_blocks: grouping.reserve(),
                });
            }
        }
    }

    /// The reserved GDT blocks that let the filesystem grow to `blocks`, if it needs any.
    pub(crate) fn reserve_to_reach(&self, blocks: u64, blocks_per_group: u64) -> Option<u64> {
        let table = |blocks: u64| self.gdt_blocks_for(blocks.div_ceil(blocks_per_group));
        let more = table(blocks).saturating_sub(table(self.blocks));
        (more > 0).then(|| more.min(self.max_reserved_gdt_blocks()))
    }

    /// `s_first_data_block`. The first KiB is left to a boot loader, and is a block of its own only
    /// when clusters are 1 KiB.
    fn first_block(&self) -> u64 {
        u64::from(self.block_size * self.cluster_blocks == 1024)
    }

    fn gdt_blocks_for(&self, groups: u64) -> u64 {
        groups.div_ceil(self.block_size / self.descriptor_size)
    }

    /// The resize inode maps the reserved GDT blocks with one block of 32-bit pointers.
    fn max_reserved_gdt_blocks(&self) -> u64 {
        self.block_size / 4
    }
}

impl Grouping<'_> {
    fn group_blocks(self) -> u64 {
        self.per_group * self.parameters.cluster_blocks
    }

    fn groups_in(self, blocks: u64) -> u64 {
        (blocks - self.parameters.first_block()).div_ceil(self.group_blocks())
    }

    fn groups(self) -> u64 {
        self.groups_in(self.blocks)
    }

    fn gdt_blocks(self) -> u64 {
        self.parameters.gdt_blocks_for(self.groups())
    }

    fn inodes_to_hold(self) -> u64 {
        let inodes = match self.parameters.inodes {
            0 => self.blocks / (FALLBACK_RATIO / self.parameters.block_size).max(1),
            inodes => inodes,
        };
        inodes.div_ceil(self.groups())
    }

    /// Adds eight inodes to each group at a time, until the filesystem has [`MIN_INODES`].
    fn inodes_per_group(self) -> u64 {
        let per_block = self.parameters.block_size / self.parameters.inode_size;
        let mut wanted = self.inodes_to_hold().min(INODE_COUNT_LIMIT - per_block);
        while self.rounded(wanted) * self.groups() < MIN_INODES {
            wanted += BITS_PER_BYTE;
        }
        self.rounded(wanted)
    }

    /// Rounded up to fill the table's last block, then down to whole bytes of the bitmap.
    fn rounded(self, inodes_per_group: u64) -> u64 {
        let per_block = self.parameters.block_size / self.parameters.inode_size;
        let countable = MAX_32_BIT / self.groups();
        let filled =
            inodes_per_group.next_multiple_of(per_block).min(countable - countable % per_block);
        (filled - filled % BITS_PER_BYTE).max(BITS_PER_BYTE)
    }

    fn bitmaps_and_inodes(self) -> u64 {
        2 + (self.inodes_per_group() * self.parameters.inode_size)
            .div_ceil(self.parameters.block_size)
    }

    /// The reserved GDT blocks. It is `None` with `meta_bg`, which mke2fs also turns on when they and
    /// the GDT would take more than three quarters of a group.
    fn reserve(self) -> Option<u64> {
        let reserve = match self.parameters.reserve {
            ReservedGdt::None => 0,
            ReservedGdt::Exactly(blocks) => blocks,
            ReservedGdt::Usual => {
                let grown = self.blocks.saturating_mul(GROWTH).min(MAX_32_BIT);
                let table = self.parameters.gdt_blocks_for(self.groups_in(grown));
                table
                    .saturating_sub(self.gdt_blocks())
                    .min(self.parameters.max_reserved_gdt_blocks())
            }
        };
        let fits = self.gdt_blocks() + reserve <= self.group_blocks() * 3 / 4;
        (fits && !self.parameters.meta_groups).then_some(reserve)
    }

    /// The superblock, descriptors (one block of them with `meta_bg`), bitmaps and inode table.
    fn first_group_metadata(self) -> u64 {
        let descriptors = self.reserve().map_or(1, |reserve| self.gdt_blocks() + reserve);
        1 + descriptors + self.bitmaps_and_inodes()
    }

    fn last_group_has_backup(self) -> bool {
        let last = self.groups() - 1;
        let is_power_of = |base: u64| base.pow(last.ilog(base)) == last;
        match self.parameters.backups {
            Backups::Count(count) => count >= if last == 1 { 1 } else { 2 },
            Backups::Sparse => last == 0 || [3, 5, 7].into_iter().any(is_power_of),
            Backups::Every => true,
        }
    }

    /// The blocks of a last group that is too short to keep. mke2fs counts a whole GDT for a backup
    /// there, even with `meta_bg`.
    fn short_last_group(self) -> Option<u64> {
        let tail = (self.blocks - self.parameters.first_block()) % self.group_blocks();
        let backup = 1 + self.gdt_blocks() + self.reserve().unwrap_or(0);
        let metadata =
            self.bitmaps_and_inodes() + if self.last_group_has_backup() { backup } else { 0 };
        (1..metadata + MIN_LAST_GROUP_DATA).contains(&tail).then_some(tail)
    }
}

/// In floating point, since exact arithmetic is at times one block away from mke2fs.
#[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "at most `blocks`")]
fn share(percent: f64, blocks: u64) -> u64 {
    (percent * blocks as f64 / 100.0) as u64
}

fn percent_of(part: u64, whole: u64) -> f64 {
    100.0 * part as f64 / whole as f64
}
