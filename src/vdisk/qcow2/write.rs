//! The qcow2 file of a disk, as a device. Every offset is known before it is read.
//!
//! ```text
//! | header | L1 table | refcount table | refcount blocks | L2 tables | plain clusters | compressed |
//! ```

use super::compressed::{Area, Piece};
use super::read::{Mapping, Unpacked};
use super::{BackingName, COMPRESSED, COPIED, Header, MAX_L1, SECTOR, SUBCLUSTERS, Shape, ZERO};
use crate::block::difference::Difference;
use crate::block::{BlockDevice, BlockDeviceExt, Hints, Shared, SpanKind};
use crate::util::{Be16, Be32, Be64, fit, inside, merged, outside, overlap, shifted, widened};
use crate::{Codec, Compression, DiskProblem, Error, OptionError, OptionName, Progress, Result};
use std::io;
use std::ops::Range;
use std::path::Path;
use zerocopy::{FromBytes, FromZeros};

type Ranges = Vec<Range<u64>>;

/// How a file is made.
#[derive(Clone, Copy, Default)]
pub(crate) struct Packing<'a> {
    pub compress: Option<Compression>,
    /// The directory in which compressed clusters wait until all their lengths are known.
    pub scratch: Option<&'a Path>,
    pub progress: Option<&'a Progress>,
}

/// What becomes of the clusters of a disk, as ranges of it in order. All others have no entry.
#[derive(Default)]
struct Clusters {
    plain: Ranges,
    /// These hide what the backing file has.
    zeros: Ranges,
    area: Area,
}

pub(crate) struct Packed<'a> {
    disk: Shared<'a>,
    shape: Shape,
    clusters: Clusters,
    first_cluster: Vec<u8>,
    /// The byte of the file at which each run of plain clusters starts, and then the compressed ones.
    places: Vec<u64>,
    size: u64,
    /// The index in the L1 table of each L2 table.
    l2_indexes: Vec<u64>,
    /// The clusters of the file at which these parts start.
    refcount_table: u64,
    refcount_blocks: u64,
    l2_tables: u64,
}

fn without(ranges: &[Range<u64>], others: &[Range<u64>]) -> Ranges {
    ranges.iter().flat_map(|range| outside(range.clone(), others)).collect()
}

impl Shape {
    fn with_codec(mut self, compress: Option<Compression>) -> Result<Self> {
        match compress.map(Compression::codec) {
            Some(Codec::Xz) => {
                let expected = "gzip or zstd for qcow2, whose clusters are compressed one by one";
                return Err(OptionError::invalid(OptionName::Compress, Codec::Xz, expected).into());
            }
            Some(Codec::Zstd) => (self.version, self.codec) = (3, Codec::Zstd),
            Some(Codec::Gzip) => self.codec = Codec::Gzip,
            None => {}
        }
        Ok(self)
    }
}

impl Packing<'_> {
    /// Refuses a codec that qcow2 lacks.
    pub(crate) fn check(compress: Option<Compression>) -> Result<()> {
        Shape::default().with_codec(compress).map(drop)
    }
}

impl Clusters {
    /// Adds clusters whose bytes are to be taken from the disk.
    fn add(
        &mut self,
        disk: &dyn BlockDevice,
        shape: &Shape,
        ranges: Ranges,
        how: Packing<'_>,
    ) -> Result<()> {
        let [zeros, plain] = match how.compress.filter(|_| !ranges.is_empty()) {
            Some(compression) => self.area.add(
                (disk, &ranges),
                (shape.cluster(), compression),
                how.scratch,
                how.progress,
            )?,
            None => [Vec::new(), ranges],
        };
        self.plain = merged(self.plain.drain(..).chain(plain));
        self.zeros = merged(self.zeros.drain(..).chain(zeros));
        Ok(())
    }

