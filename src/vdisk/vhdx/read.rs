//! The disk in a fixed or dynamic VHDX file. Memory follows the blocks that the file holds.

use super::{
    BAT_REGION, BLOCK_SIZES, DISK_ID, DISK_SIZE, FILE_PARAMETERS, Guid, HAS_PARENT, HEADER_LEN,
    HEADERS, Header, Item, LOGICAL_SECTOR, MAX_SIZE, METADATA_REGION, MIB, MetadataTable,
    PHYSICAL_SECTOR, PRESENT, REGION_TABLES, Region, RegionTable, STATE, Shape, TABLE_LEN,
    UNMAPPED, checksum,
};
use crate::block::{BlockDevice, BlockDeviceExt, Shared, Span, SpanKind};
use crate::diag::cancel;
use crate::util::{Le32, Le64, fit, get, overlap, shifted, zero_extended};
use crate::{DiskProblem, Result};
use std::io;
use zerocopy::{FromBytes, IntoBytes};

pub(crate) struct Unpacked {
    pub(super) file: Shared<'static>,
    pub(super) header: Header,
    pub(super) shape: Shape,
    /// The flags of its parameters.
    pub(super) flags: u32,
    /// Its regions other than the block allocation table. The first is the metadata.
    pub(super) regions: Vec<Region>,
    /// Where its parameters and its size are in the metadata.
    pub(super) places: [u64; 2],
    /// The number and the offset of each block that is present, in order.
    blocks: Vec<(u64, u64)>,
}

/// The bytes of a header or a region table, if they are whole.
fn checked(file: &dyn BlockDevice, at: u64, len: usize, signature: &[u8]) -> Option<Vec<u8>> {
    let mut bytes = vec![0; len];
    file.read_at(at, &mut bytes).ok()?;
    (bytes.starts_with(signature) && checksum(&bytes).as_bytes() == &bytes[4..8]).then_some(bytes)
}

fn list<T: FromBytes>(table: &[u8], start: usize, count: u32) -> Option<Vec<T>> {
    (0..count).map(|index| get(table, start + fit::<usize, _>(index) * size_of::<T>())).collect()
}

