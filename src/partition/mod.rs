//! GPT and MBR, read and written, and the ways to say where in a disk a filesystem is.

pub(crate) mod gpt;
mod mbr;
pub(crate) mod signatures;
mod table;
pub(crate) mod types;

pub(crate) use table::Table;

use crate::block::BlockDevice;
use crate::util::{Escaped, HumanSize};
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
    /// The label of its ext2, ext3 or ext4 filesystem. It is empty for anything else.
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
