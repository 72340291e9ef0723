//! QEMU's qcow2 format, version 3, under the names of its specification. It is big-endian.
//!
//! The file is made of clusters. An L1 table points to L2 tables, and those to the clusters of the
//! disk; a cluster without an entry reads as zeros. A refcount table points to refcount blocks,
//! which count the uses of each cluster of the file.
//!
//! A file that is written has this layout. Every offset is known beforehand.
//!
//! ```text
//! | Header | L1 table | refcount table | refcount blocks | L2 tables | clusters with bytes |
//! ```

use crate::block::{BlockDevice, BlockDeviceExt, Hints, Shared, SpanKind};
use crate::util::{
    Be16, Be32, Be64, assert_layout, fit, inside, merged, overlap, put, shifted, widened,
};
use std::io;
use std::ops::Range;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

pub(crate) const MAGIC: &[u8; 4] = b"QFI\xfb";
/// `QCOW_OFLAG_COPIED`, in an entry of an L1 or L2 table: the cluster has a refcount of 1.
const COPIED: u64 = 1 << 63;

/// `QCowHeader`. The zeros that follow it end the list of header extensions.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Header {
    pub magic: [u8; 4],
    pub version: Be32,
    /// `backing_file_offset` and `backing_file_size`.
    pub backing_file: [u8; 12],
    pub cluster_bits: Be32,
    /// The length of the disk.
    pub size: Be64,
    pub crypt_method: Be32,
    /// The number of entries in the L1 table.
    pub l1_size: Be32,
    pub l1_table_offset: Be64,
    pub refcount_table_offset: Be64,
    pub refcount_table_clusters: Be32,
    /// `nb_snapshots` and `snapshots_offset`.
    pub snapshots: [u8; 12],
    /// `incompatible_features`, `compatible_features` and `autoclear_features`.
    pub features: [Be64; 3],
    /// A refcount has two to the power of this many bits.
    pub refcount_order: Be32,
    pub header_length: Be32,
}

assert_layout!(Header, 104, l1_size = 36, refcount_order = 96);

const CLUSTER: u64 = 64 << 10;
const BLOCK: u64 = 4096;
/// The entries in a cluster of the L1 table, the refcount table or an L2 table.
const POINTERS: u64 = CLUSTER / size_of::<Be64>() as u64;
const REFCOUNTS: u64 = CLUSTER / size_of::<Be16>() as u64;
/// How many bytes of the disk one L2 table maps.
const L2_REACH: u64 = POINTERS * CLUSTER;

/// The qcow2 file of a disk.
pub(crate) struct Packed<'a> {
    disk: Shared<'a>,
    /// The runs of clusters that are stored, as bytes of the disk.
    stored: Vec<Range<u64>>,
    /// The byte of the file at which each of those starts, and then the file's length.
    places: Vec<u64>,
    /// The index in the L1 table of each L2 table.
    l2_indexes: Vec<u64>,
    /// The clusters of the file at which these parts start.
    refcount_table: u64,
    refcount_blocks: u64,
    l2_tables: u64,
}

impl<'a> Packed<'a> {
    pub(crate) fn new(disk: Shared<'a>) -> Self {
        let stored = merged(disk.ranges(SpanKind::Data).into_iter().map(|it| widened(it, CLUSTER)));
        let mapped = stored.iter().map(|run| run.start / L2_REACH..run.end.div_ceil(L2_REACH));
        let l2_indexes: Vec<_> = merged(mapped).into_iter().flatten().collect();
        let data: u64 = stored.iter().map(|run| (run.end - run.start) / CLUSTER).sum();
        let refcount_table = 1 + disk.size().div_ceil(L2_REACH).div_ceil(POINTERS);
        let others = refcount_table + l2_indexes.len() as u64 + data;
        // The refcounts count their own clusters too.
        let mut blocks = others.div_ceil(REFCOUNTS);
        while blocks * REFCOUNTS < others + blocks + blocks.div_ceil(POINTERS) {
            blocks += 1;
        }
        let refcount_blocks = refcount_table + blocks.div_ceil(POINTERS);
        let l2_tables = refcount_blocks + blocks;
        let mut places = vec![(l2_tables + l2_indexes.len() as u64) * CLUSTER];
        for run in &stored {
            places.push(places[places.len() - 1] + (run.end - run.start));
        }
        Self { disk, stored, places, l2_indexes, refcount_table, refcount_blocks, l2_tables }
    }

