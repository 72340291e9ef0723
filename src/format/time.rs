//! Times: a signed 32-bit second, and in large inodes two more bits and the nanoseconds.

use crate::num::split64;
use std::ops::RangeInclusive;

/// The seconds that a 128-byte inode holds: 1901 to 2038.
pub const SHORT_RANGE: RangeInclusive<i64> = -(1 << 31)..=(1 << 31) - 1;
/// The seconds that a larger inode holds: 1901 to 2446.
pub const LONG_RANGE: RangeInclusive<i64> = -(1 << 31)..=(1 << 31) - 1 + (3 << 32);
/// The last second that the superblock's 40 bits hold.
pub const SUPERBLOCK_MAX: u64 = (1 << 40) - 1;

/// The base and extra fields of a time in [`LONG_RANGE`]. The base is read as signed, and the two
/// low bits of the extra field count how many times 2^32 is then added.
pub fn encode(seconds: i64, nanoseconds: u32) -> (u32, u32) {
    let (base, _) = split64(seconds.cast_unsigned());
    let (_, epoch) = split64((seconds - LONG_RANGE.start()).cast_unsigned());
    (base, nanoseconds << 2 | epoch)
}

/// The seconds and nanoseconds that [`encode`] stored.
pub fn decode(base: u32, extra: u32) -> (i64, u32) {
    (i64::from(base.cast_signed()) + (i64::from(extra & 3) << 32), extra >> 2)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn epochs_change_where_the_signed_base_wraps() {
        assert_eq!(encode(-1, 0), (u32::MAX, 0));
        assert_eq!(encode(1 << 31, 1), (1 << 31, 0b101));
        assert_eq!(encode((1 << 32) + 3, 0), (3, 1));
        assert_eq!(encode(*LONG_RANGE.end(), 0), (0x7FFF_FFFF, 3));
    }
}
