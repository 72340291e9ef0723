//! The block of multiple-mount protection.

use super::checksum::Crc;
use super::{Le16, Le32, Le64, assert_layout};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

const MAGIC: u32 = 0x004D_4D50;
const SEQUENCE_UNMOUNTED: u32 = 0xFF4D_4D50;
pub const DEFAULT_INTERVAL: u16 = 5;
pub const MAX_INTERVAL: u16 = 300;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Mmp {
    magic: Le32,
    sequence: Le32,
    time: Le64,
    node_name: [u8; 64],
    device_name: [u8; 32],
    check_interval: Le16,
    padding: [u8; 906],
    checksum: Le32,
}

assert_layout!(Mmp, 1024, check_interval = 0x70, checksum = 0x3FC);

impl Mmp {
    fn expected_checksum(&self, seed: Crc) -> u32 {
        seed.feed(&self.as_bytes()[..std::mem::offset_of!(Self, checksum)]).0
    }

    pub fn is_sound(&self, checksum_seed: Option<Crc>) -> bool {
        self.magic == MAGIC
            && checksum_seed.is_none_or(|seed| self.checksum == self.expected_checksum(seed))
    }

    pub fn unmounted(time: u64, interval: u16, checksum_seed: Option<Crc>) -> Self {
        let mut mmp = Self {
            magic: MAGIC.into(),
            sequence: SEQUENCE_UNMOUNTED.into(),
            time: time.into(),
            check_interval: interval.max(DEFAULT_INTERVAL).into(),
            ..Self::new_zeroed()
        };
        if let Some(seed) = checksum_seed {
            mmp.checksum = mmp.expected_checksum(seed).into();
        }
        mmp
    }
}
