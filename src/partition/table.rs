//! A partition table of either kind: what it says, choosing from it, and what an edit changes in it.

use super::gpt::Gpt;
use super::mbr::Mbr;
use super::{Changes, Location, Partition, PartitionTable, TableEntry, TableKind, signatures};
use crate::block::concat::Writes;
use crate::block::{BlockDevice, BlockDeviceExt};
use crate::host::bytes_of;
use crate::util::{Escaped, clipped, derived, fit, overlaps};
use crate::vdisk::{self, Disk};
use crate::{DiskProblem, Error, Remedy, Result};
use std::ops::Range;
use std::path::Path;
use uuid::Uuid;

/// The sizes of sector that are tried for a file, which does not say how long its sectors are.
const SECTORS: [u64; 2] = [512, 4096];

/// What a GPT or an MBR says of a disk, in bytes. It is empty for a disk that has neither.
#[derive(Default)]
pub(crate) struct Table {
    /// Logical partitions are among them, and the extended one that holds those is not.
    pub partitions: Vec<Partition>,
    /// The ranges that the table itself occupies.
    pub records: Vec<Range<u64>>,
    pub(super) gpt: Option<Gpt>,
    /// Beside a GPT, this is its protective MBR.
    pub(super) mbr: Option<Mbr>,
    disk_len: u64,
}

impl Table {
    pub(crate) fn of(disk: &Disk) -> Self {
        Self::of_device(disk, disk.sector_size)
    }

    /// `sector` is the size of the device's sectors, if that is known.
    pub(crate) fn of_device(disk: &dyn BlockDevice, sector: Option<u32>) -> Self {
        let disk_len = disk.size();
        let of_mbr = |sector| Self::new(disk, None, Mbr::read(disk, sector));
        let usual = of_mbr(sector.map_or(SECTORS[0], u64::from));
        // Linux takes a GPT behind an ordinary MBR for a leftover. A backup with nothing before it
        // is one too.
        let protected = usual.mbr.as_ref().map(Mbr::is_protective);
        let gpt = SECTORS.into_iter().find_map(|sector| match protected {
            Some(true) => Gpt::read(disk, disk_len, sector),
            Some(false) => None,
            None => Gpt::read(disk, 0, sector),
        });
        if let Some(gpt) = gpt {
            let mbr = Mbr::read(disk, gpt.sector()).filter(Mbr::is_protective);
            return Self::new(disk, Some(gpt), mbr);
        } else if sector.is_some() {
            return usual;
        }
        // Nothing in an MBR gives the size of its sectors, so what lies at its offsets must tell.
        let large = of_mbr(SECTORS[1]);
        let fits = large.partitions.iter().all(|partition| partition.range.end <= disk_len);
        // A disk that is cut short does not fit, but is taken if its table makes no sense otherwise.
        let is_senseless = usual.partitions.iter().all(|partition| partition.holds.is_none());
        if (fits || is_senseless) && large.evidence() > usual.evidence() { large } else { usual }
    }

    fn new(disk: &dyn BlockDevice, gpt: Option<Gpt>, mbr: Option<Mbr>) -> Self {
        let mbr = mbr.filter(|mbr| !mbr.is_blank());
        let (mut partitions, records) = match (&gpt, &mbr) {
            (Some(gpt), _) => (gpt.partitions(disk), gpt.records().into()),
            (None, Some(mbr)) => (mbr.partitions(disk), mbr.records().collect()),
            (None, None) => (Vec::new(), Vec::new()),
        };
        partitions.retain(|partition| partition.range.start > 0 && !partition.range.is_empty());
        Self { partitions, records, gpt, mbr, disk_len: disk.size() }
    }

    /// How many of the places that the table points to hold something known.
    fn evidence(&self) -> usize {
        let known = self.partitions.iter().filter(|partition| partition.holds.is_some());
        self.records.len() + known.count()
    }

    pub(crate) fn exists(&self) -> bool {
        self.gpt.is_some() || self.mbr.is_some()
    }

