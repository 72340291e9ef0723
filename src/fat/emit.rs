//! Turns a layout into bytes. Any part of the volume can be made at any time, on any thread.

use super::format::{
    Bpb, Bpb32, DirEntry, ENTRY_LEN, FIRST_CLUSTER, FsInfo, LongEntry, NO_LABEL, SIGNATURE,
    SIGNATURE_OFFSET, VolumeId, Width, attribute, checksum,
};
use super::plan::Layout;
use super::plan::inventory::{Body, Item};
use crate::Result;
use crate::block::{BlockDevice, BlockDeviceExt, Hints, Span, SpanMap};
use crate::tree::ChangeCheck;
use crate::tree::host_file::Reader;
use crate::util::{fit, outside, overlap, put, shifted};
use rayon::prelude::*;
use std::io;
use std::ops::Range;
use zerocopy::{FromZeros, IntoBytes};

/// The media descriptor of a fixed disk.
const MEDIA: u8 = 0xF8;
/// The sector of FAT32's `FSInfo`, counted from the boot sector or from its backup.
const INFO_SECTOR: u16 = 1;
const BACKUP_SECTOR: u16 = 6;
/// `int 0x18`, which has a BIOS try its next boot device, and then a loop around `hlt`.
const BOOT_CODE: [u8; 5] = [0xCD, 0x18, 0xF4, 0xEB, 0xFD];
/// Spans are made of whole pages, so that no write covers part of one.
const PAGE: u64 = 4096;

impl Layout<'_> {
    /// The bytes of the volume, on a disk that has `hidden_sectors` before it.
    pub(crate) fn device(&self, hidden_sectors: u64) -> impl BlockDevice {
        // Only boot code reads this field, and no BIOS boots from beyond its range.
        let hidden_sectors = hidden_sectors.try_into().unwrap_or(0);
        Emitter { layout: self, hidden_sectors, spans: self.spans() }
    }

    /// The items that have clusters, from the one that holds `cluster` on, with their clusters.
    fn chains_from(&self, cluster: u32) -> impl Iterator<Item = (&Item<'_>, Range<u32>)> {
        let chain = |&index: &u32| {
            let item = &self.items[index as usize];
            let count: u32 = fit(item.len().div_ceil(self.geometry.cluster_size()));
            (item, item.cluster..item.cluster + count)
        };
        let first = self.chains.partition_point(|index| chain(index).1.end <= cluster);
        self.chains[first..].iter().map(chain)
    }

    /// Only free clusters are unused. Junk in a FAT or a directory would be read as entries, junk in
    /// the reserved sectors as another filesystem's signature, and a file has no holes.
    fn spans(&self) -> SpanMap {
        let geometry = &self.geometry;
        let last_sector =
            if geometry.width == Width::Fat32 { BACKUP_SECTOR + INFO_SECTOR } else { 0 };
        let boot = 0..u64::from(last_sector + 1) * u64::from(geometry.sector_size);
        let entries = 0..geometry.width.table_len(self.next_free().into());
        let fats =
            (0..geometry.fats).map(|copy| shifted(entries.clone(), geometry.fat(copy).start));
        let mut holes = Vec::new();
        for (item, clusters) in self.chains_from(0) {
            if let Body::File(content) = item.body {
                let data: Vec<_> = content.data_ranges().collect();
                let start = geometry.offset_of(clusters.start);
                holes.extend(outside(0..content.len(), &data).map(|hole| shifted(hole, start)));
            }
        }
        let used = geometry.bytes_of(FIRST_CLUSTER..self.next_free());
        let data = [boot, geometry.root()].into_iter().chain(fats);
        let zeros = std::iter::once(0..used.end);
        SpanMap::new(data.chain(outside(used, &holes)), zeros, PAGE, self.summary().size_bytes)
    }
}

struct Emitter<'a> {
    layout: &'a Layout<'a>,
    hidden_sectors: u32,
    spans: SpanMap,
}

/// Copies what `buf` covers of `bytes`. `buf` starts at `offset`, and `bytes` belong at `at`.
fn place(buf: &mut [u8], offset: u64, at: u64, bytes: &[u8]) {
    if let Some((part, skip)) = overlap(buf, offset, at..at + bytes.len() as u64) {
        part.copy_from_slice(&bytes[fit(skip)..][..part.len()]);
    }
}