    /// Takes over the clusters of `old` that lie in `same`. Compressed ones are copied if
    /// `keeps_compressed`, and otherwise count as plain.
    fn take_over(
        &mut self,
        old: &Unpacked,
        same: &[Range<u64>],
        keeps_compressed: bool,
    ) -> io::Result<()> {
        let (cluster, mut starts) = (old.shape.cluster(), Vec::new());
        for run in old.runs(0..old.size()) {
            crate::diag::cancel::check()?;
            let (mapping, range) = run?;
            // A cluster whose subclusters differ is stored whole.
            let is_whole = range.start.is_multiple_of(cluster)
                && (range.end.is_multiple_of(cluster) || range.end == old.size());
            if let Mapping::Compressed { at, .. } = mapping {
                starts.push(at);
            }
            for part in inside(widened(range, cluster), same) {
                match mapping {
                    Mapping::Unallocated => {}
                    Mapping::Zeros if is_whole => self.zeros.push(part),
                    Mapping::Zeros if old.backing.is_none() => {}
                    Mapping::Compressed { at, len } if keeps_compressed => {
                        let (offset, len) = (part.start, fit(old.stored_len(at, len)?));
                        self.area.pieces.push(Piece { offset, from: at, is_old: true, len, at: 0 });
                    }
                    _ => self.plain.push(part),
                }
            }
        }
        // The last sector of one cluster holds the start of the next, which may be one that is gone.
        starts.sort_unstable();
        for piece in &mut self.area.pieces {
            let next = starts.get(starts.partition_point(|&start| start <= piece.from));
            let gap =
                next.map(|next| next - piece.from).filter(|gap| gap + SECTOR > piece.len.into());
            piece.len = gap.map_or(piece.len, |gap| fit(gap.min(piece.len.into())));
        }
        self.area.old_file = Some(old.file.clone());
        self.plain = merged(self.plain.drain(..));
        Ok(())
    }
}

impl<'a> Packed<'a> {
    /// A file that needs no other.
    pub(crate) fn new(disk: Shared<'a>, how: Packing<'_>) -> Result<Self> {
        let (shape, mut clusters) =
            (Shape::default().with_codec(how.compress)?, Clusters::default());
        let data = disk.ranges(SpanKind::Data).into_iter().map(|it| widened(it, shape.cluster()));
        clusters.add(&*disk, &shape, merged(data), how)?;
        Self::arrange(disk, shape, clusters)
    }

    /// A file with only the clusters in which `disk` differs from the disk `old` of its backing file.
    /// They are known to be the same in `unchanged`.
    pub(crate) fn overlay(
        disk: Shared<'a>,
        (old, unchanged): (&dyn BlockDevice, &[Range<u64>]),
        backing: BackingName,
        how: Packing<'_>,
    ) -> Result<Self> {
        let shape =
            Shape { backing: Some(backing), ..Shape::default() }.with_codec(how.compress)?;
        let Difference { data, zeros } =
            Difference::find(&*disk, old, unchanged, shape.cluster(), true)?;
        let mut clusters = Clusters { zeros, ..Clusters::default() };
        clusters.add(&*disk, &shape, data, how)?;
        Self::arrange(disk, shape, clusters)
    }

    /// A new version of `old`, with its shape and this name for its backing file. Clusters that have
    /// not changed are stored as they were. If any is compressed, so are those that have changed.
    pub(crate) fn revised(
        disk: Shared<'a>,
        (old, unchanged): (&Unpacked, &[Range<u64>]),
        backing: Option<BackingName>,
        how: Packing<'_>,
    ) -> Result<Self> {
        let shape = Shape { backing, ..old.shape.clone() }.with_codec(how.compress)?;
        let (cluster, size) = (shape.cluster(), disk.size());
        let Difference { mut data, mut zeros } =
            Difference::find(&*disk, old, unchanged, cluster, old.backing.is_some())?;
        if size > old.size() {
            // What lay past the old end, in its last cluster or in the backing file, must not show.
            let below = old.backing.as_ref().map_or(0, |backing| backing.size().min(size));
            let last = widened(old.size()..old.size(), cluster);
            zeros =
                merged(zeros.into_iter().chain([widened(last.end..below.max(last.end), cluster)]));
            data = merged(data.into_iter().chain([last]));
            zeros = without(&zeros, &data);
        }
        let changed = merged(data.iter().chain(&zeros).cloned());
        let same = Vec::from_iter(outside(widened(0..size, cluster), &changed));
        let keeps =
            how.compress.is_none_or(|it| it.codec() == old.shape.codec && it.level().is_none());
        let mut clusters = Clusters { zeros, ..Clusters::default() };
        clusters.take_over(old, &same, keeps).map_err(Error::of_device)?;
        if old.backing.is_none() {
            let stored = disk.ranges(SpanKind::Data).into_iter().map(|it| widened(it, cluster));
            let holes = Vec::from_iter(outside(widened(0..size, cluster), &merged(stored)));
            clusters.plain = without(&clusters.plain, &holes);
        }
        if how.compress.is_some() {
            data = merged(data.into_iter().chain(clusters.plain.drain(..)));
        }
        let compress = how.compress.or_else(|| old.is_compressed().then(|| shape.codec.into()));
        clusters.add(&*disk, &shape, data, Packing { compress, ..how })?;
        Self::arrange(disk, shape, clusters)
    }

