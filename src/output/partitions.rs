//! Finds how long the partition at an offset is, so that an image cannot run into the next one.

use std::fs::File;
use std::os::unix::fs::FileExt;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, IntoBytes};

pub const GPT_MAGIC: &[u8; 8] = b"EFI PART";
pub const MBR_MAGIC: &[u8; 2] = b"\x55\xaa";
const MOST_GPT_ENTRIES: u32 = 1024;
const MBR_SECTOR: u64 = 512;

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
    _type_and_cylinders: [u8; 8],
    first_sector: U32,
    sectors: U32,
}

fn read<T: FromBytes + IntoBytes>(file: &File, offset: u64) -> Option<T> {
    let mut value = T::new_zeroed();
    file.read_exact_at(value.as_mut_bytes(), offset).ok().map(|()| value)
}

/// The length of the GPT or primary MBR partition that starts at `offset`.
pub fn length_at(file: &File, offset: u64) -> Option<u64> {
    if offset == 0 {
        return None;
    }
    let gpt = [512, 4096].into_iter().find_map(|sector| in_gpt(file, offset, sector));
    gpt.or_else(|| in_mbr(file, offset))
}

fn in_gpt(file: &File, offset: u64, sector: u64) -> Option<u64> {
    let header = read(file, sector).filter(|header: &GptHeader| header.magic == *GPT_MAGIC)?;
    let table = header.table_sector.get().checked_mul(sector)?;
    let entry = |place: u32| -> Option<GptEntry> {
        read(file, table.checked_add(u64::from(place) * u64::from(header.entry_size.get()))?)
    };
    let mut entries = (0..header.entries.get().min(MOST_GPT_ENTRIES)).filter_map(entry);
    let found =
        entries.find(|entry| entry.first_sector.get().checked_mul(sector) == Some(offset))?;
    let sectors = found.last_sector.get().checked_sub(found.first_sector.get())?.checked_add(1)?;
    sectors.checked_mul(sector)
}

fn in_mbr(file: &File, offset: u64) -> Option<u64> {
    let mbr = read(file, 0).filter(|mbr: &Mbr| mbr.magic == *MBR_MAGIC)?;
    let bytes = |sectors: U32| u64::from(sectors.get()) * MBR_SECTOR;
    let found = mbr.entries.iter().find(|entry| bytes(entry.first_sector) == offset)?;
    Some(bytes(found.sectors))
}
