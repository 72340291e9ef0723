//! The signatures, or magic numbers, by which other filesystems, volumes and partition tables are recognised.

use super::{gpt, mbr};
use crate::block::{BlockDevice, BlockDeviceExt};
use crate::util::{Le32, Le64};
use crate::{vdisk, verity as dm_verity};
use std::ops::Range;

/// What [`find`] calls the filesystems that this crate makes.
pub(crate) const EXT: &str = "an ext2, ext3 or ext4 filesystem";

/// What [`find`] calls FAT12, FAT16 and FAT32.
pub(crate) const FAT: &str = "a FAT filesystem";

/// What [`find`] calls the superblock of `veritysetup`.
pub(crate) const HASH_TREE: &str = "a dm-verity hash tree";

/// What [`find`] calls the container of Android's dynamic partitions.
pub(crate) const SUPER: &str = "an Android super image";

/// What [`find`] calls a GPT, or a sector that ends as an MBR does.
pub(crate) const TABLE: &str = "a partition table";

const EROFS: &str = "an EROFS filesystem";
const SQUASHFS: &str = "a SquashFS filesystem";

const EXT_MAGIC: &[u8] = b"\x53\xef";
const RAID: &[u8] = b"\xfc\x4e\x2b\xa9";
const GPT: &[u8] = gpt::MAGIC;

/// The offset, bytes and name of each signature. The MBR's comes last, since FAT and NTFS end their
/// first sector with the same two bytes.
const AT_START: &[(u64, &[u8], &str)] = &[
    (1080, EXT_MAGIC, EXT),
    (0, b"XFSB", "an XFS filesystem"),
    (65_600, b"_BHRfS_M", "a Btrfs filesystem"),
    (1024, b"\x10\x20\xf5\xf2", "an F2FS filesystem"),
    (1024, b"\xe2\xe1\xf5\xe0", EROFS),
    (0, b"hsqs", SQUASHFS),
    (32_769, b"CD001", "an ISO 9660 filesystem"),
    (32_769, b"BEA01", "a UDF filesystem"),
    (3, b"NTFS    ", "an NTFS filesystem"),
    (3, b"EXFAT   ", "an exFAT filesystem"),
    (54, b"FAT1", FAT),
    (82, b"FAT32", FAT),
    (1024, b"H+\0\x04", "an HFS+ filesystem"),
    (32, b"NXSB", "an APFS container"),
    (16_384, b"\x01\x01\0\0\0\0\0\0\0\0\0\x01", "a ZFS pool"),
    (4120, b"\xc6\x85\x73\xf6", "a bcache or bcachefs volume"),
    (0, dm_verity::MAGIC, HASH_TREE),
    (0, b"LUKS\xba\xbe", "a LUKS volume"),
    (3, b"-FVE-FS-", "a BitLocker volume"),
    (536, b"LVM2 001", "an LVM volume"),
    (4096, b"gDla\x34\0\0\0", SUPER),
    (0, RAID, "a RAID member"),
    (4096, RAID, "a RAID member"),
    (4086, b"SWAPSPACE2", "swap space"),
    (65_526, b"SWAPSPACE2", "swap space"),
    (512, GPT, TABLE),
    (4096, GPT, TABLE),
    (510, mbr::MAGIC, TABLE),
];

fn holds(file: &dyn BlockDevice, offset: u64, magic: &[u8]) -> bool {
    let mut found = vec![0; magic.len()];
    file.read_at(offset, &mut found).is_ok() && found == magic
}

/// What starts at `offset`, if it is known.
pub(crate) fn find(file: &dyn BlockDevice, offset: u64) -> Option<&'static str> {
    AT_START
        .iter()
        .find(|(at, magic, _)| holds(file, offset.saturating_add(*at), magic))
        .map(|&(.., name)| name)
}

/// As [`find`], with the label of an ext or FAT filesystem. An external journal is told apart
/// from those.
pub(super) fn find_with_label(
    disk: &dyn BlockDevice,
    offset: u64,
) -> (Option<&'static str>, String) {
    /// Where `s_feature_incompat` and `s_volume_name` are in a filesystem.
    const FIELDS: [u64; 2] = [1024 + 0x60, 1024 + 0x78];
    const INCOMPAT_JOURNAL_DEV: u32 = 8;
    let holds = find(disk, offset);
    let ext = || {
        let features: Le32 = disk.structure_at(offset + FIELDS[0])?;
        let label: [u8; 16] = disk.structure_at(offset + FIELDS[1])?;
        let label = String::from_utf8_lossy(label.split(|&byte| byte == 0).next()?).into();
        let is_journal = features.get() & INCOMPAT_JOURNAL_DEV != 0;
        Some((if is_journal { Some("an external journal") } else { holds }, label))
    };
    // In the boot sector of FAT, the label comes directly before the name of the type.
    let fat = || {
        let at = if self::holds(disk, offset + 82, b"FAT32") { 71 } else { 43 };
        let label: [u8; 11] = disk.structure_at(offset + at).filter(|it| it != b"NO NAME    ")?;
        Some((holds, String::from_utf8_lossy(label.trim_ascii_end()).into()))
    };
    let labelled = match holds {
        Some(EXT) => ext(),
        Some(FAT) => fat(),
        _ => None,
    };
    labelled.unwrap_or((holds, String::new()))
}

/// The length of the SquashFS or EROFS filesystem at `offset`, as its superblock states it.
pub(crate) fn read_only_len(disk: &dyn BlockDevice, offset: u64) -> Option<u64> {
    match find(disk, offset)? {
        // `bytes_used`.
        SQUASHFS => disk.structure_at(offset + 40).map(Le64::get),
        // `blocks` and `blkszbits`.
        EROFS => {
            let blocks = disk.structure_at(offset + 1024 + 36).map(Le32::get)?;
            u64::from(blocks).checked_shl(disk.structure_at::<u8>(offset + 1024 + 12)?.into())
        }
        _ => None,
    }
}

/// Whether a file that starts with `head` is an ext filesystem or a disk image of any kind.
pub(crate) fn starts_disk(head: &[u8]) -> bool {
    let has = |at: usize, magic: &[u8]| head.get(at..).is_some_and(|rest| rest.starts_with(magic));
    has(1080, EXT_MAGIC)
        || has(510, mbr::MAGIC)
        || has(512, GPT)
        || vdisk::android::recognises(head)
        || vdisk::refuse_virtual(head).is_err()
}

/// The signatures that stand at the end of a device.
pub(crate) fn at_end(file: &dyn BlockDevice) -> impl Iterator<Item = Range<u64>> {
    let places = [(512, 1, GPT), (4096, 1, GPT), (8192, 4096, RAID), (65_536, 65_536, RAID)];
    places.into_iter().filter_map(move |(back, alignment, magic)| {
        let offset = file.size().checked_sub(back)? / alignment * alignment;
        holds(file, offset, magic).then_some(offset..offset + magic.len() as u64)
    })
}

/// Where any signature can stand in `len` bytes: LUKS keeps copies up to 4 MiB in, ZFS two in the last
/// MiB, and Btrfs one at each of two fixed places.
pub(crate) fn places(len: u64) -> impl Iterator<Item = Range<u64>> {
    const MIB: u64 = 1 << 20;
    let mirrors = [64 * MIB, 256 << 30].map(|at| at..at + 4096);
    let all = [0..5 * MIB, len.saturating_sub(MIB)..len].into_iter().chain(mirrors);
    all.map(move |range| range.start..range.end.min(len)).filter(|range| !range.is_empty())
}
