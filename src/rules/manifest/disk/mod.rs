//! What the tables `[disk]`, `[[partition]]` and `[[blob]]` of a manifest say.

mod parse;

use super::rule::Rule;
use crate::document::Line;
use crate::partition::{TableEntry, gpt};
use crate::{FsType, PartitionType, Source, TableKind};
use std::path::PathBuf;
use uuid::Uuid;

/// The largest size or offset, so that no sum of them overflows.
pub(crate) const MAX_BYTES: u64 = 1 << 55;

/// A value, and the line that gives it.
pub(crate) type Given<T> = (T, Line);

#[derive(Clone, Debug)]
pub(crate) struct DiskSpec {
    /// The line of its first table.
    pub line: Line,
    pub kind: TableKind,
    pub sector: u64,
    pub align: u64,
    pub size: Option<Given<u64>>,
    pub seed: Option<String>,
    pub partitions: Vec<PartitionSpec>,
    pub blobs: Vec<BlobSpec>,
    /// The first table or key that lays out a new disk, which an edit does not.
    pub first_of_layout: Option<Given<String>>,
}

#[derive(Clone, Debug)]
pub(crate) struct PartitionSpec {
    pub line: Line,
    pub name: String,
    /// There is none if the type follows from the content.
    pub kind: Option<PartitionType>,
    /// The byte that `type` or `mbr_type` gives.
    pub mbr_type: Option<u8>,
    /// Whether an MBR lists it.
    pub is_in_mbr: bool,
    pub offset: Option<Given<u64>>,
    pub length: Given<Length>,
    pub uuid: Option<Uuid>,
    pub flags: Option<u64>,
    pub holding: Holding,
    pub seal: Option<Seal>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Length {
    OfContent,
    Exact(u64),
    /// What the size of the disk leaves.
    Rest,
}

#[derive(Clone, Debug)]
pub(crate) enum Holding {
    Nothing,
    Image(Given<PathBuf>),
    /// The hash tree of the partition with this index.
    TreeOf(usize),
    Files(Box<Files>),
}

/// Where a partition's hash tree goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Seal {
    Appended,
    /// Into the partition with this index.
    Apart(usize),
}

/// What the tree of a partition is made of, in the order in which it takes effect.
#[derive(Clone, Debug)]
pub(crate) struct Files {
    /// The directory of the job's tree. It ends in no slash, so the root is empty.
    pub mount: Option<Given<String>>,
    pub sources: Vec<Given<Source>>,
    pub device_tables: Vec<Given<PathBuf>>,
    pub file_contexts: Vec<Given<PathBuf>>,
    pub(super) rules: Vec<Rule>,
}

#[derive(Clone, Debug)]
pub(crate) struct BlobSpec {
    pub source: Given<PathBuf>,
    pub offset: Given<u64>,
}

impl DiskSpec {
    fn all_files(&self) -> impl Iterator<Item = &Files> {
        self.partitions.iter().filter_map(PartitionSpec::files)
    }

    pub(crate) fn sources(&self) -> impl Iterator<Item = &Source> {
        self.all_files().flat_map(|files| &files.sources).map(|(source, _)| source)
    }

    pub(super) fn rules(&self) -> impl Iterator<Item = &Rule> {
        self.all_files().flat_map(|files| &files.rules)
    }

    /// The host files that it names, apart from those of entries.
    pub(super) fn inputs(&self) -> impl Iterator<Item = PathBuf> {
        let images = self.partitions.iter().filter_map(|partition| match &partition.holding {
            Holding::Image(image) => Some(image),
            _ => None,
        });
        let rules =
            self.all_files().flat_map(|it| it.device_tables.iter().chain(&it.file_contexts));
        let paths = images.chain(rules).chain(self.blobs.iter().map(|blob| &blob.source));
        paths.map(|(path, _)| path.clone()).chain(self.sources().flat_map(Source::files))
    }
}

impl PartitionSpec {
    pub(crate) fn files(&self) -> Option<&Files> {
        if let Holding::Files(files) = &self.holding { Some(files) } else { None }
    }

    /// Its mount point, which ends in no slash.
    pub(crate) fn mount(&self) -> Option<&str> {
        Some(&self.files()?.mount.as_ref()?.0)
    }

    /// The filesystem that its type stands for.
    pub(crate) fn usual_filesystem(&self) -> FsType {
        let guid = self.kind.map(PartitionType::guid);
        match self.mbr_type {
            Some(0x01) => FsType::Fat12,
            Some(0x04 | 0x06 | 0x0E) => FsType::Fat16,
            _ if self.is_esp() || guid == Some(PartitionType::BASIC_DATA.guid()) => FsType::Fat,
            _ => FsType::Ext,
        }
    }

    pub(crate) fn is_esp(&self) -> bool {
        self.kind.is_some_and(|kind| kind.guid() == PartitionType::ESP.guid())
    }

    /// Its entry in a table, with the `flags` that it has unless it gives others. `fat_bits` is the
    /// width of its FAT, if it has one.
    pub(crate) fn entry(&self, table: TableKind, fat_bits: Option<u8>, flags: u64) -> TableEntry {
        let usual = fat_bits.map_or(PartitionType::LINUX, |_| PartitionType::BASIC_DATA);
        let (kind, flags) = (self.kind.unwrap_or(usual), self.flags.unwrap_or(flags));
        let of_width = match fat_bits.filter(|_| kind.guid() == PartitionType::BASIC_DATA.guid()) {
            Some(12) => Some(0x01),
            Some(16) => Some(0x0E),
            _ => kind.mbr_type(),
        };
        let in_mbr = TableEntry {
            mbr_type: self.mbr_type.or(of_width).filter(|_| self.is_in_mbr),
            bootable: flags & gpt::BOOTABLE != 0,
            ..TableEntry::default()
        };
        match table {
            TableKind::Mbr => in_mbr,
            _ => {
                TableEntry { type_guid: kind.guid(), uuid: self.uuid, attributes: flags, ..in_mbr }
            }
        }
    }
}
