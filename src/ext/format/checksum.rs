//! The two checksums of the format: CRC-32C for `metadata_csum`, and CRC-16 for `uninit_bg`.
//!
//! A CRC-32C is continued from a seed that ties the structure to its owner, so that a block that is
//! intact but belongs elsewhere does not pass:
//!
//! ```text
//! all ones ----------------> superblock, journal superblock
//!   + filesystem UUID -----> group descriptors, bitmaps, xattr blocks, MMP block
//!     + inode, generation -> the inode, its extent, directory, htree and orphan blocks
//! ```

use super::units::InodeNumber;
use uuid::Uuid;
use zerocopy::{Immutable, IntoBytes};

/// A running CRC-32C as ext4 uses it. ext4 stores the register as it stands, while the usual
/// definition, and so the `crc32c` crate, inverts it on the way in and out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Crc(pub u32);

impl Crc {
    /// The state before any byte has been fed.
    pub(crate) const START: Self = Self(!0);

    /// The filesystem's seed (`s_csum_seed`), from which every metadata checksum starts except the
    /// superblock's.
    pub(crate) fn of_filesystem(uuid: Uuid) -> Self {
        Self::START.feed(uuid.as_bytes())
    }

    /// Continues the filesystem's seed to give the seed of an inode and its blocks (`i_csum_seed`).
    pub(crate) fn of_inode(self, inode: InodeNumber, generation: u32) -> Self {
        self.feed(&[inode.0.to_le_bytes(), generation.to_le_bytes()])
    }

    /// Continues the CRC over the bytes of `value`, as `ext4_chksum` does.
    pub(crate) fn feed<T: IntoBytes + Immutable + ?Sized>(self, value: &T) -> Self {
        Self(!crc32c::crc32c_append(!self.0, value.as_bytes()))
    }

    /// Feeds a structure as if its checksum field, a `Field` at `offset`, held zeros.
    pub(crate) fn feed_with_zeros<Field>(self, stored: &[u8], offset: usize) -> Self {
        let zeros = &[0u8; size_of::<u32>()][..size_of::<Field>()];
        self.feed(&stored[..offset]).feed(zeros).feed(&stored[offset + zeros.len()..])
    }
}

/// The reflected CRC-16 with polynomial 0x8005, which `uninit_bg` puts on group descriptors.
pub(crate) fn crc16(seed: u16, bytes: &[u8]) -> u16 {
    let step = |crc: u16, _| (crc >> 1) ^ if crc & 1 == 1 { 0xA001 } else { 0 };
    bytes.iter().fold(seed, |crc, &byte| (0..8).fold(crc ^ u16::from(byte), step))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn standard_check_values() {
        assert_eq!(Crc::START.feed(b"1234").feed(b"56789"), Crc(!0xE306_9283));
        assert_eq!(crc16(!0, b"123456789"), 0x4B37);
    }
}
