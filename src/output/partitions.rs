//! Reads a partition table, so that an image cannot run into a partition that is not its own.

use crate::host::{Positioned, device};
use std::fs::File;
use std::ops::Range;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, IntoBytes};

pub const GPT_MAGIC: &[u8; 8] = b"EFI PART";
pub const MBR_MAGIC: &[u8; 2] = b"\x55\xaa";
const MOST_GPT_ENTRIES: u32 = 1024;
/// The limit on a chain of extended boot records, which in a damaged table may lead in a circle.
const MOST_LOGICAL_PARTITIONS: usize = 256;
/// A file does not say how long its sectors are.
const USUAL_SECTOR: u32 = 512;
/// The kinds of entry that only hold further partitions.
const MBR_EXTENDED: [u8; 3] = [0x05, 0x0F, 0x85];

/// The GPT header, which stands in the second sector of the disk.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct GptHeader {
    magic: [u8; 8],
    _about_itself: [u8; 24],
    backup_sector: U64,
    first_usable_sector: U64,
    last_usable_sector: U64,
    _disk_uuid: [u8; 16],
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

/// What a GPT or an MBR says of a disk, in bytes. It is empty for a disk that has neither.
#[derive(Default)]
pub struct Table {
    /// Logical partitions are among them, and the extended one that holds those is not.
    pub partitions: Vec<Range<u64>>,
    /// The ranges that the table itself occupies.
    pub records: Vec<Range<u64>>,
}

impl Table {
    pub fn read(disk: &File) -> Self {
        let gpt = [512, 4096].into_iter().find_map(|sector| Self::of_gpt(disk, sector));
        let mut table = gpt.or_else(|| Self::of_mbr(disk)).unwrap_or_default();
        table.partitions.retain(|part| part.start > 0 && !part.is_empty());
        table
    }

    pub fn partition_at(&self, offset: u64) -> Option<&Range<u64>> {
        self.partitions.iter().find(|part| part.start == offset)
    }

    /// Where the first partition or record after `offset` starts.
    pub fn next_after(&self, offset: u64) -> Option<u64> {
        let starts = self.partitions.iter().chain(&self.records).map(|taken| taken.start);
        starts.filter(|&start| start > offset).min()
    }

    fn of_gpt(disk: &File, sector: u64) -> Option<Self> {
        let header = read(disk, sector).filter(|header: &GptHeader| header.magic == *GPT_MAGIC)?;
        let start_of = |number: U64| number.get().saturating_mul(sector);
        let end_of = |number: U64| start_of(number).saturating_add(sector);
        let partition = |place: u32| {
            let skip = u64::from(place) * u64::from(header.entry_size.get());
            let entry: GptEntry = read(disk, start_of(header.table_sector).checked_add(skip)?)?;
            Some(start_of(entry.first_sector)..end_of(entry.last_sector))
        };
        Some(Self {
            partitions: (0..header.entries.get().min(MOST_GPT_ENTRIES))
                .filter_map(partition)
                .collect(),
            records: vec![
                0..start_of(header.first_usable_sector),
                end_of(header.last_usable_sector)..end_of(header.backup_sector),
            ],
        })
    }

    /// An extended partition starts a chain of further boot records. Each gives one partition from
    /// its own start, and the next record from the start of the chain.
    fn of_mbr(disk: &File) -> Option<Self> {
        let sector = u64::from(device::sector_size(disk).unwrap_or(USUAL_SECTOR));
        let bytes = |sectors: U32| u64::from(sectors.get()) * sector;
        let (mut table, mut next, mut chain) = (Self::default(), Some(0), 0);
        while let Some(at) = next.take().filter(|_| table.records.len() <= MOST_LOGICAL_PARTITIONS)
            && let Some(record) = read(disk, at).filter(Mbr::is_sound)
        {
            table.records.push(at..at + sector);
            for entry in record.entries.iter().filter(|entry| entry.sectors != 0) {
                if MBR_EXTENDED.contains(&entry.kind) {
                    next = Some(chain + bytes(entry.first_sector));
                } else {
                    let start = at + bytes(entry.first_sector);
                    table.partitions.push(start..start + bytes(entry.sectors));
                }
            }
            if at == 0 {
                chain = next.unwrap_or(0);
            }
        }
        // The first sector of a FAT or NTFS filesystem ends in the same way.
        (chain != 0 || !table.partitions.is_empty()).then_some(table)
    }
}

impl Mbr {
    fn is_sound(&self) -> bool {
        self.magic == *MBR_MAGIC
            && self.entries.iter().all(|entry| matches!(entry.status, 0 | 0x80))
    }
}