    /// The byte of the file that holds this byte of the disk, if it is stored.
    fn place_of(&self, offset: u64) -> Option<u64> {
        let index = self.stored.partition_point(|run| run.end <= offset);
        Some(self.places[index] + offset.checked_sub(self.stored.get(index)?.start)?)
    }

    fn header(&self) -> Header {
        Header {
            magic: *MAGIC,
            version: 3.into(),
            cluster_bits: CLUSTER.ilog2().into(),
            size: self.disk.size().next_multiple_of(512).into(),
            l1_size: Be32::new(fit(self.disk.size().div_ceil(L2_REACH))),
            l1_table_offset: CLUSTER.into(),
            refcount_table_offset: (self.refcount_table * CLUSTER).into(),
            refcount_table_clusters: Be32::new(fit(self.refcount_blocks - self.refcount_table)),
            refcount_order: u16::BITS.ilog2().into(),
            header_length: Be32::new(fit(size_of::<Header>())),
            ..Header::new_zeroed()
        }
    }

    /// Fills one block of what comes before the data.
    fn metadata(&self, offset: u64, block: &mut [u8]) {
        // The index of the block's first entry in the part that starts at this cluster.
        let first =
            |part: u64, per_cluster: u64| (offset - part * CLUSTER) / (CLUSTER / per_cluster);
        let mut pointers = |part, target: &dyn Fn(u64) -> Option<u64>| {
            let entries = <[Be64]>::mut_from_bytes(block).expect("a block has whole entries");
            for (index, entry) in (first(part, POINTERS)..).zip(entries) {
                entry.set(target(index).unwrap_or(0));
            }
        };
        let cluster = offset / CLUSTER;
        if cluster == 0 {
            block.fill(0);
            if offset == 0 {
                put(block, 0, &self.header());
            }
        } else if cluster < self.refcount_table {
            pointers(1, &|index| {
                let table = self.l2_indexes.binary_search(&index).ok()?;
                Some(((self.l2_tables + table as u64) * CLUSTER) | COPIED)
            });
        } else if cluster < self.refcount_blocks {
            pointers(self.refcount_table, &|index| {
                let cluster = self.refcount_blocks + index;
                (cluster < self.l2_tables).then_some(cluster * CLUSTER)
            });
        } else if cluster < self.l2_tables {
            let counts = <[Be16]>::mut_from_bytes(block).expect("a block has whole entries");
            for (cluster, count) in (first(self.refcount_blocks, REFCOUNTS)..).zip(counts) {
                count.set((cluster * CLUSTER < self.size()).into());
            }
        } else {
            let start = self.l2_indexes[fit::<usize, _>(cluster - self.l2_tables)] * L2_REACH;
            pointers(cluster, &|index| Some(self.place_of(start + index * CLUSTER)? | COPIED));
        }
    }
}

impl BlockDevice for Packed<'_> {
    fn size(&self) -> u64 {
        self.places[self.stored.len()]
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.read_by_blocks(BLOCK, offset, buf, |offset, buf| {
            if let Some((buf, _)) = overlap(buf, offset, 0..self.places[0]) {
                for (index, block) in (0..).zip(buf.chunks_mut(fit(BLOCK))) {
                    self.metadata(offset + index * BLOCK, block);
                }
            }
            for index in self.places[1..].partition_point(|&end| end <= offset)..self.stored.len() {
                let place = self.places[index]..self.places[index + 1];
                let Some((buf, skip)) = overlap(buf, offset, place) else { break };
                self.disk.fill(self.stored[index].start + skip, buf)?;
            }
            Ok(())
        })
    }

    fn check_unchanged(&self) -> io::Result<()> {
        self.disk.check_unchanged()
    }

    fn hints(&self) -> Hints {
        let late = self.disk.hints().late.into_iter().map(|range| widened(range, BLOCK));
        let late = late.flat_map(|range| inside(range, &self.stored));
        let late =
            late.filter_map(|it| Some(shifted(0..it.end - it.start, self.place_of(it.start)?)));
        Hints { block_size: BLOCK, late: merged(late), ..Hints::default() }
    }
}
