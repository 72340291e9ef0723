//! Multiple-mount protection (MMP), for disks that several machines can reach.
//!
//! The machine that has the filesystem mounted keeps rewriting one block. Another machine watches
//! that block before it mounts, and gives up if the block changes.

use super::checksum::Crc;
use crate::util::{Le16, Le32, Le64, assert_layout};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

/// `EXT4_MMP_MAGIC`.
const MAGIC: u32 = 0x004D_4D50;
/// `EXT4_MMP_SEQ_CLEAN`: the `mmp_seq` of a filesystem that nobody has mounted.
const SEQUENCE_UNMOUNTED: u32 = 0xFF4D_4D50;
/// `EXT4_MMP_MIN_CHECK_INTERVAL`, in seconds. It is also the default interval between updates.
pub(crate) const DEFAULT_INTERVAL: u16 = 5;
/// `EXT4_MMP_MAX_CHECK_INTERVAL`, in seconds.
pub(crate) const MAX_INTERVAL: u16 = 300;

/// `mmp_struct`: the start of the block that `s_mmp_block` points to.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct Mmp {
    /// `mmp_magic`.
    magic: Le32,
    /// `mmp_seq`: a counter that changes with every update.
    sequence: Le32,
    /// `mmp_time`: when the block was last updated, in seconds since 1970.
    time: Le64,
    /// `mmp_nodename`: the host that last updated the block.
    node_name: [u8; 64],
    /// `mmp_bdevname`: the name of the device on that host.
    device_name: [u8; 32],
    /// `mmp_check_interval`: the seconds within which the next update is due.
    check_interval: Le16,
    /// `mmp_pad1` and `mmp_pad2`.
    padding: [u8; 906],
    /// `mmp_checksum`: with `metadata_csum`, the CRC-32C of all the fields before it.
    checksum: Le32,
}

assert_layout!(Mmp, 1024, check_interval = 0x70, checksum = 0x3FC);

impl Mmp {
    fn expected_checksum(&self, seed: Crc) -> u32 {
        seed.feed(&self.as_bytes()[..std::mem::offset_of!(Self, checksum)]).0
    }

    /// Whether the magic number is right, and the checksum too if there is a seed.
    pub(crate) fn is_sound(&self, checksum_seed: Option<Crc>) -> bool {
        self.magic == MAGIC
            && checksum_seed.is_none_or(|seed| self.checksum == self.expected_checksum(seed))
    }

    /// The block of a filesystem that nobody has mounted.
    pub(crate) fn unmounted(time: u64, interval: u16, checksum_seed: Option<Crc>) -> Self {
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
