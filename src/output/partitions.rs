//! Reads a partition table, so that an image cannot run into a partition that is not its own.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, IntoBytes};

pub const GPT_MAGIC: &[u8; 8] = b"EFI PART";
pub const MBR_MAGIC: &[u8; 2] = b"\x55\xaa";
const MOST_GPT_ENTRIES: u32 = 1024;
const MBR_SECTOR: u64 = 512;
/// The kinds of entry that only hold further partitions.
const MBR_EXTENDED: [u8; 3] = [0x05, 0x0F, 0x85];

/// In the second sector.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct GptHeader {
    magic: [u8; 8],
    _about_the_disk: [u8; 64],
    table_sector: U64,
    entries: U32,
    entry_size: U32,
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct GptEntry {
    _type_and_uuid: [u8; 32],
    first_sector: U64,
    last_sector: U64,
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Mbr {
    _boot_code: [u8; 446],
    entries: [MbrEntry; 4],
    magic: [u8; 2],
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct MbrEntry {
    /// 0x80 to boot from, or else 0.
    status: u8,
    _first_cylinder: [u8; 3],
    kind: u8,
    _last_cylinder: [u8; 3],
    first_sector: U32,
    sectors: U32,
}

fn read<T: FromBytes + IntoBytes>(file: &File, offset: u64) -> Option<T> {
    let mut value = T::new_zeroed();
    file.read_exact_at(value.as_mut_bytes(), offset).ok().map(|()| value)
}

/// The bytes of each GPT or primary MBR partition.
pub fn list(file: &File) -> Vec<Range<u64>> {
    let gpt = [512, 4096].into_iter().find_map(|sector| in_gpt(file, sector));
    let mut all = gpt.or_else(|| in_mbr(file)).unwrap_or_default();
    all.retain(|part| part.start > 0 && !part.is_empty());
    all
}

fn in_gpt(file: &File, sector: u64) -> Option<Vec<Range<u64>>> {
    let header = read(file, sector).filter(|header: &GptHeader| header.magic == *GPT_MAGIC)?;
    let table = header.table_sector.get().checked_mul(sector)?;
    let part = |place: u32| {
        let at = table.checked_add(u64::from(place) * u64::from(header.entry_size.get()))?;
        let entry: GptEntry = read(file, at)?;
        let (first, end) = (entry.first_sector.get(), entry.last_sector.get().checked_add(1)?);
        Some(first.checked_mul(sector)?..end.checked_mul(sector)?)
    };
    Some((0..header.entries.get().min(MOST_GPT_ENTRIES)).filter_map(part).collect())
}

fn in_mbr(file: &File) -> Option<Vec<Range<u64>>> {
    let mbr: Mbr = read(file, 0)?;
    if mbr.magic != *MBR_MAGIC || mbr.entries.iter().any(|entry| !matches!(entry.status, 0 | 0x80))
    {
        return None;
    }
    let bytes = |sectors: U32| u64::from(sectors.get()) * MBR_SECTOR;
    let primary = mbr.entries.iter().filter(|entry| !MBR_EXTENDED.contains(&entry.kind));
    let part = |entry: &MbrEntry| {
        bytes(entry.first_sector)..bytes(entry.first_sector) + bytes(entry.sectors)
    };
    Some(primary.map(part).collect())
}
