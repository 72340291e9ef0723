//! An edited volume, as a device: the old bytes that stay, the new files, and the sectors that change.

use super::space::{Chain, Space};
use crate::block::{BlockDevice, BlockDeviceExt, Span, SpanKind, SpanMap};
use crate::fat::format::{FsInfo, NO_LABEL, VolumeId};
use crate::fat::read::Volume;
use crate::tree::ChangeCheck;
use crate::tree::host_file::Reader;
use crate::util::{clipped, fit, inside, merged, outside, overlap, shifted, zero_extended};
use crate::{Content, FatSummary, OptionError, OptionName, Result, Warning};
use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use zerocopy::IntoBytes;

/// The unit in which metadata is changed. Every part of a volume starts on a multiple of it.
const UNIT: u64 = 512;

/// What an edit has decided.
#[derive(Default)]
pub(super) struct Changes<'t> {
    /// The chains that are new, or have another end.
    pub chains: Vec<Chain>,
    pub files: Vec<(Chain, &'t Content)>,
    /// Each with its entries, which zeros follow.
    pub directories: Vec<(Chain, Vec<u8>)>,
    /// It is `Some(None)` to remove the label.
    pub label: Option<Option<[u8; 11]>>,
    pub serial: Option<u32>,
}

pub(crate) struct Revised<'t> {
    old: &'t Volume,
    size: u64,
    /// The ranges that start as the old volume has them. All others start as zeros.
    kept: Vec<Range<u64>>,
    /// Each run of a new file, in the order of the volume, with its offset in that file.
    runs: Vec<(Range<u64>, &'t Content, u64)>,
    contents: Vec<&'t Content>,
    /// The units that are laid over all that, by their offsets.
    units: BTreeMap<u64, Vec<u8>>,
    spans: SpanMap,
    pub summary: FatSummary,
    pub warnings: Vec<Warning>,
}

impl<'t> Revised<'t> {
    pub(super) fn new(
        old: &'t Volume,
        space: &Space,
        changes: Changes<'t>,
        warnings: Vec<Warning>,
    ) -> Result<Self> {
        let geometry = old.geometry();
        let size = geometry.size().min(old.device().size());
        let bytes_of =
            |chain: &Chain| Vec::from_iter(chain.0.iter().map(|it| geometry.bytes_of(it.clone())));
        let mut runs = Vec::new();
        for &(ref chain, content) in &changes.files {
            bytes_of(chain).into_iter().fold(0, |offset, run| {
                runs.push((run.clone(), content, offset));
                offset + (run.end - run.start)
            });
        }
        runs.sort_unstable_by_key(|(run, ..)| run.start);
        let dead = [&space.was_free, &space.released].into_iter().flat_map(bytes_of);
        let dead = merged(dead.chain(runs.iter().map(|(run, ..)| run.clone())));
        let before = old.summary()?;
        let label =
            changes.label.map(|it| it.map(|it| String::from_utf8_lossy(&it).trim_end().into()));
        let mut new = Self {
            old,
            size,
            kept: outside(0..size, &dead).collect(),
            runs,
            contents: changes.files.iter().map(|&(_, content)| content).collect(),
            units: BTreeMap::new(),
            spans: SpanMap::new([], [], UNIT, size),
            summary: FatSummary {
                label: label.map_or(before.label, Option::unwrap_or_default),
                serial: changes.serial.unwrap_or(before.serial),
                ..FatSummary::of(geometry, space.free_clusters())
            },
            warnings,
        };
        new.set_chains(&space.released, &changes.chains)?;
        new.set_identity(&changes)?;
        if !changes.chains.is_empty() || space.released.len() > 0 {
            new.set_free_count()?;
        }
        let mut needed = new.kept.clone();
        for (chain, bytes) in &changes.directories {
            let (mut rest, runs) = (&bytes[..], chain.of_directory(geometry));
            for run in &runs {
                let (part, after) = rest.split_at(rest.len().min(fit(run.end - run.start)));
                new.change(run.start, part.len(), |old| old.copy_from_slice(part))?;
                rest = after;
            }
            needed.extend(runs);
        }
        let stored = old.device().ranges(SpanKind::Data);
        let data = new.kept.iter().flat_map(|range| inside(range.clone(), &stored));
        let data = data.chain(new.changed_units()).chain(new.runs.iter().map(|it| it.0.clone()));
        new.spans = SpanMap::new(data, needed, UNIT, size);
        Ok(new)
    }

    fn changed_units(&self) -> impl Iterator<Item = Range<u64>> {
        self.units.keys().map(|&at| clipped(shifted(0..UNIT, at), &(0..self.size)))
    }

    /// The ranges, in order, that are known to be as they were.
    pub(crate) fn unchanged(&self) -> Vec<Range<u64>> {
        let changed = merged(self.changed_units());
        self.kept.iter().flat_map(|range| outside(range.clone(), &changed)).collect()
    }

    /// Whether more happens than that free clusters are erased.
    pub(crate) fn changes_anything(&self) -> bool {
        !self.units.is_empty() || !self.runs.is_empty()
    }