    /// The GUID of a GPT partition.
    pub(crate) fn guid_of(&self, number: u32) -> Option<Uuid> {
        self.gpt.as_ref()?.guid_of(number)
    }

    /// Its kind, its sectors and its identifiers.
    pub(crate) fn description(&self) -> Option<PartitionTable> {
        let kind = match (&self.gpt, &self.mbr) {
            (Some(_), Some(mbr)) if mbr.is_hybrid() => TableKind::Hybrid,
            (Some(_), _) => TableKind::Gpt,
            (None, _) => TableKind::Mbr,
        };
        let guid = self.gpt.as_ref().map(Gpt::disk_guid);
        let signature = self.mbr.as_ref().map_or(0, Mbr::signature);
        Some(PartitionTable { kind, sector_size: fit(self.sector()?), guid, signature })
    }

    /// What it says of a partition, besides its name and place.
    pub(crate) fn entry_of(&self, number: u32) -> TableEntry {
        let partition = self.partitions.iter().find(|it| it.number == number);
        let in_mbr = partition.and_then(|it| self.mbr.as_ref()?.entry_at(it.range.start));
        let in_mbr = in_mbr.unwrap_or_default();
        self.gpt.as_ref().and_then(|gpt| gpt.entry_of(number)).map_or(in_mbr, |own| TableEntry {
            mbr_type: in_mbr.mbr_type,
            bootable: own.bootable || in_mbr.bootable,
            ..own
        })
    }

    /// The size of the sectors that it counts in.
    pub(crate) fn sector(&self) -> Option<u64> {
        self.gpt.as_ref().map(Gpt::sector).or(self.mbr.as_ref().map(Mbr::sector))
    }

    /// The bytes that the backup of its GPT takes. There are none for an MBR.
    pub(crate) fn backup_len(&self) -> u64 {
        self.gpt.as_ref().map_or(0, Gpt::backup_len)
    }

    /// As much of that backup as the disk has, unless a partition lies there.
    pub(crate) fn backup(&self) -> Option<Range<u64>> {
        let range = clipped(self.gpt.as_ref()?.backup(), &(0..self.disk_len));
        (!range.is_empty() && self.is_clear(&range, None)).then_some(range)
    }

    /// Whether it is sound enough for [`Table::rewritten`].
    pub(crate) fn can_be_rewritten(&self) -> bool {
        self.require_intact().is_ok() && self.gpt.as_ref().is_none_or(Gpt::can_be_rewritten)
    }

    /// What to write for these changes. A backup that the disk has no room for is left out.
    pub(crate) fn rewritten(&self, changes: &Changes) -> Result<Writes, DiskProblem> {
        if *changes == Changes::default() {
            return Ok(Writes::new());
        } else if !self.can_be_rewritten() {
            return Err(DiskProblem::Damaged("the first copy of its GPT"));
        }
        let (mut writes, len) = (Writes::new(), changes.disk_len.unwrap_or(self.disk_len));
        let resized = |partition: &Partition| {
            changes.end.filter(|&(number, _)| number == partition.number).map(|(_, end)| end)
        };
        if let Some(mbr) = self.mbr.as_ref().filter(|_| changes.disk_len.is_some()) {
            let last = self.partitions.iter().find_map(|it| Some((&it.range, resized(it)?)));
            writes.extend(mbr.resized(last, [self.disk_len, len])?);
        }
        for (at, bytes) in self.gpt.iter().flat_map(|gpt| gpt.rewritten(changes)) {
            let place = at..at.saturating_add(bytes.len() as u64);
            let range = |it: &Partition| it.range.start..resized(it).unwrap_or(it.range.end);
            if place.end > len {
                continue;
            } else if self.partitions.iter().any(|it| overlaps(&range(it), &place)) {
                return Err(DiskProblem::Damaged("the place of a copy of its GPT"));
            }
            writes.push((at, bytes));
        }
        Ok(writes)
    }

    /// Whether a range lies in the disk, and overlaps no partition but the one numbered `own`.
    pub(crate) fn is_clear(&self, range: &Range<u64>, own: Option<u32>) -> bool {
        let mut others = self.partitions.iter().filter(|it| Some(it.number) != own);
        range.end <= self.disk_len && !others.any(|it| overlaps(&it.range, range))
    }

