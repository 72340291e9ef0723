//! The numbers of the format, as types that do not mix.

use std::ops::{Add, Sub};

macro_rules! unit {
    ($(#[$doc:meta])* $name:ident($inner:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub(crate) struct $name(pub $inner);

        impl Add<$inner> for $name {
            type Output = Self;
            fn add(self, count: $inner) -> Self {
                Self(self.0 + count)
            }
        }

        impl Sub for $name {
            type Output = $inner;
            fn sub(self, earlier: Self) -> $inner {
                self.0 - earlier.0
            }
        }
    };
}

unit! {
    /// `ext4_fsblk_t`: a physical block number, counted from the start of the filesystem.
    Block(u64)
}
unit! {
    /// `ext4_lblk_t`: a logical block number, counted from the start of a file. The format keeps
    /// 32 bits, but the end of a range may need one more.
    LogicalBlock(u64)
}
unit! {
    /// The number of a cluster, the unit of allocation: one block, or several with `bigalloc`.
    Cluster(u64)
}
unit! {
    /// `ext4_group_t`: the number of a block group.
    Group(u32)
}
unit! {
    /// An inode's number, counted from 1.
    InodeNumber(u32)
}

impl LogicalBlock {
    /// The first logical block number that does not fit in 32 bits. No file reaches past it.
    pub(crate) const END: Self = Self(1 << 32);
}

impl Group {
    /// The group's index in a table that has a row for each.
    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }
}

impl InodeNumber {
    /// `EXT4_BAD_INO`: it owns the bad blocks of the disk, so that no file gets them.
    pub(crate) const BAD_BLOCKS: Self = Self(1);
    /// `EXT4_ROOT_INO`: the root directory.
    pub(crate) const ROOT: Self = Self(2);
    /// `EXT4_USR_QUOTA_INO`.
    pub(crate) const USER_QUOTA: Self = Self(3);
    /// `EXT4_GRP_QUOTA_INO`.
    pub(crate) const GROUP_QUOTA: Self = Self(4);
    /// `EXT4_BOOT_LOADER_INO`: it holds a boot loader, where no directory shows it.
    pub(crate) const BOOT_LOADER: Self = Self(5);
    /// `EXT4_RESIZE_INO`: it owns the reserved GDT blocks.
    pub(crate) const RESIZE: Self = Self(7);
    /// `EXT4_JOURNAL_INO`.
    pub(crate) const JOURNAL: Self = Self(8);
    /// `EXT4_GOOD_OLD_FIRST_INO`: the first inode that is not reserved. By custom it is
    /// `lost+found`.
    pub(crate) const FIRST_ORDINARY: Self = Self(11);

    /// The inode's index in a table that starts with inode 1.
    pub(crate) fn index(self) -> usize {
        self.0 as usize - 1
    }

    pub(crate) fn from_index(index: usize) -> Self {
        Self(crate::util::num::fit(index + 1))
    }
}

/// The bytes in a block: a power of two from `EXT4_MIN_BLOCK_SIZE` (1 KiB) to `EXT4_MAX_BLOCK_SIZE`
/// (64 KiB).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BlockSize(u32);

impl BlockSize {
    pub(crate) fn new(bytes: u32) -> Option<Self> {
        (bytes.is_power_of_two() && (1024..=65536).contains(&bytes)).then_some(Self(bytes))
    }

    pub(crate) fn bytes(self) -> u64 {
        self.0.into()
    }

    /// The length of a buffer that holds one block.
    pub(crate) fn len(self) -> usize {
        self.0 as usize
    }

    /// The number of blocks that hold `bytes`.
    pub(crate) fn blocks_for(self, bytes: u64) -> u64 {
        bytes.div_ceil(self.bytes())
    }

    /// `EXT4_ADDR_PER_BLOCK`: how many 32-bit block numbers one block holds.
    pub(crate) fn pointers(self) -> u64 {
        self.bytes() / 4
    }

    /// How many bits a bitmap of one block holds.
    pub(crate) fn bits(self) -> u32 {
        self.0 * 8
    }
}
