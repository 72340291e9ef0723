//! The numbers of the format, as types that do not mix.

use std::ops::{Add, Sub};

macro_rules! unit {
    ($(#[$doc:meta])* $name:ident($inner:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub $inner);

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
    /// A block's place in the filesystem.
    Block(u64)
}
unit! {
    /// A block's place in its file. The format keeps 32 bits; the end of a range needs one more.
    LogicalBlock(u64)
}
unit! {
    /// The unit of allocation: one block, or several with `bigalloc`.
    Cluster(u64)
}
unit! {
    /// A block group.
    Group(u32)
}
unit! {
    /// An inode's number, counted from 1.
    InodeNumber(u32)
}

impl Group {
    /// The group's place in a table that has a row for each.
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

impl InodeNumber {
    pub const BAD_BLOCKS: Self = Self(1);
    pub const ROOT: Self = Self(2);
    pub const USER_QUOTA: Self = Self(3);
    pub const GROUP_QUOTA: Self = Self(4);
    pub const RESIZE: Self = Self(7);
    pub const JOURNAL: Self = Self(8);
    /// The first inode that is not reserved, by custom `lost+found`.
    pub const FIRST_ORDINARY: Self = Self(11);

    /// The inode's place in a table that starts with inode 1.
    pub fn index(self) -> usize {
        self.0 as usize - 1
    }

    pub fn from_index(index: usize) -> Self {
        Self(crate::num::fit(index + 1))
    }
}

/// A power of two from 1 KiB to 64 KiB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockSize(u32);

impl BlockSize {
    pub fn new(bytes: u32) -> Option<Self> {
        (bytes.is_power_of_two() && (1024..=65536).contains(&bytes)).then_some(Self(bytes))
    }

    pub fn bytes(self) -> u64 {
        self.0.into()
    }

    /// The length of a buffer that holds one block.
    pub fn len(self) -> usize {
        self.0 as usize
    }

    /// The number of blocks that hold `bytes`.
    pub fn blocks_for(self, bytes: u64) -> u64 {
        bytes.div_ceil(self.bytes())
    }

    /// How many 32-bit block numbers one block holds.
    pub fn pointers(self) -> u64 {
        self.bytes() / 4
    }

    /// How many bits a bitmap of one block holds.
    pub fn bits(self) -> u32 {
        self.0 * 8
    }
}