    /// Whether this crate wrote it, and no partition has been added or removed since.
    pub(crate) fn is_own(&self) -> bool {
        let guids = self.partitions.iter().filter_map(|partition| self.guid_of(partition.number));
        self.gpt.as_ref().is_some_and(|gpt| gpt.disk_guid() == derived::disk_guid(guids))
            || self.description().is_some_and(|table| table.is_derived(self.partitions.len()))
    }

    /// Whether the two are versions of one disk: they have one identifier, and their partitions
    /// start at the same offsets.
    pub(crate) fn is_version_of(&self, other: &Self) -> bool {
        let identity = |table: &Self| {
            let starts = Vec::from_iter(table.partitions.iter().map(|it| it.range.start));
            let signature = table.mbr.as_ref().map(Mbr::signature);
            (table.gpt.as_ref().map(Gpt::disk_guid), signature, starts)
        };
        identity(self) == identity(other)
    }

    /// Refuses to choose a filesystem of `len` bytes at the start of the disk, if a partition with
    /// something in it overlaps that filesystem. One of the two is a leftover.
    pub(crate) fn require_none_within(&self, len: u64) -> Result<(), DiskProblem> {
        if self.partitions.iter().any(|it| it.holds.is_some() && it.range.start < len) {
            let reason = "it has both a filesystem at offset 0 and a partition table";
            return Err(self.refuse(reason.into(), true));
        }
        Ok(())
    }

    pub(crate) fn partition_at(&self, offset: u64) -> Option<&Partition> {
        self.partitions.iter().find(|partition| partition.range.start == offset)
    }

    /// The bytes from `offset` to the end of the partition that starts there, or of a disk that
    /// `cannot_grow`, whichever comes first.
    pub(crate) fn room_at(&self, offset: u64, cannot_grow: bool) -> Option<u64> {
        let ends = self.partition_at(offset).map(|it| it.range.end).into_iter();
        ends.chain(cannot_grow.then_some(self.disk_len)).min().map(|end| end.saturating_sub(offset))
    }

    /// Where the first partition or record after `offset` starts.
    pub(crate) fn next_after(&self, offset: u64) -> Option<u64> {
        let ranges = self.partitions.iter().map(|partition| &partition.range).chain(&self.records);
        ranges.map(|taken| taken.start).filter(|&start| start > offset).min()
    }

    pub(crate) fn require_intact(&self) -> Result<(), DiskProblem> {
        match (&self.gpt, &self.mbr) {
            (None, None) => Err(DiskProblem::NoTable),
            (Some(gpt), _) if gpt.intact => Ok(()),
            (None, Some(mbr)) if !mbr.is_protective() => mbr
                .intact
                .then_some(())
                .ok_or(DiskProblem::Damaged("its chain of logical partitions")),
            _ => Err(DiskProblem::Damaged("each copy of its GPT")),
        }
    }

    /// The one partition that a location means.
    pub(crate) fn choose(&self, location: &Location) -> Result<&Partition, DiskProblem> {
        self.require_intact()?;
        let all = |fits: &dyn Fn(&Partition) -> bool| -> Vec<_> {
            self.partitions.iter().filter(|partition| fits(partition)).collect()
        };
        let (found, what) = match location {
            Location::Auto => (all(&Partition::holds_ext), "with ext2, ext3 or ext4".into()),
            Location::Offset(at) => (all(&|it| it.range.start == *at), format!("at byte {at}")),
            Location::Partition(number) => (all(&|it| it.number == *number), number.to_string()),
            Location::PartitionNamed(name) => {
                let kinds = [
                    all(&|it| it.name == *name),
                    all(&|it| it.label == *name && !it.holds_fat()),
                    all(&|it| it.label.eq_ignore_ascii_case(name) && it.holds_fat()),
                ];
                let found = kinds.into_iter().find(|found| !found.is_empty()).unwrap_or_default();
                (found, format!("named `{}`", Escaped(name.as_bytes())))
            }
        };
        match found[..] {
            [one] => Ok(one),
            [] => {
                Err(self.refuse(format!("it has no partition {what}"), *location != Location::Auto))
            }
            _ => Err(self.refuse(format!("it has {} partitions {what}", found.len()), true)),
        }
    }

