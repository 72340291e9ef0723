//! Reads any FAT12, FAT16 or FAT32 volume, which is untrusted.
//!
//! Where the specification and Linux differ, this follows Linux: the first FAT is the one in use, a
//! directory goes on after an entry that starts with a zero, and short names are in code page 437.

mod chain;
mod check;
mod directory;
mod walk;

pub(crate) use check::Oddity;
pub(crate) use directory::Entry;
pub(crate) use walk::Walk;

use super::format::{Bpb, Bpb32, FIRST_CLUSTER, Geometry, NO_LABEL, VolumeId, Width};
use super::summary::FatSummary;
use crate::block::{BlockDevice, BlockDeviceExt};
use crate::util::{Escaped, zero_extended};
use crate::vdisk::Disk;
use crate::{Error, Remedy, Result};
use chain::Fat;
use std::fmt;

/// The bytes of a boot sector that have a meaning, whatever the size of a sector.
type BootSector = [u8; 512];

/// The part of a volume that is damaged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Part {
    BootSector,
    FsInfo,
    Fat,
    Directory,
}

/// A broken rule of the format.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Fault {
    pub part: Part,
    pub sector: u64,
    /// The file or directory that it harms.
    pub path: Option<Vec<u8>>,
    pub problem: String,
}

impl Fault {
    pub(super) fn at(self, path: &[u8]) -> Self {
        Self { path: Some(if path.is_empty() { b"/" } else { path }.into()), ..self }
    }

    /// The fault that an error of this module reports, or else that error.
    pub(crate) fn of(error: Error) -> Result<Self> {
        match &error {
            Error::Image { cause, .. } => cause.downcast_ref().cloned(),
            _ => None,
        }
        .ok_or(error)
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.path {
            Some(path) => write!(f, "{}: {}", Escaped(path), self.problem),
            None => f.write_str(&self.problem),
        }
    }
}

impl std::error::Error for Fault {}

/// The words for a volume that ends too soon, which fsck.fat cannot repair.
const CUT_SHORT: &str = "the image is cut short";

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        let advice = match fault.problem.contains(CUT_SHORT) {
            true => "fetch or make the image again",
            false => "repair a copy with fsck.fat",
        };
        Self::Image { cause: fault.into(), remedies: vec![Remedy::other(advice)] }
    }
}

/// An open volume. It is only ever read.
#[derive(Clone)]
pub(crate) struct Volume {
    /// It starts with the boot sector, and may end before or after the volume does.
    device: Disk,
    boot: BootSector,
    geometry: Geometry,
}

/// The length of the volume that starts at `offset`, if a boot sector there describes one.
pub(crate) fn stated_len(disk: &dyn BlockDevice, offset: u64) -> Option<u64> {
    Geometry::of_boot_sector(&disk.structure_at::<BootSector>(offset)?).map(|it| it.size())
}

impl Volume {
    pub(crate) fn new(device: Disk) -> Result<Self> {
        let refuse = |problem: &str| {
            Err(Fault { part: Part::BootSector, sector: 0, path: None, problem: problem.into() }
                .into())
        };
        let mut boot = [0; _];
        device.fill(0, &mut boot)?;
        let Some(geometry) = Geometry::of_boot_sector(&boot) else {
            return refuse("the boot sector's figures describe no FAT volume");
        };
        let (width, fat) = (geometry.width, geometry.fat(0));
        let entries = u64::from(geometry.clusters()) + u64::from(FIRST_CLUSTER);
        if geometry.clusters() == 0 || entries > width.bad_cluster().into() {
            return refuse(&format!(
                "FAT{} cannot have {} clusters",
                width.bits(),
                geometry.clusters()
            ));
        } else if width.table_len(entries) > fat.end - fat.start {
            return refuse(&format!("the FAT is too short for {} clusters", geometry.clusters()));
        } else if width != Width::Fat32 && geometry.root_entries == 0 {
            return refuse("the boot sector gives the root directory no entries");
        } else if device.size() < geometry.root().end {
            return refuse(&format!("{CUT_SHORT}, before its first cluster"));
        }
        Ok(Self { device, boot, geometry })
    }

    pub(crate) fn device(&self) -> &Disk {
        &self.device
    }

    pub(crate) fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    /// The fields that only FAT32 has.
    pub(super) fn bpb32(&self) -> Option<Bpb32> {
        (self.geometry.width == Width::Fat32).then(|| zero_extended(&self.boot[size_of::<Bpb>()..]))
    }

    pub(super) fn id(&self) -> VolumeId {
        zero_extended(&self.boot[VolumeId::offset(self.geometry.width)..])
    }

    /// The label in the boot sector, if that has a field for one.
    fn boot_label(&self) -> Option<[u8; 11]> {
        Some(self.id()).filter(|id| id.signature == VolumeId::SIGNATURE).map(|id| id.label)
    }

    /// The label in the root directory, which is the one that counts, or else in the boot sector.
    pub(crate) fn label(&self) -> String {
        let in_root =
            Walk::new(self).read_directory(&self.root(), b"").ok().and_then(|it| it.label);
        let label = in_root.or(self.boot_label()).filter(|label| *label != NO_LABEL);
        label.map(|label| directory::text(&label)).unwrap_or_default()
    }

    /// Whether a system has mounted it and not unmounted it, by the boot sector or by the FAT.
    pub(crate) fn is_dirty(&self) -> Result<bool> {
        let clean = match self.geometry.width {
            Width::Fat12 => 0,
            Width::Fat16 => 1 << 15,
            Width::Fat32 => 1 << 27,
        };
        Ok(self.id().state & 1 != 0 || Fat::new(self, 0).entry(1)? & clean != clean)
    }

    /// The figures. Free clusters are counted in the FAT, since `FSInfo` is only a hint.
    pub(crate) fn summary(&self) -> Result<FatSummary> {
        let mut free = 0;
        self.each_free_cluster(|_| free += 1)?;
        let id = self.id();
        // The signature before the usual one says that there is a serial number but no label.
        let has_serial = (VolumeId::SIGNATURE - 1..=VolumeId::SIGNATURE).contains(&id.signature);
        let serial = if has_serial { id.serial.get() } else { 0 };
        Ok(FatSummary { label: self.label(), serial, ..FatSummary::of(&self.geometry, free) })
    }

    pub(super) fn each_free_cluster(&self, mut visit: impl FnMut(u32)) -> Result<()> {
        let mut fat = Fat::new(self, 0);
        for cluster in self.clusters() {
            if fat.entry(cluster)? == 0 {
                visit(cluster);
            }
        }
        Ok(())
    }

    /// The numbers of the clusters.
    fn clusters(&self) -> std::ops::Range<u32> {
        FIRST_CLUSTER..FIRST_CLUSTER + self.geometry.clusters()
    }

    /// A fault in the structure at this byte.
    pub(super) fn fault(&self, part: Part, offset: u64, problem: impl fmt::Display) -> Fault {
        let sector = offset / u64::from(self.geometry.sector_size);
        Fault { part, sector, path: None, problem: problem.to_string() }
    }

    /// A fault in a cluster's entry of the first FAT.
    fn fat_fault(&self, cluster: u32, problem: impl fmt::Display) -> Fault {
        let offset = self.geometry.fat(0).start + self.geometry.width.entry_range(cluster).start;
        self.fault(Part::Fat, offset, problem)
    }
}