    fn arrange(disk: Shared<'a>, shape: Shape, mut clusters: Clusters) -> Result<Self> {
        let (cluster, reach) = (shape.cluster(), shape.reach());
        if shape.backing.is_none() {
            clusters.zeros.clear();
        } else if shape.version == 2 {
            clusters.plain = merged(clusters.plain.drain(..).chain(clusters.zeros.drain(..)));
        }
        let (pointers, refcounts) = (cluster / 8, cluster / 2);
        let (area_len, Clusters { plain, zeros, area }) =
            (clusters.area.arrange(&shape), &clusters);
        let pieces = area.pieces.iter().map(|piece| piece.offset..piece.offset + 1);
        let mapped = plain.iter().chain(zeros).cloned().chain(pieces);
        let mapped = merged(mapped.map(|run| run.start / reach..run.end.div_ceil(reach)));
        let l2_indexes = Vec::from_iter(mapped.into_iter().flatten());
        let data: u64 = plain.iter().map(|run| (run.end - run.start) / cluster).sum();
        let l1_size = disk.size().div_ceil(reach);
        if l1_size > MAX_L1 {
            return Err(
                DiskProblem::NoRoomInQcow2("so large a disk, in clusters of this size").into()
            );
        }
        let refcount_table = 1 + l1_size.div_ceil(pointers);
        let others = refcount_table + l2_indexes.len() as u64 + data + area_len.div_ceil(cluster);
        // The refcounts count their own clusters too.
        let mut blocks = others.div_ceil(refcounts);
        while blocks * refcounts < others + blocks + blocks.div_ceil(pointers) {
            blocks += 1;
        }
        let refcount_blocks = refcount_table + blocks.div_ceil(pointers);
        let l2_tables = refcount_blocks + blocks;
        let mut places = vec![(l2_tables + l2_indexes.len() as u64) * cluster];
        for run in plain {
            places.push(places[places.len() - 1] + (run.end - run.start));
        }
        let first_cluster = shape.first_cluster(Header {
            size: disk.size().next_multiple_of(SECTOR).into(),
            l1_size: Be32::new(fit(l1_size)),
            l1_table_offset: cluster.into(),
            refcount_table_offset: (refcount_table * cluster).into(),
            refcount_table_clusters: Be32::new(fit(refcount_blocks - refcount_table)),
            ..Header::new_zeroed()
        })?;
        let size = places[plain.len()] + area_len.next_multiple_of(SECTOR);
        Ok(Self {
            disk,
            shape,
            clusters,
            first_cluster,
            places,
            size,
            l2_indexes,
            refcount_table,
            refcount_blocks,
            l2_tables,
        })
    }

    /// The unit in which the tables are made.
    fn block(&self) -> u64 {
        self.shape.cluster().min(4096)
    }

    /// The byte of the file at which the compressed clusters start.
    fn area_start(&self) -> u64 {
        self.places[self.places.len() - 1]
    }

    /// The byte of the file that holds this byte of the disk, if it is in a plain cluster.
    fn place_of(&self, offset: u64) -> Option<u64> {
        let index = self.clusters.plain.partition_point(|run| run.end <= offset);
        Some(self.places[index] + offset.checked_sub(self.clusters.plain.get(index)?.start)?)
    }