    /// As [`Table::choose`], for a partition that must hold ext2, ext3 or ext4.
    pub(crate) fn choose_ext(&self, location: &Location) -> Result<&Partition, DiskProblem> {
        match self.choose(location)? {
            partition if partition.holds_ext() => Ok(partition),
            Partition { number, .. } => Err(self.refuse(
                format!("partition {number} does not hold {}", signatures::EXT),
                self.partitions.iter().any(Partition::holds_ext),
            )),
        }
    }

    /// As [`Table::choose`], for a partition that must hold FAT. By default it is the only such one.
    pub(crate) fn choose_fat(&self, location: &Location) -> Result<&Partition, DiskProblem> {
        self.require_intact()?;
        let all = Vec::from_iter(self.partitions.iter().filter(|it| it.holds_fat()));
        let reason = match (location, &all[..]) {
            (Location::Auto, [only]) => return Ok(only),
            (Location::Auto, all) => format!("it has {} partitions with FAT", all.len()),
            _ => match self.choose(location)? {
                partition if partition.holds_fat() => return Ok(partition),
                other => format!("partition {} does not hold {}", other.number, signatures::FAT),
            },
        };
        Err(self.refuse(reason, !all.is_empty()))
    }

    /// Refuses to read all of its partitions, since it has more than `most`.
    pub(crate) fn too_many(&self, most: usize) -> DiskProblem {
        let reason =
            format!("it has more than {most} partitions, which is the limit for a whole disk");
        self.refuse(reason, true)
    }

    fn refuse(&self, reason: String, can_choose: bool) -> DiskProblem {
        let partitions: Vec<_> = self.partitions.iter().map(Partition::to_string).collect();
        let remedy = (can_choose && !partitions.is_empty()).then_some(Remedy::ChoosePartition);
        DiskProblem::Choice { reason, partitions, remedy }
    }

    /// Whether no other partition, and no record but the backup of a GPT, lies after this one's start.
    pub(crate) fn is_last(&self, number: u32) -> bool {
        let Some(own) = self.partitions.iter().find(|it| it.number == number) else { return false };
        let others = self.partitions.iter().filter(|it| it.number != number).map(|it| &it.range);
        let records = self.records.iter().filter(|_| self.gpt.is_none());
        others.chain(records).all(|other| other.end <= own.range.start)
    }
}

impl Partition {
    /// The partitions of a raw disk image or a block device. There are none without a GPT or an MBR.
    ///
    /// # Errors
    /// The disk must be readable, and its table must not be damaged.
    pub fn list(disk: impl AsRef<Path>) -> Result<Vec<Self>> {
        with_table(disk.as_ref(), |table| match table.require_intact() {
            Ok(()) | Err(DiskProblem::NoTable) => Ok(table.partitions),
            Err(problem) => Err(problem),
        })
    }

    /// One partition of a raw disk image or a block device. To build into it, give its length as
    /// [`Options::size`](crate::Options::size) and its start as
    /// [`WriteOptions::offset`](crate::WriteOptions::offset).
    ///
    /// # Errors
    /// As for [`Partition::list`]. The location must mean exactly one partition, or else the error
    /// lists them all.
    pub fn find(disk: impl AsRef<Path>, location: &Location) -> Result<Self> {
        with_table(disk.as_ref(), |table| table.choose(location).cloned())
    }
}

fn with_table<T>(path: &Path, work: impl FnOnce(Table) -> Result<T, DiskProblem>) -> Result<T> {
    let disk = Disk::open(path).map_err(|cause| Error::read(path, cause))?;
    let found = vdisk::refuse_virtual(&disk.head(vdisk::HEAD_BYTES));
    let found = found.and_then(|()| work(Table::of(&disk)));
    found.map_err(|problem| Error::from(problem).inside(bytes_of(path)))
}
