//! The times of an inode.
//!
//! A base field such as `i_mtime` holds the seconds since 1970 as a signed 32-bit number. An inode
//! of more than 128 bytes also has an extra field for each time, such as `i_mtime_extra`:
//!
//! ```text
//! | nanoseconds (EXT4_NSEC_MASK) | epoch (EXT4_EPOCH_MASK) |
//!  bit 31                       2 1                       0
//! ```
//!
//! The seconds are the signed base plus the epoch times 2^32.

use crate::util::split64;
use std::ops::RangeInclusive;

/// `EXT4_TIMESTAMP_MIN` to `EXT4_NON_EXTRA_TIMESTAMP_MAX`: the seconds that a 128-byte inode holds,
/// from 1901 to 2038.
pub(crate) const SHORT_RANGE: RangeInclusive<i64> = -(1 << 31)..=(1 << 31) - 1;
/// `EXT4_TIMESTAMP_MIN` to `EXT4_EXTRA_TIMESTAMP_MAX`: the seconds that a larger inode holds, from
/// 1901 to 2446.
pub(crate) const LONG_RANGE: RangeInclusive<i64> = -(1 << 31)..=(1 << 31) - 1 + (3 << 32);
/// The last second that a time of the superblock holds, in the 40 bits of a pair such as `s_wtime`
/// and `s_wtime_hi`.
pub(crate) const SUPERBLOCK_MAX: u64 = (1 << 40) - 1;

/// The base and extra fields of a time in [`LONG_RANGE`].
pub(crate) fn encode(seconds: i64, nanoseconds: u32) -> (u32, u32) {
    let (base, _) = split64(seconds.cast_unsigned());
    let (_, epoch) = split64((seconds - LONG_RANGE.start()).cast_unsigned());
    (base, nanoseconds << 2 | epoch)
}

/// The seconds and nanoseconds that [`encode`] stored.
pub(crate) fn decode(base: u32, extra: u32) -> (i64, u32) {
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