    /// The entry of the cluster at this byte of the disk, and its word for subclusters.
    fn entry(&self, offset: u64) -> [u64; 2] {
        const ALL: u64 = (1 << SUBCLUSTERS) - 1;
        if let Some(place) = self.place_of(offset) {
            [place | COPIED, ALL]
        } else if let Some(piece) = self.clusters.area.piece_at(offset) {
            let sectors = piece.further_sectors() << self.shape.offset_bits();
            [COMPRESSED | sectors | (self.area_start() + piece.at), 0]
        } else if inside(offset..offset + 1, &self.clusters.zeros).next().is_some() {
            if self.shape.is_extended { [0, ALL << SUBCLUSTERS] } else { [ZERO, 0] }
        } else {
            [0, 0]
        }
    }

    /// Fills one block of what comes before the data.
    fn metadata(&self, offset: u64, block: &mut [u8]) -> Result<()> {
        let size = self.shape.cluster();
        // The index of the block's first word in the part that starts at this cluster.
        let first = |part: u64, word_len: u64| (offset - part * size) / word_len;
        let mut words = |part, word: &dyn Fn(u64) -> Option<u64>| {
            let words = <[Be64]>::mut_from_bytes(block).expect("a block has whole entries");
            (first(part, 8)..).zip(words).for_each(|(index, to)| to.set(word(index).unwrap_or(0)));
        };
        let cluster = offset / size;
        if cluster == 0 {
            self.first_cluster.fill(offset, block)?;
        } else if cluster < self.refcount_table {
            words(1, &|index| {
                let table = self.l2_indexes.binary_search(&index).ok()?;
                Some(((self.l2_tables + table as u64) * size) | COPIED)
            });
        } else if cluster < self.refcount_blocks {
            words(self.refcount_table, &|index| {
                let cluster = self.refcount_blocks + index;
                (cluster < self.l2_tables).then_some(cluster * size)
            });
        } else if cluster < self.l2_tables {
            let counts = <[Be16]>::mut_from_bytes(block).expect("a block has whole entries");
            for (cluster, count) in (first(self.refcount_blocks, 2)..).zip(counts) {
                let in_area = cluster.checked_sub(self.area_start() / size);
                let refcount = |at| self.clusters.area.refcounts.get(fit::<usize, _>(at)).copied();
                count.set(in_area.map_or(1, |at| refcount(at).unwrap_or(0)));
            }
        } else {
            let index = self.l2_indexes[fit::<usize, _>(cluster - self.l2_tables)];
            let (start, per_entry) = (index * self.shape.reach(), self.shape.entry_len() / 8);
            words(cluster, &|at| {
                Some(self.entry(start + at / per_entry * size)[fit::<usize, _>(at % per_entry)])
            });
        }
        Ok(())
    }
}

impl BlockDevice for Packed<'_> {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        let (block, Clusters { plain, area, .. }) = (self.block(), &self.clusters);
        self.read_by_blocks(block, offset, buf, |offset, buf| {
            if let Some((buf, _)) = overlap(buf, offset, 0..self.places[0]) {
                for (index, bytes) in (0..).zip(buf.chunks_mut(fit(block))) {
                    self.metadata(offset + index * block, bytes)?;
                }
            }
            let first = self.places[1..].partition_point(|&end| end <= offset);
            for (index, run) in plain.iter().enumerate().skip(first) {
                let place = self.places[index]..self.places[index + 1];
                let Some((buf, skip)) = overlap(buf, offset, place) else { break };
                self.disk.fill(run.start + skip, buf)?;
            }
            overlap(buf, offset, self.area_start()..self.size)
                .map_or(Ok(()), |(buf, skip)| area.fill(skip, buf))
        })
    }

    fn check_unchanged(&self) -> io::Result<()> {
        self.disk.check_unchanged()
    }

    fn hints(&self) -> Hints {
        let late = self.disk.hints().late.into_iter().map(|range| widened(range, self.block()));
        let late = late.flat_map(|range| inside(range, &self.clusters.plain));
        let late =
            late.filter_map(|it| Some(shifted(0..it.end - it.start, self.place_of(it.start)?)));
        Hints { block_size: self.block(), late: merged(late), ..Hints::default() }
    }
}
