//! The numbers that mke2fs arrives at. Its roundings decide how many blocks and inodes a
//! filesystem has, so they are kept even where the planner's own would waste less.

use super::messages::fail;
use crate::cli::failure::Result;

/// A last group must have this many blocks beyond its metadata, or it is left off.
const WORTHWHILE: u64 = 50;
const SMALLEST_GROUP: u64 = 256;
const LEAST_INODES: u64 = 12;
/// A group's clusters and inodes come in whole bytes of their bitmaps.
const BITS_PER_BYTE: u64 = 8;
/// A descriptor counts a group's free inodes in 16 bits.
const INODE_COUNT_LIMIT: u64 = 1 << 16;
/// The bytes for each inode when the ratio asked for is larger than the whole filesystem.
const FALLBACK_RATIO: u64 = 4096;
const MAX_32_BIT: u64 = u32::MAX as u64;
/// By default there are descriptor blocks for growing this many times.
const GROWTH: u64 = 1024;

/// Which groups start with a copy of the superblock.
#[derive(Clone, Copy)]
pub enum Backups {
    Every,
    Sparse,
    /// With `sparse_super2`: the first copy is in group 1, and the second in the last group.
    Count(u8),
}

/// What is known before the blocks are cut into groups.
pub struct Wish {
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
    pub reserve: Reserve,
    pub reserved_percent: f64,
}

/// Descriptor blocks held for growth.
#[derive(Clone, Copy)]
pub enum Reserve {
    None,
    Usual,
    Exactly(u64),
}

pub struct Numbers {
    pub blocks: u64,
    pub reserved_blocks: u64,
    pub per_group: u64,
    pub inodes: u64,
    /// `None` if descriptors stand beside their groups, as `meta_bg` has them.
    pub reserved_descriptor_blocks: Option<u64>,
}

/// One way of cutting blocks into groups.
#[derive(Clone, Copy)]
struct Cut<'a> {
    wish: &'a Wish,
    blocks: u64,
    per_group: u64,
}

impl Wish {
    pub fn solve(&self) -> Result<Numbers> {
        let whole = self.blocks - self.blocks % self.cluster_blocks;
        let too_small = || fail("the size is too small for a filesystem; give a larger one");
        let too_many = || fail("the groups cannot hold so many inodes; lower -N, or raise -i");
        if whole <= self.first_block() {
            return Err(too_small());
        }
        let asked_reserve = share(self.reserved_percent, self.blocks);
        let mut reserved_blocks = asked_reserve;
        let mut cut = Cut { wish: self, blocks: whole, per_group: self.per_group };
        loop {
            if cut.inodes_to_hold() > BITS_PER_BYTE * self.block_size {
                if !self.may_shrink || cut.per_group <= SMALLEST_GROUP {
                    return Err(too_many());
                }
                cut = Cut { blocks: whole, per_group: cut.per_group - BITS_PER_BYTE, ..cut };
            } else if cut.first_group_metadata() > cut.group_blocks() {
                return Err(too_many());
            } else if let Some(tail) = cut.worthless_tail() {
                if cut.groups() == 1 {
                    return Err(too_small());
                }
                cut.blocks -= tail;
                reserved_blocks = share(percent_of(asked_reserve, self.blocks), cut.blocks);
            } else {
                return Ok(Numbers {
                    blocks: cut.blocks,
                    reserved_blocks: reserved_blocks.min(cut.blocks / 2),
                    per_group: cut.per_group,
                    inodes: cut.inodes_per_group() * cut.groups(),
                    reserved_descriptor_blocks: cut.reserve(),
                });
            }
        }
    }

    /// The reserve that lets the filesystem reach `blocks`, if it needs any.
    pub fn reserve_to_reach(&self, blocks: u64, blocks_per_group: u64) -> Option<u64> {
        let table = |blocks: u64| self.table_blocks(blocks.div_ceil(blocks_per_group));
        let more = table(blocks).saturating_sub(table(self.blocks));
        (more > 0).then(|| more.min(self.most_reserve()))
    }

    /// The first KiB is left to a boot loader, and is a block of its own only at this size.
    fn first_block(&self) -> u64 {
        u64::from(self.block_size * self.cluster_blocks == 1024)
    }