    /// Has `change` work on `len` bytes of metadata.
    fn change(&mut self, offset: u64, len: usize, change: impl FnOnce(&mut [u8])) -> Result<()> {
        let start = offset / UNIT * UNIT;
        let mut before = vec![0; fit((offset + len as u64).next_multiple_of(UNIT) - start)];
        self.fill_range(start, &mut before)?;
        let mut after = before.clone();
        change(&mut after[fit(offset - start)..][..len]);
        let pairs = before.chunks(fit(UNIT)).zip(after.chunks(fit(UNIT)));
        for (at, (_, new)) in (start..).step_by(fit(UNIT)).zip(pairs).filter(|(_, (a, b))| a != b) {
            self.units.insert(at, new.into());
        }
        Ok(())
    }

    /// Changes every copy of the FAT, as Linux does.
    fn set_chains(&mut self, released: &Chain, chains: &[Chain]) -> Result<()> {
        let (geometry, width) = (*self.old.geometry(), self.old.geometry().width);
        let freed = released.0.iter().map(|run| (run, None));
        let linked = chains.iter().flat_map(|chain| {
            let nexts = chain.0.iter().skip(1).map(|run| run.start).chain([width.end_of_chain()]);
            chain.0.iter().zip(nexts.map(Some))
        });
        for (run, next) in freed.chain(linked) {
            crate::diag::cancel::check()?;
            let (start, end) =
                (width.entry_range(run.start).start, width.entry_range(run.end - 1).end);
            let set = |bytes: &mut [u8]| {
                for cluster in run.clone() {
                    let value =
                        next.map_or(0, |it| if cluster + 1 < run.end { cluster + 1 } else { it });
                    let own = width.entry_range(cluster);
                    width.set_entry(
                        cluster,
                        &mut bytes[fit(own.start - start)..fit(own.end - start)],
                        value,
                    );
                }
            };
            for copy in 0..geometry.fats {
                self.change(geometry.fat(copy).start + start, fit(end - start), set)?;
            }
        }
        Ok(())
    }

    /// The offset of a reserved sector that the boot sector names, if it names one.
    fn reserved(&self, sector: u16) -> Option<u64> {
        let geometry = self.old.geometry();
        (1..geometry.reserved_sectors)
            .contains(&sector.into())
            .then(|| u64::from(sector) * u64::from(geometry.sector_size))
    }

    /// Sets the label and the serial number in the boot sector and its backup.
    fn set_identity(&mut self, changes: &Changes<'_>) -> Result<()> {
        let mut id = self.old.id();
        let has_label = id.signature == VolumeId::SIGNATURE;
        if changes.serial.is_some() && !has_label && id.signature != VolumeId::SIGNATURE - 1 {
            let reason = "this volume's boot sector has no place for a serial number";
            return Err(OptionError::unsuitable(OptionName::Uuid, reason).into());
        }
        id.serial = changes.serial.map_or(id.serial, Into::into);
        id.label =
            changes.label.filter(|_| has_label).map_or(id.label, |it| it.unwrap_or(NO_LABEL));
        if id.as_bytes() == self.old.id().as_bytes() {
            return Ok(());
        }
        let backup = self.old.bpb32().and_then(|bpb| self.reserved(bpb.backup_sector.get()));
        let within = VolumeId::offset(self.old.geometry().width) as u64;
        [0].into_iter().chain(backup).try_for_each(|start| {
            self.change(start + within, size_of_val(&id), |it| it.copy_from_slice(id.as_bytes()))
        })
    }

    fn set_free_count(&mut self) -> Result<()> {
        let sector = self.old.bpb32().and_then(|bpb| self.reserved(bpb.info_sector.get()));
        let free = self.summary.free_clusters;
        let set = |bytes: &mut [u8]| {
            let (info, sound): (FsInfo, _) = (zero_extended(bytes), FsInfo::new(0, 0));
            if (info.lead_signature, info.signature) == (sound.lead_signature, sound.signature) {
                bytes.copy_from_slice(FsInfo { free_clusters: free.into(), ..info }.as_bytes());
            }
        };
        sector.map_or(Ok(()), |start| self.change(start, size_of::<FsInfo>(), set))
    }

    fn fill_range(&self, offset: u64, buf: &mut [u8]) -> Result<()> {
        let (range, mut reader) = (shifted(0..buf.len() as u64, offset), Reader::default());
        buf.fill(0);
        for kept in inside(range.clone(), &self.kept) {
            let part = &mut buf[fit(kept.start - offset)..fit(kept.end - offset)];
            self.old.device().fill(kept.start, part)?;
        }
        for (run, content, at) in &self.runs[self.runs.partition_point(|it| it.0.end <= offset)..] {
            let Some((part, skip)) = overlap(buf, offset, run.clone()) else { break };
            content.read(&mut reader, at + skip, part)?;
        }
        for (&at, bytes) in self.units.range(offset / UNIT * UNIT..range.end) {
            if let Some((part, skip)) = overlap(buf, offset, shifted(0..UNIT, at)) {
                part.copy_from_slice(&bytes[fit(skip)..][..part.len()]);
            }
        }
        Ok(())
    }
}

impl BlockDevice for Revised<'_> {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.check_range(offset, buf)?;
        Ok(self.fill_range(offset, buf)?)
    }

    fn span_at(&self, offset: u64) -> Span {
        self.spans.at(offset)
    }

    fn check_unchanged(&self) -> io::Result<()> {
        let mut check = ChangeCheck::default();
        self.contents.iter().try_for_each(|it| check.file(it, || !it.is_empty()))?;
        self.old.device().check_unchanged()
    }
}