impl Emitter<'_> {
    fn boot_sector(&self) -> [u8; 512] {
        let (layout, geometry) = (self.layout, &self.layout.geometry);
        let is_fat32 = geometry.width == Width::Fat32;
        let code = VolumeId::offset(geometry.width) + size_of::<VolumeId>();
        let sectors16 = u16::try_from(geometry.sectors).ok().filter(|_| !is_fat32);
        let bpb = Bpb {
            jump: [0xEB, fit(code - 2), 0x90],
            // The specification recommends this name, since some drivers check it.
            oem_name: *b"MSWIN4.1",
            sector_size: fit::<u16, _>(geometry.sector_size).into(),
            sectors_per_cluster: fit(geometry.sectors_per_cluster),
            reserved_sectors: fit::<u16, _>(geometry.reserved_sectors).into(),
            fats: fit(geometry.fats),
            root_entries: fit::<u16, _>(geometry.root_entries).into(),
            sectors16: sectors16.unwrap_or(0).into(),
            media: MEDIA,
            fat_sectors16: if is_fat32 { 0 } else { fit::<u16, _>(geometry.fat_sectors) }.into(),
            // Older versions of mtools refuse a volume that does not end with a whole track.
            sectors_per_track: (1 << geometry.sectors.trailing_zeros().min(5)).into(),
            heads: 64.into(),
            hidden_sectors: self.hidden_sectors.into(),
            sectors32: if sectors16.is_some() { 0 } else { geometry.sectors }.into(),
        };
        let volume_id = VolumeId {
            drive: 0x80,
            state: 0,
            signature: VolumeId::SIGNATURE,
            serial: layout.summary().serial.into(),
            label: layout.label.unwrap_or(NO_LABEL),
            type_name: match geometry.width {
                Width::Fat12 => *b"FAT12   ",
                Width::Fat16 => *b"FAT16   ",
                Width::Fat32 => *b"FAT32   ",
            },
        };
        let mut sector = [0; _];
        put(&mut sector, 0, &bpb);
        if is_fat32 {
            let bpb32 = Bpb32 {
                fat_sectors: geometry.fat_sectors.into(),
                root_cluster: layout.items[0].cluster.into(),
                info_sector: INFO_SECTOR.into(),
                backup_sector: BACKUP_SECTOR.into(),
                ..Bpb32::new_zeroed()
            };
            put(&mut sector, size_of::<Bpb>(), &bpb32);
        }
        put(&mut sector, VolumeId::offset(geometry.width), &volume_id);
        put(&mut sector, code, &BOOT_CODE);
        put(&mut sector, SIGNATURE_OFFSET, &SIGNATURE);
        sector
    }

    /// Fills in what lies before the first cluster. `buf` holds zeros.
    fn system_area(&self, offset: u64, buf: &mut [u8]) {
        let (layout, geometry) = (self.layout, &self.layout.geometry);
        let boot_sector = self.boot_sector();
        place(buf, offset, 0, &boot_sector);
        if geometry.width == Width::Fat32 {
            let free = layout.summary().free_clusters;
            let info = FsInfo::new(free, if free == 0 { u32::MAX } else { layout.next_free() });
            for (sector, bytes) in [
                (INFO_SECTOR, info.as_bytes()),
                (BACKUP_SECTOR, &boot_sector),
                (BACKUP_SECTOR + INFO_SECTOR, info.as_bytes()),
            ] {
                place(buf, offset, u64::from(sector) * u64::from(geometry.sector_size), bytes);
            }
        }
        for copy in 0..geometry.fats {
            if let Some((part, skip)) = overlap(buf, offset, geometry.fat(copy)) {
                self.fat(skip, part);
            }
        }
        if let Some((part, skip)) = overlap(buf, offset, geometry.root()) {
            self.directory(&layout.items[0], skip, part);
        }
    }

    /// Fills in a FAT from its byte `offset` on. `buf` holds zeros.
    fn fat(&self, offset: u64, buf: &mut [u8]) {
        let width = self.layout.geometry.width;
        let (bits, end_of_chain) = (u64::from(width.bits()), width.end_of_chain());
        let first: u32 = fit(offset * 8 / bits);
        let end: u32 = fit(((offset + buf.len() as u64) * 8).div_ceil(bits));
        let mut set = |cluster: u32, value: u32| {
            if let Some((part, skip)) = overlap(buf, offset, width.entry_range(cluster)) {
                let bytes = (value << (u64::from(cluster) * bits % 8)).to_le_bytes();
                part.iter_mut().zip(&bytes[fit(skip)..]).for_each(|(byte, bits)| *byte |= bits);
            }
        };
        set(0, end_of_chain & !0xFF | u32::from(MEDIA));
        // The high bits of this entry say that the volume is clean.
        set(1, end_of_chain);
        for (_, chain) in self.layout.chains_from(first).take_while(|(_, it)| it.start < end) {
            for cluster in chain.start.max(first)..chain.end.min(end) {
                set(cluster, if cluster + 1 == chain.end { end_of_chain } else { cluster + 1 });
            }
        }
    }

    /// Fills in a directory from its byte `offset` on. `buf` holds zeros.
    fn directory(&self, directory: &Item<'_>, offset: u64, buf: &mut [u8]) {
        let Body::Directory { children, .. } = &directory.body else { return };
        let (items, end) = (&self.layout.items, offset + buf.len() as u64);
        let mut set =
            |slot: u32, entry: &[u8]| place(buf, offset, u64::from(slot) * ENTRY_LEN, entry);
        if !std::ptr::eq(directory, &items[0]) {
            // The root counts as cluster 0 here, even in FAT32.
            let parent = match directory.parent {
                0 => 0,
                parent => items[parent as usize].cluster,
            };
            let dot = |name, cluster| DirEntry { name, case: 0, ..entry(directory, cluster) };
            set(0, dot(DirEntry::DOT, directory.cluster).as_bytes());
            set(1, dot(DirEntry::DOT_DOT, parent).as_bytes());
        } else if let Some(name) = self.layout.label {
            let label = DirEntry { name, attributes: attribute::VOLUME_ID, ..entry(directory, 0) };
            set(0, label.as_bytes());
        }
        let children = &items[children.start as usize..children.end as usize];
        let start_of = |item: &Item<'_>| u64::from(item.slot) * ENTRY_LEN;
        let first = children.partition_point(|item| start_of(item) <= offset).saturating_sub(1);
        for item in children[first..].iter().take_while(|item| start_of(item) < end) {
            if item.stored.long_entries > 0 {
                let units: Vec<_> = item.name.encode_utf16().collect();
                let long = LongEntry::all_of(&units, checksum(&item.stored.short));
                (item.slot..).zip(long).for_each(|(slot, entry)| set(slot, entry.as_bytes()));
            }
            let slot = item.slot + u32::from(item.stored.long_entries);
            set(slot, entry(item, item.cluster).as_bytes());
        }
    }

    fn fill_range(&self, offset: u64, buf: &mut [u8]) -> Result<()> {
        let (layout, geometry) = (self.layout, &self.layout.geometry);
        let used = geometry.bytes_of(FIRST_CLUSTER..layout.next_free());
        if let Some((part, _)) = overlap(buf, offset, 0..used.start) {
            part.fill(0);
            self.system_area(offset, part);
        }
        if let Some((part, _)) = overlap(buf, offset, used.end..u64::MAX) {
            part.fill(0);
        }
        let skipped: u32 = fit(offset.saturating_sub(used.start) / geometry.cluster_size());
        let mut reader = Reader::default();
        for (item, clusters) in layout.chains_from(FIRST_CLUSTER + skipped) {
            let Some((part, skip)) = overlap(buf, offset, geometry.bytes_of(clusters)) else {
                break;
            };
            if let Body::File(content) = item.body {
                content.read(&mut reader, skip, part)?;
            } else {
                part.fill(0);
                self.directory(item, skip, part);
            }
        }
        Ok(())
    }
}