    fn table_blocks(&self, groups: u64) -> u64 {
        groups.div_ceil(self.block_size / self.descriptor_size)
    }

    /// The resize inode maps the reserve with one block of 32-bit pointers.
    fn most_reserve(&self) -> u64 {
        self.block_size / 4
    }
}

impl Cut<'_> {
    fn group_blocks(self) -> u64 {
        self.per_group * self.wish.cluster_blocks
    }

    fn groups_in(self, blocks: u64) -> u64 {
        (blocks - self.wish.first_block()).div_ceil(self.group_blocks())
    }

    fn groups(self) -> u64 {
        self.groups_in(self.blocks)
    }

    fn table(self) -> u64 {
        self.wish.table_blocks(self.groups())
    }

    fn inodes_to_hold(self) -> u64 {
        let inodes = match self.wish.inodes {
            0 => self.blocks / (FALLBACK_RATIO / self.wish.block_size).max(1),
            inodes => inodes,
        };
        inodes.div_ceil(self.groups())
    }

    /// Goes up a byte of the bitmap at a time until there are the reserved inodes and `lost+found`.
    fn inodes_per_group(self) -> u64 {
        let per_block = self.wish.block_size / self.wish.inode_size;
        let mut wanted = self.inodes_to_hold().min(INODE_COUNT_LIMIT - per_block);
        while self.rounded(wanted) * self.groups() < LEAST_INODES {
            wanted += BITS_PER_BYTE;
        }
        self.rounded(wanted)
    }

    /// Rounded up to fill the table's last block, then down to whole bytes of the bitmap.
    fn rounded(self, inodes_per_group: u64) -> u64 {
        let per_block = self.wish.block_size / self.wish.inode_size;
        let countable = MAX_32_BIT / self.groups();
        let filled =
            inodes_per_group.next_multiple_of(per_block).min(countable - countable % per_block);
        (filled - filled % BITS_PER_BYTE).max(BITS_PER_BYTE)
    }

    fn bitmaps_and_inodes(self) -> u64 {
        2 + (self.inodes_per_group() * self.wish.inode_size).div_ceil(self.wish.block_size)
    }

    /// `None` once the table and its reserve would take more than three quarters of a group.
    fn reserve(self) -> Option<u64> {
        let reserve = match self.wish.reserve {
            Reserve::None => 0,
            Reserve::Exactly(blocks) => blocks,
            Reserve::Usual => {
                let grown = self.blocks.saturating_mul(GROWTH).min(MAX_32_BIT);
                let table = self.wish.table_blocks(self.groups_in(grown));
                table.saturating_sub(self.table()).min(self.wish.most_reserve())
            }
        };
        let fits = self.table() + reserve <= self.group_blocks() * 3 / 4;
        (fits && !self.wish.meta_groups).then_some(reserve)
    }

    /// The superblock, descriptors (one block of them with `meta_bg`), bitmaps and inode table.
    fn first_group_metadata(self) -> u64 {
        let descriptors = self.reserve().map_or(1, |reserve| self.table() + reserve);
        1 + descriptors + self.bitmaps_and_inodes()
    }

    fn last_group_has_backup(self) -> bool {
        let last = self.groups() - 1;
        let is_power_of = |base: u64| base.pow(last.ilog(base)) == last;
        match self.wish.backups {
            Backups::Count(count) => count >= if last == 1 { 1 } else { 2 },
            Backups::Sparse => last == 0 || [3, 5, 7].into_iter().any(is_power_of),
            Backups::Every => true,
        }
    }

    /// The blocks of a last group that is too short to keep. A whole table is charged to a backup
    /// even with `meta_bg`.
    fn worthless_tail(self) -> Option<u64> {
        let tail = (self.blocks - self.wish.first_block()) % self.group_blocks();
        let backup = 1 + self.table() + self.reserve().unwrap_or(0);
        let metadata =
            self.bitmaps_and_inodes() + if self.last_group_has_backup() { backup } else { 0 };
        (1..metadata + WORTHWHILE).contains(&tail).then_some(tail)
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
