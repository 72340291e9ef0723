//! The structures of FAT, with the names of Microsoft's specification in their comments.
//!
//! ```text
//! | reserved sectors | FAT | FAT | root directory | cluster 2 | cluster 3 | ...
//!   boot sector                    not in FAT32,
//!   FAT32: FSInfo, and             whose root is a
//!   copies of both at 6            chain of clusters
//! ```

use crate::util::calendar::{DAY, civil, days_to};
use crate::util::{Le16, Le32, assert_layout, fit, get, split32};
use std::ops::{Range, RangeInclusive};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

/// The number of the first cluster of the data area. Entries 0 and 1 of a FAT describe no cluster.
pub(crate) const FIRST_CLUSTER: u32 = 2;
/// Bytes in a directory entry, short or long.
pub(crate) const ENTRY_LEN: u64 = 32;
/// The most entries in a directory, counting long entries, `.` and `..`.
pub(crate) const MAX_ENTRIES: u64 = 65_536;
/// The most UTF-16 code units in a long name.
pub(crate) const MAX_NAME_UNITS: usize = 255;
/// The two bytes at [`SIGNATURE_OFFSET`] of a boot sector, whatever the size of a sector.
pub(crate) const SIGNATURE: [u8; 2] = [0x55, 0xAA];
pub(crate) const SIGNATURE_OFFSET: usize = 510;
/// The label in the boot sector of a volume that has none.
pub(crate) const NO_LABEL: [u8; 11] = *b"NO NAME    ";

/// The width of an entry of the file allocation table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Width {
    Fat12 = 12,
    Fat16 = 16,
    Fat32 = 32,
}

impl Width {
    /// The width that the specification gives a volume with this many clusters.
    pub(crate) fn of(clusters: u32) -> Self {
        match clusters {
            ..4085 => Self::Fat12,
            4085..65_525 => Self::Fat16,
            _ => Self::Fat32,
        }
    }

    pub(crate) fn bits(self) -> u8 {
        self as u8
    }

    /// The value that ends a chain. Readers take the seven values below it to do so too.
    pub(crate) fn end_of_chain(self) -> u32 {
        match self {
            Self::Fat12 => 0xFFF,
            Self::Fat16 => 0xFFFF,
            Self::Fat32 => 0x0FFF_FFFF,
        }
    }

    /// The value that marks a bad cluster. Every larger value ends a chain.
    pub(crate) fn bad_cluster(self) -> u32 {
        self.end_of_chain() - 8
    }

    /// The bytes that the first `entries` entries of a FAT take.
    pub(crate) fn table_len(self, entries: u64) -> u64 {
        (entries * u64::from(self.bits())).div_ceil(8)
    }

    /// The bytes of a FAT that hold a cluster's entry. In FAT12, two entries share one byte.
    pub(crate) fn entry_range(self, cluster: u32) -> Range<u64> {
        u64::from(cluster) * u64::from(self.bits()) / 8..self.table_len(u64::from(cluster) + 1)
    }

    /// Sets a cluster's entry in the bytes of its [`entry_range`](Self::entry_range). The bits that are
    /// no part of it stay.
    pub(crate) fn set_entry(self, cluster: u32, bytes: &mut [u8], value: u32) {
        let shift = if self == Self::Fat12 { cluster % 2 * 4 } else { 0 };
        let [mask, value] = [self.end_of_chain(), value].map(|it| (it << shift).to_le_bytes());
        bytes.iter_mut().enumerate().for_each(|(at, byte)| *byte = *byte & !mask[at] | value[at]);
    }

    /// A cluster's entry, from the bytes of its [`entry_range`](Self::entry_range).
    pub(crate) fn entry(self, cluster: u32, bytes: &[u8]) -> u32 {
        let raw = bytes.iter().rev().fold(0, |value, &byte| value << 8 | u32::from(byte));
        let shift = if self == Self::Fat12 { cluster % 2 * 4 } else { 0 };
        raw >> shift & self.end_of_chain()
    }
}

/// The start of every boot sector: a jump and the BIOS parameter block.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Bpb {
    /// `BS_jmpBoot`
    pub jump: [u8; 3],
    /// `BS_OEMName`
    pub oem_name: [u8; 8],
    /// `BPB_BytsPerSec`
    pub sector_size: Le16,
    /// `BPB_SecPerClus`
    pub sectors_per_cluster: u8,
    /// `BPB_RsvdSecCnt`
    pub reserved_sectors: Le16,
    /// `BPB_NumFATs`
    pub fats: u8,
    /// `BPB_RootEntCnt`, which is 0 in FAT32.
    pub root_entries: Le16,
    /// `BPB_TotSec16`, or 0 if the count is in `sectors32`.
    pub sectors16: Le16,
    /// `BPB_Media`
    pub media: u8,
    /// `BPB_FATSz16`, which is 0 in FAT32.
    pub fat_sectors16: Le16,
    /// `BPB_SecPerTrk`
    pub sectors_per_track: Le16,
    /// `BPB_NumHeads`
    pub heads: Le16,
    /// `BPB_HiddSec`: the sectors of the disk before the volume.
    pub hidden_sectors: Le32,
    /// `BPB_TotSec32`
    pub sectors32: Le32,
}
assert_layout!(Bpb, 36, sector_size = 11, root_entries = 17, media = 21, hidden_sectors = 28);