/// The short entry of an item.
fn entry(item: &Item<'_>, cluster: u32) -> DirEntry {
    let (attributes, size) = match item.body {
        Body::File(content) => (attribute::ARCHIVE, fit::<u32, _>(content.len())),
        Body::Directory { .. } => (attribute::DIRECTORY, 0),
    };
    let entry = DirEntry::new(item.stored.short, attributes, item.time).with_cluster(cluster);
    DirEntry { case: item.stored.case, size: size.into(), ..entry }
}

impl BlockDevice for Emitter<'_> {
    fn size(&self) -> u64 {
        self.layout.summary().size_bytes
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.check_range(offset, buf)?;
        Ok(self.fill_range(offset, buf)?)
    }

    fn span_at(&self, offset: u64) -> Span {
        self.spans.at(offset)
    }

    fn check_unchanged(&self) -> io::Result<()> {
        let items = self.layout.items.par_iter();
        Ok(items.try_for_each_init(ChangeCheck::default, |check, item| match item.body {
            Body::File(content) => check.file(content, || content.data_ranges().next().is_some()),
            Body::Directory { .. } => Ok(()),
        })?)
    }

    fn hints(&self) -> Hints {
        let sector = self.layout.geometry.sector_size.into();
        Hints { block_size: sector, signature_len: sector, ..Hints::default() }
    }
}
