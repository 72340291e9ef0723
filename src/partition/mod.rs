//! GPT and MBR, read and written, and the ways to say where in a disk a filesystem is.

pub(crate) mod arrange;
mod check;
pub(crate) mod gpt;
pub(crate) mod mbr;
pub(crate) mod new;
pub(crate) mod signatures;
mod table;
pub(crate) mod types;

pub(crate) use table::Table;

use crate::block::BlockDevice;
use crate::util::{Escaped, HumanSize, derived, padded};
use std::fmt;
use std::ops::Range;
use uuid::Uuid;

/// Where a filesystem is in a file or on a device.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Location {
    /// At the start, or else in the only partition that holds ext2, ext3 or ext4.
    #[default]
    Auto,
    /// At this byte.
    Offset(u64),
    /// In the partition with this [number](Partition::number).
    Partition(u32),
    /// In the partition with this [name](Partition::name), or else with this
    /// [label](Partition::label).
    PartitionNamed(String),
}

impl Location {
    /// A partition as the command takes it: by its number, or else by its name.
    pub(crate) fn of_partition(text: &str) -> Self {
        text.parse().map_or_else(|_| Self::PartitionNamed(text.into()), Self::Partition)
    }
}

/// What an edit changes in a partition table.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Changes {
    /// The number of the last partition, and the byte at which it now ends.
    pub end: Option<(u32, u64)>,
    /// The length of the disk, which the backup of a GPT now ends.
    pub disk_len: Option<u64>,
    /// Partitions of a GPT, each with its new GUID.
    pub guids: Vec<(u32, Uuid)>,
}

/// The kinds of partition table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum TableKind {
    /// A GPT behind a protective MBR.
    #[default]
    Gpt,
    /// An MBR, with logical partitions if there are more than four.
    Mbr,
    /// A GPT, and an MBR that repeats up to three of its partitions.
    Hybrid,
}

impl fmt::Display for TableKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Gpt => "gpt",
            Self::Mbr => "mbr",
            Self::Hybrid => "hybrid",
        })
    }
}

/// What a partition table says of the disk as a whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PartitionTable {
    /// Its kind.
    pub kind: TableKind,
    /// Bytes in a sector.
    pub sector_size: u32,
    /// The GUID of a GPT. If it follows from a root hash, it is not known until the image is written.
    pub guid: Option<Uuid>,
    /// The disk signature of an MBR. It is 0 in a protective one.
    pub signature: u32,
}

impl PartitionTable {
    /// The table of a disk that has this identity. The last bits of each identifier are a checksum
    /// of the others and of the number of partitions, by which an earlier output is known.
    pub(crate) fn derived(kind: TableKind, sector_size: u32, id: Uuid, partitions: usize) -> Self {
        const CHECK_BITS: u32 = (1 << 10) - 1;
        let (id, count) = (id.as_bytes(), (partitions as u64).to_le_bytes());
        let check = |kept: &[u8]| derived::uuid(&[b"ext4img table", kept, &count]).into_bytes();
        let guid = Uuid::from_bytes(padded(&[&id[..10], &check(&id[..10])[10..]].concat()));
        let number = |bytes: &[u8]| u32::from_be_bytes(padded(&bytes[..4]));
        // A signature of 0 means that there is none.
        let kept = (number(id) & !CHECK_BITS).max(CHECK_BITS + 1);
        let signature = kept | number(&check(&kept.to_be_bytes())) & CHECK_BITS;
        Self {
            kind,
            sector_size,
            guid: (kind != TableKind::Mbr).then_some(guid),
            signature: if kind == TableKind::Gpt { 0 } else { signature },
        }
    }

    /// Whether [`PartitionTable::derived`] made it, for this many partitions.
    fn is_derived(&self, partitions: usize) -> bool {
        let id = self.guid.unwrap_or(Uuid::from_bytes(padded(&self.signature.to_be_bytes())));
        *self == Self::derived(self.kind, self.sector_size, id, partitions)
    }
}

/// What a table says of one partition, besides its name and place.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct TableEntry {
    /// It is nil in an MBR.
    pub type_guid: Uuid,
    pub uuid: Option<Uuid>,
    pub attributes: u64,
    /// There is none unless an MBR lists the partition.
    pub mbr_type: Option<u8>,
    pub bootable: bool,
}

/// A partition of a GPT or MBR disk.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Partition {
    /// Its number as Linux counts: from 1, and from 5 for the logical partitions of an MBR.
    pub number: u32,
    /// Its name in a GPT. It is empty in an MBR.
    pub name: String,
    /// Its bytes in the disk.
    pub range: Range<u64>,
    /// What it holds, such as "a FAT filesystem", if that is recognised.
    pub holds: Option<&'static str>,
    /// The label of its ext2, ext3, ext4 or FAT filesystem. It is empty for anything else.
    pub label: String,
}

impl Partition {
    /// Looks at what a partition holds.
    fn probe(disk: &dyn BlockDevice, number: u32, name: String, range: Range<u64>) -> Self {
        let (holds, label) = signatures::find_with_label(disk, range.start);
        Self { number, name, range, holds, label }
    }

    /// Whether it holds an ext2, ext3 or ext4 filesystem.
    pub fn holds_ext(&self) -> bool {
        self.holds == Some(signatures::EXT)
    }

    /// Whether it holds a FAT12, FAT16 or FAT32 volume.
    pub fn holds_fat(&self) -> bool {
        self.holds == Some(signatures::FAT)
    }
}

impl fmt::Display for Partition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.number)?;
        if !self.name.is_empty() {
            write!(f, " `{}`", Escaped(self.name.as_bytes()))?;
        }
        let holds = match self.holds {
            _ if self.holds_ext() => "an ext filesystem",
            holds => holds.unwrap_or("nothing known"),
        };
        write!(f, " ({}, {holds}", HumanSize(self.range.end - self.range.start))?;
        if !self.label.is_empty() {
            write!(f, " labelled `{}`", Escaped(self.label.as_bytes()))?;
        }
        f.write_str(")")
    }
}
