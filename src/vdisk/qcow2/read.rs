//! The disk in a qcow2 file. Only the L1 table is read at once. L2 tables are read in slices and
//! clusters are inflated as they are needed, and both are kept in caches of a fixed size.

use super::compressed::inflate;
use super::{COMPRESSED, FirstCluster, MAX_L1, OFFSET, SECTOR, SUBCLUSTERS, Shape, ZERO};
use crate::block::inflated::{Cache, on_idle_cores};
use crate::block::{BlockDevice, BlockDeviceExt, Shared, Span, SpanKind};
use crate::util::{Be64, fit};
use crate::{DiskProblem, Error, Result};
use std::io;
use std::ops::Range;
use zerocopy::{FromBytes, IntoBytes};

/// How much of an L2 table is read at a time.
const SLICE: u64 = 4096;
const TABLE_CACHE: usize = 4 << 20;
const CLUSTER_CACHE: usize = 24 << 20;
/// A span of data ends after this many clusters, since most callers want only its start.
const CLUSTERS_PER_SPAN: u64 = 32;

/// Where some bytes of the disk are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mapping {
    /// In the backing file, or zeros without one.
    Unallocated,
    Zeros,
    /// At this offset of the file.
    Plain(u64),
    /// Their cluster is compressed into at most this many bytes, at that offset.
    Compressed {
        at: u64,
        len: u64,
    },
    /// Their entry makes no sense.
    Invalid,
}

pub(crate) struct Unpacked {
    pub(super) file: Shared<'static>,
    pub shape: Shape,
    size: u64,
    /// The index in the L1 table and the offset of each L2 table, in order.
    tables: Vec<(u64, u64)>,
    pub(super) backing: Option<Shared<'static>>,
    /// What the file has that a new version of it would not.
    pub extras: Option<&'static str>,
    slices: Cache,
    clusters: Cache,
}

fn damaged(part: &'static str) -> io::Error {
    Error::from(DiskProblem::Damaged(part)).into()
}

impl Unpacked {
    /// If its shape names a backing file, that is still to be [given](Self::over).
    pub(crate) fn new(file: Shared<'static>) -> Result<Self> {
        const DAMAGED: DiskProblem = DiskProblem::Damaged("its L1 table");
        let FirstCluster { header, shape, has_bitmaps } = Shape::parse(&*file)?;
        let size = header.size.get() / SECTOR * SECTOR;
        let (entries, at) = (size.div_ceil(shape.reach()), header.l1_table_offset.get());
        if entries > MAX_L1.min(header.l1_size.get().into()) || !at.is_multiple_of(shape.cluster())
        {
            return Err(DAMAGED.into());
        } else if at.saturating_add(entries * 8) > file.size() {
            return Err(DiskProblem::CutQcow2.into());
        }
        let mut l1 = vec![Be64::ZERO; fit(entries)];
        file.fill(at, l1.as_mut_bytes())?;
        let offsets = (0..).zip(l1.iter().map(|entry| entry.get() & OFFSET));
        let mut tables = Vec::from_iter(offsets.filter(|&(_, at)| at != 0));
        // A table that served twice would let a small file have more entries than can be walked.
        tables.sort_unstable_by_key(|&(_, at)| at);
        let is_misplaced = tables.iter().any(|(_, at)| !at.is_multiple_of(shape.cluster()));
        if is_misplaced || tables.windows(2).any(|pair| pair[0].1 == pair[1].1) {
            return Err(DAMAGED.into());
        } else if tables.last().is_some_and(|(_, at)| at + shape.cluster() > file.size()) {
            return Err(DiskProblem::CutQcow2.into());
        }
        tables.retain(|&(_, at)| file.next_data(at) < at + shape.cluster());
        tables.sort_unstable();
        let extras = match (header.nb_snapshots != 0, has_bitmaps) {
            (true, true) => Some("internal snapshots and bitmaps"),
            (true, false) => Some("internal snapshots"),
            (false, true) => Some("bitmaps"),
            (false, false) => None,
        };
        let (slices, clusters) = (Cache::new(TABLE_CACHE), Cache::new(CLUSTER_CACHE));
        Ok(Self { file, shape, size, tables, backing: None, extras, slices, clusters })
    }

