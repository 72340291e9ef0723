//! The fixed kind of VHD: a disk byte for byte, and then a footer. It is big-endian.

use crate::block::concat::{Concat, Window};
use crate::block::{BlockDeviceExt, Shared};
use crate::util::{Be32, Be64, assert_layout, derived};
use uuid::Uuid;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

pub(crate) const MAGIC: &[u8; 8] = b"conectix";
/// Azure takes only disks whose length is a multiple of this.
pub(crate) const UNIT: u64 = 1 << 20;
/// It takes none that is shorter than this.
pub(crate) const AZURE_MIN_SIZE: u64 = 20 << 20;
pub(crate) const MAX_SIZE: u64 = 2040 << 30;
const FIXED: u32 = 2;

/// The hard disk footer.
#[derive(Clone, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Footer {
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
    fn new(id: Uuid) -> Self {
        const RESERVED_FEATURE: u32 = 2;
        Self {
            cookie: *MAGIC,
            features: RESERVED_FEATURE.into(),
            format_version: (1 << 16).into(),
            data_offset: u64::MAX.into(),
            creator_application: *b"e4im",
            creator_version: (1 << 16).into(),
            creator_host: *b"Wi2k",
            disk_type: FIXED.into(),
            unique_id: id.into_bytes(),
            ..Self::new_zeroed()
        }
    }

    /// The length of the disk.
    pub(crate) fn size(&self) -> u64 {
        self.current_size.get()
    }

    fn with_size(self, size: u64) -> Self {
        let mut footer = Self {
            original_size: size.into(),
            current_size: size.into(),
            // Few sizes can be spelt as a geometry. The largest one tells QEMU to go by
            // `current_size`, as Hyper-V always does.
            geometry: [0xFF, 0xFF, 16, 255],
            checksum: Be32::ZERO,
            ..self
        };
        footer.checksum = (!footer.as_bytes().iter().copied().map(u32::from).sum::<u32>()).into();
        footer
    }
}

/// The VHD of a disk whose filesystem has this UUID. It keeps the `old` footer's identity, and all of
/// that footer if the disk has its old length.
pub(super) fn pack<'a>(disk: Shared<'a>, filesystem: Uuid, old: Option<&Footer>) -> Concat<'a> {
    let size = disk.size().next_multiple_of(UNIT);
    let footer = match old.cloned() {
        Some(old) if old.size() == disk.size() => old,
        Some(old) => old.with_size(size),
        None => {
            Footer::new(derived::uuid(&[b"ext4img vhd", filesystem.as_bytes()])).with_size(size)
        }
    };
    let file = Concat::new(footer.size() + size_of::<Footer>() as u64);
    file.with(0, disk).with_writes(vec![(footer.size(), footer.as_bytes().into())])
}

/// The disk inside and the footer, if `file` is a fixed VHD.
pub(super) fn unpack(file: Shared<'_>) -> Option<(Window<'_>, Footer)> {
    let size = file.size().checked_sub(size_of::<Footer>() as u64)?;
    let footer: Footer = file.structure_at(size)?;
    (footer.cookie == *MAGIC && footer.disk_type == FIXED && footer.current_size == size)
        .then_some((Window { device: file, range: 0..size }, footer))
}