/// What follows the [`Bpb`] in FAT32.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Bpb32 {
    /// `BPB_FATSz32`
    pub fat_sectors: Le32,
    /// `BPB_ExtFlags`. If bit 7 is set, only the FAT that bits 0 to 3 name is in use.
    pub flags: Le16,
    /// `BPB_FSVer`, which must be 0.
    pub version: Le16,
    /// `BPB_RootClus`
    pub root_cluster: Le32,
    /// `BPB_FSInfo`
    pub info_sector: Le16,
    /// `BPB_BkBootSec`
    pub backup_sector: Le16,
    pub reserved: [u8; 12],
}
assert_layout!(Bpb32, 28, root_cluster = 8, backup_sector = 14);

/// The fields that end a boot sector's parameters, at [`VolumeId::offset`].
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct VolumeId {
    /// `BS_DrvNum`
    pub drive: u8,
    /// `BS_Reserved1`. Linux and Windows set bit 0 while the volume is mounted.
    pub state: u8,
    /// `BS_BootSig`, which is [`VolumeId::SIGNATURE`] if the three fields below are present.
    pub signature: u8,
    /// `BS_VolID`
    pub serial: Le32,
    /// `BS_VolLab`, padded with spaces.
    pub label: [u8; 11],
    /// `BS_FilSysType`, which does not decide the width.
    pub type_name: [u8; 8],
}
assert_layout!(VolumeId, 26, serial = 3, label = 7, type_name = 18);

impl VolumeId {
    pub(crate) const SIGNATURE: u8 = 0x29;

    pub(crate) fn offset(width: Width) -> usize {
        size_of::<Bpb>() + if width == Width::Fat32 { size_of::<Bpb32>() } else { 0 }
    }
}

/// FAT32's `FSInfo` sector. Both counts are hints, and are `u32::MAX` if unknown.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct FsInfo {
    /// `FSI_LeadSig`
    pub lead_signature: [u8; 4],
    pub reserved1: [u8; 480],
    /// `FSI_StrucSig`
    pub signature: [u8; 4],
    /// `FSI_Free_Count`
    pub free_clusters: Le32,
    /// `FSI_Nxt_Free`: where the search for a free cluster starts.
    pub next_free: Le32,
    pub reserved2: [u8; 12],
    /// `FSI_TrailSig`
    pub trail_signature: [u8; 4],
}
assert_layout!(FsInfo, 512, signature = 484, free_clusters = 488, trail_signature = 508);

impl FsInfo {
    pub(crate) fn new(free_clusters: u32, next_free: u32) -> Self {
        Self {
            lead_signature: *b"RRaA",
            reserved1: [0; _],
            signature: *b"rrAa",
            free_clusters: free_clusters.into(),
            next_free: next_free.into(),
            reserved2: [0; _],
            trail_signature: [0, 0, 0x55, 0xAA],
        }
    }
}

/// Where the parts of a volume lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Geometry {
    pub width: Width,
    pub sector_size: u32,
    pub sectors_per_cluster: u32,
    pub reserved_sectors: u32,
    pub fats: u32,
    pub fat_sectors: u32,
    /// The entries of the root directory, or 0 in FAT32.
    pub root_entries: u32,
    pub sectors: u32,
}

