//! The VHDX file of a disk, as a device. It has the blocks that hold data, in order.

use super::{
    BAT_REGION, DISK_ID, DISK_SIZE, FILE_PARAMETERS, Guid, HEADER_LEN, HEADERS, Header, IS_FIXED,
    Item, LOGICAL_SECTOR, MAGIC, METADATA_REGION, MIB, MetadataTable, PHYSICAL_SECTOR, PRESENT,
    REGION_TABLES, Region, RegionTable, Shape, TABLE_LEN, Unpacked, ZERO, checksum, guid,
};
use crate::block::concat::{Concat, Window};
use crate::block::{BlockDevice, BlockDeviceExt, Hints, Shared, Span, SpanKind};
use crate::util::{Le16, Le32, Le64, derived, fit, inside, merged, overlap, put, shifted, widened};
use std::io;
use std::ops::Range;
use std::sync::Arc;
use uuid::Uuid;
use zerocopy::{FromZeros, IntoBytes};

/// Blocks have 1 MiB, as Microsoft advises for Linux, and are longer if there would be more than this.
const MOST_BLOCKS: u64 = 1 << 20;
const LOG: Range<u64> = MIB..2 * MIB;

/// The file of a disk with this identity and size of sector. If it was in an `old` file, it keeps
/// that one's kind, identity, metadata and further regions.
pub(in crate::vdisk) fn pack<'a>(
    disk: Shared<'a>,
    id: Uuid,
    sector: u64,
    old: Option<&Unpacked>,
) -> Concat<'a> {
    let sector = old.map_or(sector, |old| old.shape.sector);
    let size = disk.size().next_multiple_of(sector);
    let least = size.div_ceil(MOST_BLOCKS).next_power_of_two().max(MIB);
    let shape = Shape { size, block: old.map_or(least, |old| old.shape.block.max(least)), sector };
    let flags = old.map_or(0, |old| old.flags);
    let parameters = [fit(shape.block), flags].map(Le32::new);

    let (mut regions, mut parts, mut end) = (Vec::new(), Vec::new(), LOG.end);
    let mut add = |guid: Guid, required: Le32, part: Shared<'a>| {
        let len = part.size().max(1).next_multiple_of(MIB);
        regions.push(Region { guid, offset: end.into(), len: Le32::new(fit(len)), required });
        parts.push((end, part));
        end += len;
        end
    };
    let mut start = match old {
        None => add(METADATA_REGION, 1.into(), Arc::new(metadata(parameters, shape, id))),
        Some(old) => old.regions.iter().fold(0, |_, region| {
            let range = shifted(0..region.len.get().into(), region.offset.get());
            add(region.guid, region.required, Arc::new(Window { device: old.file.clone(), range }))
        }),
    };
    start += (8 * shape.entries()).max(1).next_multiple_of(MIB);
    let runs = match flags & IS_FIXED {
        0 => disk.ranges(SpanKind::Data),
        _ => std::iter::once(0..size).collect(),
    };
    let blocks = Blocks::new(disk, merged(runs.into_iter().map(|it| widened(it, shape.block))));
    add(BAT_REGION, 1.into(), Arc::new(blocks.table(shape, start)));

    let file = Concat::new(start + blocks.size()).with_zeros(0..start + blocks.size());
    let file = parts.into_iter().fold(file, |file, (at, part)| file.with(at, part));
    let mut writes = head(&regions, id, old);
    let values = [parameters.as_bytes().to_vec(), size.to_le_bytes().into()];
    writes.extend(old.iter().flat_map(|old| old.places).map(|at| LOG.end + at).zip(values));
    file.with_writes(writes).with(start, Arc::new(blocks))
}

/// What is written into the first MiB.
fn head(regions: &[Region], id: Uuid, old: Option<&Unpacked>) -> Vec<(u64, Vec<u8>)> {
    let sealed = |len: usize, parts: [&[u8]; 2]| {
        let mut bytes = parts.concat();
        bytes.resize(len, 0);
        let sum = checksum(&bytes);
        put(&mut bytes, 4, &sum);
        bytes
    };
    let creator = Vec::from_iter("ext4img".encode_utf16().map(Le16::new));
    // An edit changes these, so that a checkpoint of the old disk is not laid over the new one.
    let before = old.map_or(Guid::default(), |old| old.header.data_write_guid);
    let write_guid = guid(derived::uuid(&[b"ext4img vhdx write", id.as_bytes(), &before]));
    let header = |sequence: u64| Header {
        signature: *b"head",
        sequence: sequence.into(),
        file_write_guid: write_guid,
        data_write_guid: write_guid,
        version: 1.into(),
        log_len: Le32::new(fit(LOG.end - LOG.start)),
        log_offset: LOG.start.into(),
        ..Header::new_zeroed()
    };
    let count = Le32::new(fit(regions.len()));
    let table = RegionTable { signature: *b"regi", count, ..RegionTable::new_zeroed() };
    let table = sealed(TABLE_LEN, [table.as_bytes(), regions.as_bytes()]);
    let mut writes = vec![(0, [MAGIC, creator.as_bytes()].concat())];
    for (sequence, at) in (1..).zip(HEADERS) {
        writes.push((at, sealed(HEADER_LEN, [header(sequence).as_bytes(), &[]])));
    }
    writes.extend(REGION_TABLES.map(|at| (at, table.clone())));
    writes
}

