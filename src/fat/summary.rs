//! The figures of a FAT volume, planned or read.

use super::format::Geometry;
use crate::util::fit;

/// The figures of a FAT volume.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FatSummary {
    /// The width of an entry of the file allocation table: 12, 16 or 32.
    pub bits: u8,
    /// The length of the volume.
    pub size_bytes: u64,
    /// The bytes that are not in free clusters, metadata included.
    pub used_bytes: u64,
    /// The bytes in free clusters.
    pub available_bytes: u64,
    /// Bytes in a sector.
    pub sector_size: u32,
    /// Bytes in a cluster.
    pub cluster_size: u32,
    /// The clusters of the data area.
    pub clusters: u32,
    /// The clusters that are free.
    pub free_clusters: u32,
    /// The volume label, without its padding. It is empty if there is none.
    pub label: String,
    /// The volume's serial number.
    pub serial: u32,
}

impl FatSummary {
    /// The figures that follow from a geometry. The caller fills in `label` and `serial`.
    pub(crate) fn of(geometry: &Geometry, free_clusters: u32) -> Self {
        let available_bytes = u64::from(free_clusters) * geometry.cluster_size();
        Self {
            bits: geometry.width.bits(),
            size_bytes: geometry.size(),
            used_bytes: geometry.size() - available_bytes,
            available_bytes,
            sector_size: geometry.sector_size,
            cluster_size: fit(geometry.cluster_size()),
            clusters: geometry.clusters(),
            free_clusters,
            ..Self::default()
        }
    }

    /// The serial number as blkid shows it and `UUID=` takes it, such as `ABCD-1234`.
    pub fn uuid(&self) -> String {
        format!("{:04X}-{:04X}", self.serial >> 16, self.serial & 0xFFFF)
    }
}
