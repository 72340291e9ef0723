//! Finds the filesystem in a disk, and gives the layers above the bytes around and inside it.

use super::storage::Storage;
use super::{Error, Image, NotExt, Result};
use crate::disk::{Disk, Table};
use crate::partition::signatures;
use crate::tree::mapped::Volume;
use crate::{Location, Partition};
use std::io;
use std::ops::Range;
use std::path::PathBuf;

/// How [`Image::open_with`] opens an image.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct OpenOptions {
    /// Where the filesystem is. An offset counts in the disk as it is once expanded.
    pub location: Location,
    /// Whether to see the image as after its recovery; see [`Image::replayed`].
    pub replay: bool,
    /// The directory for the temporary file that a compressed image is expanded into. The file is
    /// sparse and has no name. If this is `None` or cannot be used, `/var/tmp` or `/tmp` is used.
    pub spool_folder: Option<PathBuf>,
}

impl Image {
    /// Opens the filesystem at a location of a disk, which is taken byte for byte.
    pub(crate) fn in_disk(disk: Disk, location: &Location) -> Result<Self> {
        if let Location::Offset(offset) = *location {
            let partition = Table::of(&disk).partition_at(offset).cloned();
            return Self::within(disk, offset..u64::MAX, partition);
        }
        let no_filesystem = match Self::new(Storage::whole(disk.clone())) {
            _ if *location != Location::Auto => None,
            Err(Error::NotExt(NotExt::NoMagic)) => Some(NotExt::NoMagic),
            other => return other,
        };
        let table = Table::of(&disk);
        match no_filesystem {
            Some(found) if !table.exists() => Err(Error::NotExt(found)),
            _ => {
                let partition = table.choose_ext(location).map_err(Error::of_disk)?;
                Self::within(disk, partition.range.clone(), Some(partition.clone()))
            }
        }
    }

    /// As [`Image::in_disk`], for a disk that may be an Android sparse image.
    pub(crate) fn in_any_disk(disk: Disk, location: &Location) -> Result<Self> {
        let disk = disk.expanded().map_err(Error::of_disk)?;
        let head = disk.head(signatures::HEAD_BYTES);
        signatures::refuse_virtual_disk(&head).map_err(Error::of_disk)?;
        Self::in_disk(disk, location)
    }

    fn within(disk: Disk, range: Range<u64>, partition: Option<Partition>) -> Result<Self> {
        let mut image = Self::new(Storage::new(disk, range))?;
        image.storage.len = image.filesystem_bytes();
        Ok(Self { partition, ..image })
    }

    /// The partition that the filesystem is in, if it is in one.
    pub fn partition(&self) -> Option<&Partition> {
        self.partition.as_ref()
    }

    /// The whole disk.
    pub(crate) fn disk(&self) -> &Disk {
        &self.storage.disk
    }

    /// Where the filesystem starts in its disk.
    pub(crate) fn start(&self) -> u64 {
        self.storage.start
    }

    /// The length of the image, with whatever follows the filesystem in a file of its own.
    pub(crate) fn len(&self) -> u64 {
        self.storage.len
    }

    /// Reads bytes of the filesystem, as they are after any replay.
    pub(crate) fn read_bytes(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.storage.read(offset, buf)
    }

    /// The blocks, as ranges of bytes in order, that a replay has made different from the disk's.
    pub(crate) fn replayed_ranges(&self) -> impl Iterator<Item = Range<u64>> {
        self.storage.patched(0).map(|(block, _)| block)
    }
}

impl Volume for Image {
    fn read(&self, at: u64, buf: &mut [u8]) -> crate::Result<()> {
        self.storage.read(at, buf).or_else(|cause| {
            self.disk().check_unchanged().and(Err(crate::Error::read(self.disk().name(), cause)))
        })
    }

    fn check(&self) -> crate::Result<()> {
        self.disk().check_unchanged()
    }
}