fn metadata(parameters: [Le32; 2], shape: Shape, id: Uuid) -> Vec<u8> {
    let id = guid(derived::uuid(&[b"ext4img vhdx", id.as_bytes()]));
    let items: [(Guid, u32, &[u8]); 5] = [
        (FILE_PARAMETERS, 0, parameters.as_bytes()),
        (DISK_SIZE, Item::OF_DISK, &shape.size.to_le_bytes()),
        (DISK_ID, Item::OF_DISK, &id),
        (LOGICAL_SECTOR, Item::OF_DISK, &fit::<u32, _>(shape.sector).to_le_bytes()),
        (PHYSICAL_SECTOR, Item::OF_DISK, &4096u32.to_le_bytes()),
    ];
    let (mut bytes, count) = (vec![0; TABLE_LEN], Le16::new(fit(items.len())));
    let table = MetadataTable { signature: *b"metadata", count, ..MetadataTable::new_zeroed() };
    put(&mut bytes, 0, &table);
    for (index, (guid, flags, value)) in items.into_iter().enumerate() {
        let [offset, len] = [bytes.len(), value.len()].map(|it| Le32::new(fit(it)));
        let flags = (flags | Item::REQUIRED).into();
        let item = Item { guid, offset, len, flags, reserved: Le32::ZERO };
        put(&mut bytes, size_of_val(&table) + index * size_of::<Item>(), &item);
        bytes.extend(value);
    }
    bytes
}

/// The blocks that are present, one after another.
struct Blocks<'a> {
    disk: Shared<'a>,
    /// Each run of them here, and where it starts in the disk.
    runs: Vec<(Range<u64>, u64)>,
}

impl<'a> Blocks<'a> {
    fn new(disk: Shared<'a>, present: Vec<Range<u64>>) -> Self {
        let mut end = 0;
        let runs = present.into_iter().map(|run| {
            end += run.end - run.start;
            (end - (run.end - run.start)..end, run.start)
        });
        Self { disk, runs: runs.collect() }
    }

    /// The block allocation table, if they start at this byte of the file.
    fn table(&self, shape: Shape, start: u64) -> Vec<u8> {
        let mut entries = vec![Le64::ZERO; fit(shape.entries())];
        let mut set = |block, entry| entries[fit::<usize, _>(shape.entry_of(block))].set(entry);
        (0..shape.blocks()).for_each(|block| set(block, ZERO));
        for (own, in_disk) in &self.runs {
            let places = own.clone().step_by(fit(shape.block));
            places
                .zip(in_disk / shape.block..)
                .for_each(|(at, it)| set(it, (start + at) | PRESENT));
        }
        entries.as_bytes().into()
    }

    fn runs_from(&self, offset: u64) -> &[(Range<u64>, u64)] {
        &self.runs[self.runs.partition_point(|(own, _)| own.end <= offset)..]
    }
}

impl BlockDevice for Blocks<'_> {
    fn size(&self) -> u64 {
        self.runs.last().map_or(0, |(own, _)| own.end)
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.check_range(offset, buf)?;
        for (own, in_disk) in self.runs_from(offset) {
            let Some((part, skip)) = overlap(buf, offset, own.clone()) else { break };
            self.disk.fill(in_disk + skip, part)?;
        }
        Ok(())
    }

    fn span_at(&self, offset: u64) -> Span {
        let (own, in_disk) = &self.runs_from(offset)[0];
        match self.disk.spans_from(in_disk + (offset - own.start)).next() {
            Some(Span { range, kind }) => {
                Span { range: offset..own.end.min(offset + (range.end - range.start)), kind }
            }
            None => Span::zeros(offset..own.end),
        }
    }

    fn check_unchanged(&self) -> io::Result<()> {
        self.disk.check_unchanged()
    }

    fn hints(&self) -> Hints {
        let late = self.disk.hints().late;
        let moved = self.runs.iter().flat_map(|(own, in_disk)| {
            let parts = inside(shifted(0..own.end - own.start, *in_disk), &late);
            parts.map(move |it| shifted(it.start - in_disk..it.end - in_disk, own.start))
        });
        Hints { late: moved.collect(), ..Hints::default() }
    }
}