    pub(crate) fn over(self, backing: Shared<'static>) -> Self {
        Self { backing: Some(backing), ..self }
    }

    /// What an entry of an L2 table says of a byte of its cluster, and up to which byte of the
    /// cluster that holds.
    fn decode(&self, entry: &[Be64], within: u64) -> (Mapping, u64) {
        let (cluster, word) = (self.shape.cluster(), entry[0].get());
        if word & COMPRESSED != 0 {
            let bits = self.shape.offset_bits();
            let (at, further) = (word & ((1 << bits) - 1), (word & (COMPRESSED - 1)) >> bits);
            return (
                Mapping::Compressed { at, len: (further + 1) * SECTOR - at % SECTOR },
                cluster,
            );
        }
        let at = word & OFFSET;
        let (is_zeros, is_stored, end) = match entry.get(1).map(|bitmap| bitmap.get()) {
            None => (word & ZERO != 0, at != 0 && word & ZERO == 0, cluster),
            Some(bitmap) => {
                let (len, state) =
                    (cluster / SUBCLUSTERS, |n| bitmap >> n & (1 << SUBCLUSTERS | 1));
                let first = within / len;
                let end = (first..SUBCLUSTERS).find(|&n| state(n) != state(first));
                (state(first) > 1, state(first) & 1 != 0, end.unwrap_or(SUBCLUSTERS) * len)
            }
        };
        let mapping = match (is_zeros, is_stored) {
            (false, false) => Mapping::Unallocated,
            (true, false) if self.shape.version > 2 => Mapping::Zeros,
            (false, true) if at != 0 && at.is_multiple_of(cluster) => Mapping::Plain(at + within),
            _ => Mapping::Invalid,
        };
        (mapping, end)
    }

    /// The mapping at the start of a range of the disk, and where it ends. A run of data ends after
    /// `most_data` bytes, or soon after.
    pub(super) fn run(&self, range: Range<u64>, most_data: u64) -> io::Result<(Mapping, u64)> {
        let (cluster, reach, entry_len) =
            (self.shape.cluster(), self.shape.reach(), self.shape.entry_len());
        let next = self.tables.get(self.tables.partition_point(|it| it.0 < range.start / reach));
        let Some(&(_, table)) = next.filter(|it| it.0 == range.start / reach) else {
            return Ok((
                Mapping::Unallocated,
                next.map_or(range.end, |it| range.end.min(it.0 * reach)),
            ));
        };
        let (place, len) = (table + range.start % reach / cluster * entry_len, SLICE.min(cluster));
        let start = place / len * len;
        let slice = self.slices.get(start, fit(len), |bytes| self.file.read_at(start, bytes))?;
        let words = <[Be64]>::ref_from_bytes(&slice[fit(place - start)..]).expect("whole entries");
        let mut entries = words.chunks(fit(entry_len / 8));
        let (first, end) = self.decode(entries.next().expect("one entry"), range.start % cluster);
        let mut end = range.start / cluster * cluster + end;
        while end < range.end
            && end.is_multiple_of(cluster)
            && let Some((next, len)) = entries.next().map(|entry| self.decode(entry, 0))
        {
            let done = end - range.start;
            match first {
                Mapping::Plain(at) if done < most_data && next == Mapping::Plain(at + done) => {}
                Mapping::Unallocated | Mapping::Zeros if next == first => {}
                _ => break,
            }
            end += len;
        }
        Ok((first, end.min(range.end)))
    }

    /// Each mapping in a range of the disk, with its part of that.
    pub(super) fn runs(
        &self,
        mut range: Range<u64>,
    ) -> impl Iterator<Item = io::Result<(Mapping, Range<u64>)>> {
        std::iter::from_fn(move || {
            let run = (!range.is_empty()).then(|| self.run(range.clone(), u64::MAX))?;
            let start =
                std::mem::replace(&mut range.start, run.as_ref().map_or(range.end, |it| it.1));
            Some(run.map(|(mapping, end)| (mapping, start..end)))
        })
    }