impl Geometry {
    /// The geometry that a boot sector states, unless no FAT volume could have it. As in Linux, a
    /// volume with the fields of FAT32 is FAT32, however few its clusters. The FATs may still be too
    /// short for the clusters.
    pub(crate) fn of_boot_sector(sector: &[u8]) -> Option<Self> {
        let (bpb, bpb32): (Bpb, Bpb32) = (get(sector, 0)?, get(sector, size_of::<Bpb>())?);
        let either = |narrow: Le16, wide: Le32| match narrow.get() {
            0 => wide.get(),
            narrow => narrow.into(),
        };
        let mut geometry = Self {
            width: Width::Fat32,
            sector_size: bpb.sector_size.get().into(),
            sectors_per_cluster: bpb.sectors_per_cluster.into(),
            reserved_sectors: bpb.reserved_sectors.get().into(),
            fats: bpb.fats.into(),
            fat_sectors: either(bpb.fat_sectors16, bpb32.fat_sectors),
            root_entries: bpb.root_entries.get().into(),
            sectors: either(bpb.sectors16, bpb.sectors32),
        };
        let is_sound = matches!(geometry.sector_size, 512 | 1024 | 2048 | 4096)
            && geometry.sectors_per_cluster.is_power_of_two()
            && matches!(bpb.media, 0xF0 | 0xF8..)
            && ![geometry.reserved_sectors, geometry.fats, geometry.fat_sectors].contains(&0)
            && geometry.data_start() < geometry.size();
        if is_sound && bpb.fat_sectors16.get() != 0 {
            geometry.width = Width::of(geometry.clusters()).min(Width::Fat16);
        }
        is_sound.then_some(geometry)
    }

    fn bytes(&self, sectors: u32) -> u64 {
        u64::from(sectors) * u64::from(self.sector_size)
    }

    pub(crate) fn size(&self) -> u64 {
        self.bytes(self.sectors)
    }

    pub(crate) fn cluster_size(&self) -> u64 {
        self.bytes(self.sectors_per_cluster)
    }

    /// The bytes of one copy of the FAT, counted from 0.
    pub(crate) fn fat(&self, copy: u32) -> Range<u64> {
        let len = self.bytes(self.fat_sectors);
        let start = self.bytes(self.reserved_sectors) + u64::from(copy) * len;
        start..start + len
    }

    /// The bytes of the root directory of FAT12 or FAT16.
    pub(crate) fn root(&self) -> Range<u64> {
        let start = self.fat(self.fats).start;
        start..start + u64::from(self.root_entries) * ENTRY_LEN
    }

    /// The offset of the first cluster.
    pub(crate) fn data_start(&self) -> u64 {
        self.root().end.next_multiple_of(self.sector_size.into())
    }

    pub(crate) fn clusters(&self) -> u32 {
        fit(self.size().saturating_sub(self.data_start()) / self.cluster_size())
    }

    /// The offset of a cluster, whose number is at least [`FIRST_CLUSTER`].
    pub(crate) fn offset_of(&self, cluster: u32) -> u64 {
        self.data_start() + u64::from(cluster - FIRST_CLUSTER) * self.cluster_size()
    }

    pub(crate) fn bytes_of(&self, clusters: Range<u32>) -> Range<u64> {
        self.offset_of(clusters.start)..self.offset_of(clusters.end)
    }
}

/// The bits of [`DirEntry::attributes`].
pub(crate) mod attribute {
    pub(crate) const READ_ONLY: u8 = 0x01;
    pub(crate) const VOLUME_ID: u8 = 0x08;
    pub(crate) const DIRECTORY: u8 = 0x10;
    pub(crate) const ARCHIVE: u8 = 0x20;
    /// What the low six bits are in a [`LongEntry`](super::LongEntry).
    pub(crate) const LONG_NAME: u8 = 0x0F;
}

/// A short directory entry. The long entries of its name, if any, come directly before it.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct DirEntry {
    /// `DIR_Name`: a base of 8 bytes and an extension of 3, each padded with spaces. A first byte of
    /// 0 ends the directory, [`DirEntry::DELETED`] marks a free entry, and 5 stands for 0xE5.
    pub name: [u8; 11],
    /// `DIR_Attr`
    pub attributes: u8,
    /// `DIR_NTRes`: [`DirEntry::LOWER_BASE`] and [`DirEntry::LOWER_EXTENSION`].
    pub case: u8,
    /// `DIR_CrtTimeTenth`, in hundredths of a second.
    pub created_hundredths: u8,
    /// `DIR_CrtTime` and `DIR_CrtDate`
    pub created: DateTime,
    /// `DIR_LstAccDate`
    pub accessed: Le16,
    /// `DIR_FstClusHI`, which has a meaning only in FAT32.
    pub cluster_hi: Le16,
    /// `DIR_WrtTime` and `DIR_WrtDate`
    pub modified: DateTime,
    /// `DIR_FstClusLO`. The cluster is 0 for an empty file, and for a `..` that is the root.
    pub cluster_lo: Le16,
    /// `DIR_FileSize`, which is 0 for a directory.
    pub size: Le32,
}
assert_layout!(DirEntry, 32, created = 14, cluster_hi = 20, modified = 22, size = 28);

impl DirEntry {
    pub(crate) const DELETED: u8 = 0xE5;
    pub(crate) const LOWER_BASE: u8 = 0x08;
    pub(crate) const LOWER_EXTENSION: u8 = 0x10;
    pub(crate) const DOT: [u8; 11] = *b".          ";
    pub(crate) const DOT_DOT: [u8; 11] = *b"..         ";