/// Whether the log has an entry that a writer has not yet carried out.
fn has_pending_log(file: &dyn BlockDevice, header: &Header) -> Result<bool> {
    if header.log_guid == Guid::default() {
        return Ok(false);
    }
    let start = header.log_offset.get();
    let end = start.saturating_add(header.log_len.get().into()).min(file.size());
    for at in (start..end).step_by(4096) {
        let mut entry = [0; 48];
        file.fill(at, &mut entry)?;
        if entry.starts_with(b"loge") && entry.ends_with(&header.log_guid) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The items of the metadata.
struct Metadata<'a> {
    file: &'a dyn BlockDevice,
    region: Region,
    items: Vec<Item>,
}

impl<'a> Metadata<'a> {
    const DAMAGED: DiskProblem = DiskProblem::Damaged("its VHDX metadata");

    fn read(file: &'a dyn BlockDevice, region: Region) -> Result<Self> {
        let mut bytes = vec![0; TABLE_LEN];
        file.fill(region.offset.get(), &mut bytes)?;
        let table: MetadataTable = zero_extended(&bytes);
        let items = list(&bytes, size_of_val(&table), table.count.get().into());
        let items = items.filter(|_| table.signature == *b"metadata").ok_or(Self::DAMAGED)?;
        Ok(Self { file, region, items })
    }

    /// The value of an item, and where it is in the metadata.
    fn value<T: FromBytes + IntoBytes>(&self, guid: Guid) -> Result<(T, u64), DiskProblem> {
        let is_it = |it: &&Item| it.guid == guid && it.flags.get() & Item::IS_USERS == 0;
        let item = self.items.iter().find(is_it).ok_or(Self::DAMAGED)?;
        let (at, len) = (u64::from(item.offset.get()), size_of::<T>() as u64);
        let is_inside = at >= TABLE_LEN as u64 && at + len <= self.region.len.get().into();
        let value = self.file.structure_at(self.region.offset.get() + at);
        Ok((value.filter(|_| is_inside).ok_or(Self::DAMAGED)?, at))
    }

    fn has_unknown(&self) -> bool {
        let known = [FILE_PARAMETERS, DISK_SIZE, DISK_ID, LOGICAL_SECTOR, PHYSICAL_SECTOR];
        (self.items.iter())
            .any(|it| it.flags.get() & Item::REQUIRED != 0 && !known.contains(&it.guid))
    }
}

impl Unpacked {
    pub(crate) fn new(file: Shared<'static>) -> Result<Self> {
        const REGIONS: DiskProblem = DiskProblem::Damaged("its VHDX region table");
        if file.size() < MIB {
            return Err(DiskProblem::CutVhdx.into());
        }
        let headers = HEADERS.map(|at| checked(&*file, at, HEADER_LEN, b"head"));
        let headers = headers.iter().flatten().map(|bytes| zero_extended::<Header>(bytes));
        let header = headers.max_by_key(|it| it.sequence.get());
        let header = header.ok_or(DiskProblem::Damaged("its VHDX header"))?;
        if header.version != 1 {
            return Err(DiskProblem::UnknownFeature("a version of VHDX").into());
        } else if has_pending_log(&*file, &header)? {
            return Err(DiskProblem::PendingLog.into());
        }

        let mut tables = REGION_TABLES.iter().map(|&at| checked(&*file, at, TABLE_LEN, b"regi"));
        let bytes = tables.find_map(|it| it).ok_or(REGIONS)?;
        let table: RegionTable = zero_extended(&bytes);
        let mut regions: Vec<Region> =
            list(&bytes, size_of_val(&table), table.count.get()).ok_or(REGIONS)?;
        let mut taken =
            Vec::from_iter(regions.iter().map(|it| (it.offset.get(), u64::from(it.len.get()))));
        check_places(&mut taken, file.size(), REGIONS)?;
        if taken.iter().any(|(_, len)| !len.is_multiple_of(MIB)) {
            return Err(REGIONS.into());
        }
        let mut take = |guid| Some(regions.remove(regions.iter().position(|it| it.guid == guid)?));
        let (bat, metadata) = take(BAT_REGION).zip(take(METADATA_REGION)).ok_or(REGIONS)?;

        let metadata = Metadata::read(&*file, metadata)?;
        let ([block, flags], parameters_at) = metadata.value::<[Le32; 2]>(FILE_PARAMETERS)?;
        let (size, size_at) = metadata.value::<Le64>(DISK_SIZE)?;
        let sector = metadata.value::<Le32>(LOGICAL_SECTOR)?.0.get().into();
        let shape = Shape { size: size.get(), block: block.get().into(), sector };
        if flags.get() & HAS_PARENT != 0 {
            return Err(DiskProblem::Differencing.into());
        } else if metadata.has_unknown() || regions.iter().any(|it| it.required.get() & 1 != 0) {
            return Err(DiskProblem::UnknownFeature("a part of VHDX").into());
        } else if !shape.block.is_power_of_two()
            || !BLOCK_SIZES.contains(&shape.block)
            || !matches!(sector, 512 | 4096)
            || shape.size > MAX_SIZE
        {
            return Err(Metadata::DAMAGED.into());
        }
        regions.insert(0, metadata.region);

        let blocks = present_blocks(&*file, bat, shape)?;
        let len_of = |number: u64| shape.block.min(shape.size - number * shape.block);
        taken.extend(blocks.iter().map(|&(number, at)| (at, len_of(number))));
        check_places(&mut taken, file.size(), BAT)?;
        let places = [parameters_at, size_at];
        Ok(Self { file, header, shape, flags: flags.get(), regions, places, blocks })
    }

    pub(crate) fn sector_size(&self) -> u64 {
        self.shape.sector
    }

    fn blocks_from(&self, offset: u64) -> &[(u64, u64)] {
        &self.blocks[self.blocks.partition_point(|it| it.0 < offset / self.shape.block)..]
    }
}

const BAT: DiskProblem = DiskProblem::Damaged("its VHDX block allocation table");

/// Refuses offsets and lengths that pass the end of the file, or that overlap each other or its headers.
fn check_places(
    places: &mut [(u64, u64)],
    file_len: u64,
    damaged: DiskProblem,
) -> Result<(), DiskProblem> {
    places.sort_unstable();
    let mut end = MIB;
    for &(at, len) in &*places {
        if at < end || !at.is_multiple_of(MIB) {
            return Err(damaged);
        }
        end = at.saturating_add(len);
    }
    if end > file_len { Err(DiskProblem::CutVhdx) } else { Ok(()) }
}

fn present_blocks(file: &dyn BlockDevice, bat: Region, shape: Shape) -> Result<Vec<(u64, u64)>> {
    if shape.entries() * 8 > bat.len.get().into() {
        return Err(BAT.into());
    }
    let (mut blocks, mut entries) = (Vec::new(), Vec::new());
    for first in (0..shape.blocks()).step_by(fit(shape.chunk())) {
        cancel::check()?;
        entries.resize(fit(shape.chunk().min(shape.blocks() - first)), Le64::ZERO);
        file.fill(bat.offset.get() + 8 * shape.entry_of(first), entries.as_mut_bytes())?;
        for (number, entry) in (first..).zip(&entries) {
            match entry.get() & STATE {
                PRESENT => blocks.push((number, entry.get() / MIB * MIB)),
                ..=UNMAPPED => {}
                _ => return Err(BAT.into()),
            }
        }
        if blocks.len() as u64 > file.size() / shape.block + 1 {
            return Err(DiskProblem::CutVhdx.into());
        }
    }
    Ok(blocks)
}

impl BlockDevice for Unpacked {
    fn size(&self) -> u64 {
        self.shape.size
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.check_range(offset, buf)?;
        buf.fill(0);
        for &(number, at) in self.blocks_from(offset) {
            let block = shifted(0..self.shape.block, number * self.shape.block);
            let Some((part, skip)) = overlap(buf, offset, block) else { break };
            self.file.read_at(at + skip, part)?;
        }
        Ok(())
    }

    fn span_at(&self, offset: u64) -> Span {
        let Shape { size, block, .. } = self.shape;
        match self.blocks_from(offset).first() {
            Some(&(number, at)) if number == offset / block => {
                let Span { range, kind } = self.file.span_at(at + offset % block);
                let range = offset..size.min(number * block + block.min(range.end - at));
                if kind == SpanKind::Data { Span::data(range) } else { Span::zeros(range) }
            }
            next => Span::zeros(offset..next.map_or(size, |(number, _)| number * block)),
        }
    }

    fn check_unchanged(&self) -> io::Result<()> {
        self.file.check_unchanged()
    }
}