    /// How many of the bytes of a compressed cluster the file has. Its last sector may be cut.
    pub(super) fn stored_len(&self, at: u64, len: u64) -> io::Result<u64> {
        match self.file.size().saturating_sub(at).min(len) {
            stored if stored > 0 && stored + SECTOR > len => Ok(stored),
            _ => Err(Error::from(DiskProblem::CutQcow2).into()),
        }
    }

    /// Fills `buf` from a compressed cluster, from the byte `skip` of that on.
    fn read_compressed(&self, (at, len): (u64, u64), skip: u64, buf: &mut [u8]) -> io::Result<()> {
        let make = |cluster: &mut [u8]| {
            crate::diag::cancel::check()?;
            let mut packed = vec![0; fit(self.stored_len(at, len)?)];
            self.file.read_at(at, &mut packed)?;
            let is_whole = inflate(self.shape.codec, &packed, cluster);
            if is_whole { Ok(()) } else { Err(damaged("a compressed cluster")) }
        };
        let len = fit(self.shape.cluster());
        let cluster = match self.clusters.peek(at) {
            // A cluster that is read whole is seldom read again.
            None if buf.len() == len => return make(buf),
            _ => self.clusters.get(at, len, make)?,
        };
        buf.copy_from_slice(&cluster[fit(skip)..][..buf.len()]);
        Ok(())
    }

    /// Whether any cluster is compressed.
    pub(crate) fn is_compressed(&self) -> bool {
        self.runs(0..self.size).any(|run| matches!(run, Ok((Mapping::Compressed { .. }, _))))
    }
}

impl BlockDevice for Unpacked {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, mut buf: &mut [u8]) -> io::Result<()> {
        self.check_range(offset, buf)?;
        let mut compressed = Vec::new();
        for run in self.runs(offset..offset + buf.len() as u64) {
            let (mapping, range) = run?;
            let part = buf.split_off_mut(..fit::<usize, _>(range.end - range.start));
            let part = part.expect("the runs add up to the read");
            match (mapping, &self.backing) {
                (Mapping::Unallocated, Some(backing)) => backing.fill(range.start, part)?,
                (Mapping::Unallocated | Mapping::Zeros, _) => part.fill(0),
                (Mapping::Plain(at), _) if self.file.check_range(at, part).is_err() => {
                    return Err(Error::from(DiskProblem::CutQcow2).into());
                }
                (Mapping::Plain(at), _) => self.file.read_at(at, part)?,
                (Mapping::Compressed { at, len }, _) => {
                    compressed.push(((at, len), range.start % self.shape.cluster(), part));
                }
                (Mapping::Invalid, _) => return Err(damaged("an L2 table")),
            }
        }
        on_idle_cores(compressed, |(place, skip, part)| self.read_compressed(place, skip, part))
    }

    fn span_at(&self, offset: u64) -> Span {
        // Whatever is wrong here is reported when it is read.
        let cluster = self.shape.cluster();
        let run = self.run(offset..self.size, CLUSTERS_PER_SPAN * cluster);
        let (mapping, end) = run.unwrap_or((Mapping::Invalid, self.size));
        let (below, at) = match (mapping, &self.backing) {
            (Mapping::Unallocated, Some(backing)) if offset < backing.size() => (backing, offset),
            (Mapping::Unallocated | Mapping::Zeros, _) => return Span::zeros(offset..end),
            // Clusters that were only set aside are holes of the file.
            (Mapping::Plain(at), _) if at < self.file.size() => (&self.file, at),
            _ => return Span::data(offset..end),
        };
        let Span { range, kind } = below.span_at(at);
        let range = offset..end.min(offset + (range.end - at));
        if kind == SpanKind::Data { Span::data(range) } else { Span::zeros(range) }
    }

    fn check_unchanged(&self) -> io::Result<()> {
        [&self.file].into_iter().chain(&self.backing).try_for_each(|it| it.check_unchanged())
    }
}