    /// An entry with no clusters. Its creation time and its day of access are those of its last change.
    pub(crate) fn new(name: [u8; 11], attributes: u8, time: DateTime) -> Self {
        let (created, accessed, modified) = (time, time.date, time);
        Self { name, attributes, created, accessed, modified, ..Self::new_zeroed() }
    }

    pub(crate) fn with_cluster(self, cluster: u32) -> Self {
        let (lo, hi) = split32(cluster);
        Self { cluster_lo: lo.into(), cluster_hi: hi.into(), ..self }
    }
}

/// Thirteen UTF-16 code units of a long name. A name's entries are stored last part first.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct LongEntry {
    /// `LDIR_Ord`: the number of the part, from 1, with [`LongEntry::LAST`] on the last part.
    pub order: u8,
    pub name1: [Le16; 5],
    /// `LDIR_Attr`, which is [`attribute::LONG_NAME`].
    pub attributes: u8,
    /// `LDIR_Type`, which is 0.
    pub kind: u8,
    /// `LDIR_Chksum`: the [`checksum`] of the short name.
    pub checksum: u8,
    pub name2: [Le16; 6],
    /// `LDIR_FstClusLO`, which is 0.
    pub cluster: Le16,
    pub name3: [Le16; 2],
}
assert_layout!(LongEntry, 32, attributes = 11, name2 = 14, name3 = 28);

impl LongEntry {
    pub(crate) const LAST: u8 = 0x40;
    pub(crate) const UNITS: usize = 13;

    /// The entries of a name, in the order in which they are stored. A name that does not fill its
    /// last entry is followed by one zero, and then by 0xFFFF.
    pub(crate) fn all_of(name: &[u16], checksum: u8) -> impl Iterator<Item = Self> {
        let count = name.len().div_ceil(Self::UNITS);
        (0..count).rev().map(move |part| {
            let unit = |at: usize| {
                let at = part * Self::UNITS + at;
                Le16::new(name.get(at).copied().unwrap_or(if at == name.len() { 0 } else { !0 }))
            };
            Self {
                order: fit::<u8, _>(part + 1) | if part + 1 == count { Self::LAST } else { 0 },
                name1: std::array::from_fn(unit),
                attributes: attribute::LONG_NAME,
                kind: 0,
                checksum,
                name2: std::array::from_fn(|at| unit(5 + at)),
                cluster: 0.into(),
                name3: std::array::from_fn(|at| unit(11 + at)),
            }
        })
    }

    /// The thirteen code units, padding included.
    pub(crate) fn units(&self) -> impl Iterator<Item = u16> {
        self.name1.iter().chain(&self.name2).chain(&self.name3).map(|unit| unit.get())
    }
}

/// The sum that ties long entries to their short entry.
pub(crate) fn checksum(short_name: &[u8; 11]) -> u8 {
    short_name.iter().fold(0, |sum: u8, &byte| sum.rotate_right(1).wrapping_add(byte))
}

/// A time in steps of two seconds. FAT states no time zone, and here it is always UTC.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct DateTime {
    /// From the high bits: 5 of the hour, 6 of the minute, and 5 of half the second.
    pub time: Le16,
    /// From the high bits: 7 of the years since 1980, 4 of the month, and 5 of the day.
    pub date: Le16,
}

impl DateTime {
    /// The seconds since 1970 that can be stored: from 1980 to the end of 2107.
    pub(crate) const RANGE: RangeInclusive<i64> = 315_532_800..=4_354_819_199;

    /// An odd second is rounded down, and a time outside [`Self::RANGE`] becomes its nearer end.
    pub(crate) fn of(seconds: i64) -> Self {
        let seconds = seconds.clamp(*Self::RANGE.start(), *Self::RANGE.end());
        let ((year, month, day), time) = (civil(seconds / DAY), seconds % DAY);
        Self {
            time: Le16::new(fit((time / 3600) << 11 | (time / 60 % 60) << 5 | (time % 60 / 2))),
            date: Le16::new(fit((year - 1980) << 9 | month << 5 | day)),
        }
    }

    /// The seconds since 1970. A month or a day of 0 counts as 1, and a month over 12 as 12.
    pub(crate) fn seconds(self) -> i64 {
        let (time, date) = (i64::from(self.time.get()), i64::from(self.date.get()));
        let days = days_to(1980 + (date >> 9), (date >> 5 & 15).clamp(1, 12), (date & 31).max(1));
        days * DAY + (time >> 11) * 3600 + (time >> 5 & 63) * 60 + (time & 31) * 2
    }
}
