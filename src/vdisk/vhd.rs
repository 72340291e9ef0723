//! The fixed kind of VHD: a disk byte for byte, and then a footer. It is big-endian.

use crate::block::concat::{Concat, Window};
use crate::block::{BlockDeviceExt, Shared};
use crate::util::{Be32, Be64, assert_layout, derived};
use uuid::Uuid;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

pub(crate) const MAGIC: &[u8; 8] = b"conectix";
/// Azure takes only disks whose length is a multiple of this.
pub(crate) const UNIT: u64 = 1 << 20;
pub(crate) const MAX_SIZE: u64 = 2040 << 30;
const FIXED: u32 = 2;

/// The hard disk footer.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Footer {
    cookie: [u8; 8],
    features: Be32,
    format_version: Be32,
    data_offset: Be64,
    /// Seconds since the year 2000.
    time_stamp: Be32,
    creator_application: [u8; 4],
    creator_version: Be32,
    creator_host: [u8; 4],
    original_size: Be64,
    current_size: Be64,
    /// Cylinders in two bytes, heads, and sectors to a track.
    geometry: [u8; 4],
    disk_type: Be32,
    checksum: Be32,
    unique_id: [u8; 16],
    /// The saved state, and reserved bytes.
    unused: [u8; 428],
}

assert_layout!(Footer, 512, disk_type = 60);

impl Footer {
    fn new(size: u64, id: Uuid) -> Self {
        const RESERVED_FEATURE: u32 = 2;
        let mut footer = Self {
            cookie: *MAGIC,
            features: RESERVED_FEATURE.into(),
            format_version: (1 << 16).into(),
            data_offset: u64::MAX.into(),
            creator_application: *b"e4im",
            creator_version: (1 << 16).into(),
            creator_host: *b"Wi2k",
            original_size: size.into(),
            current_size: size.into(),
            // Few sizes can be spelt as a geometry. The largest one tells QEMU to go by
            // `current_size`, as Hyper-V always does.
            geometry: [0xFF, 0xFF, 16, 255],
            disk_type: FIXED.into(),
            unique_id: id.into_bytes(),
            ..Self::new_zeroed()
        };
        footer.checksum = (!footer.as_bytes().iter().copied().map(u32::from).sum::<u32>()).into();
        footer
    }
}

/// The VHD of a disk whose filesystem has this UUID.
pub(super) fn pack(disk: Shared<'_>, filesystem: Uuid) -> Concat<'_> {
    let size = disk.size().next_multiple_of(UNIT);
    let footer = Footer::new(size, derived::uuid(&[b"ext4img vhd", filesystem.as_bytes()]));
    let file = Concat::new(size + size_of::<Footer>() as u64);
    file.with(0, disk).with_writes(vec![(size, footer.as_bytes().into())])
}

/// The disk inside, if `file` is a fixed VHD.
pub(super) fn unpack(file: Shared<'_>) -> Option<Window<'_>> {
    let size = file.size().checked_sub(size_of::<Footer>() as u64)?;
    let footer: Footer = file.structure_at(size)?;
    (footer.cookie == *MAGIC && footer.disk_type == FIXED && footer.current_size == size)
        .then_some(Window { device: file, range: 0..size })
}
